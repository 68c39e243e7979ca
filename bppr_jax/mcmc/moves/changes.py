"""Moves that keep a ridge's inputs. All are symmetric in coordinates where the prior is flat."""

import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.moves.proposal import Context, Proposal, reflect, symmetric, unit


def change(context: Context) -> Proposal:
    """The paper's change: a power spherical direction, and a first knot from its prior."""
    ridge, noise = context.ridge, context.noise
    slots = len(ridge.inputs)
    normal = jnp.where(ridge.used, noise.normal[:slots], 0.0)
    tangent = normal - jnp.sum(normal * ridge.direction) * ridge.direction
    # (1 + cosine) / 2 is Beta(κ + (a - 1)/2, (a - 1)/2): a ratio of gamma variables, of which
    # the tangent's squared length supplies one.
    spare = jnp.where(jnp.arange(slots) < ridge.size - 1, noise.normal[slots : 2 * slots], 0.0)
    near, far = 2 * noise.gamma + jnp.sum(spare**2), jnp.sum(tangent**2)
    turned = unit((near - far) * ridge.direction + 2 * jnp.sqrt(near) * tangent)
    direction = jnp.where(ridge.size == 1, jnp.sign(normal), turned)
    return symmetric(ridge._replace(direction=direction, position=noise.uniform[0]))


def turn(context: Context) -> Proposal:
    """The direction alone, holding the first knot's relative place between its bounds."""
    ridge = context.ridge
    normal = jnp.where(ridge.used, context.noise.normal[: len(ridge.inputs)], 0.0)
    step = _step(context) / jnp.sqrt(ridge.size.astype(float))
    return symmetric(
        ridge._replace(direction=unit(ridge.direction + step * normal)), ridge.size > 1
    )


def slide(context: Context) -> Proposal:
    """The first knot alone."""
    step = jnp.exp(-4 * context.noise.uniform[0]) * context.noise.normal[0]
    return symmetric(context.ridge._replace(position=reflect(context.ridge.position + step)))


def rescale(context: Context) -> Proposal:
    """The scale and the roughness of the ridge's coefficients."""
    ridge, normal = context.ridge, context.noise.normal
    scale = reflect(ridge.scale + 0.2 * normal[0])
    roughness = reflect(ridge.roughness + 0.25 * normal[1])
    return symmetric(ridge._replace(scale=scale, roughness=roughness))


def flip(context: Context) -> Proposal:
    """Reverse the direction. A first knot among the data is mirrored, to stay near its rows."""
    ridge = context.ridge
    edge = 1 - context.problem.prob_local
    position = jnp.where(ridge.position > edge, 1 + edge - ridge.position, ridge.position)
    return symmetric(ridge._replace(direction=-ridge.direction, position=position))


def _step(context: Context) -> Array:
    """A step from a range of sizes round the tuned one; the data pin a faint ridge down less."""
    spread = 4 * (context.noise.uniform[0] - 0.5)
    faintness = -context.ridge_prior.log_scale(context.ridge)
    return jnp.exp(context.log_step + spread + faintness)
