"""Moves that keep a ridge's inputs. All are symmetric, in coordinates where the prior is flat.

A ridge is a spline of the projection θ'x. Its `position` places its first knot between two bounds.
Its `scale` sets the prior sd of its coefficients, and its `roughness` how slowly that sd falls for
wigglier functions. All three are uniform on (0, 1) a priori.
"""

import jax.numpy as jnp

from bppr_jax.mcmc.moves.proposal import Context, Proposal, normalised, reflect, symmetric
from bppr_jax.mcmc.randomness import MoveRandoms


def change(context: Context, randoms: MoveRandoms) -> Proposal:
    """Make the paper's change: a power spherical direction, and a first knot from its prior."""
    ridge = context.term
    input_slots = len(ridge.inputs)
    normal = jnp.where(ridge.input_mask, randoms.normals(input_slots), 0.0)
    tangent = normal - jnp.sum(normal * ridge.direction) * ridge.direction
    # For a ridge of a inputs, (1 + cosine) / 2 is Beta(κ + (a - 1)/2, (a - 1)/2). It equals
    # near / (near + far), where near is χ² with 2κ + a - 1 degrees of freedom and far with a - 1.
    further = jnp.where(jnp.arange(input_slots) < ridge.size - 1, randoms.normals(input_slots), 0.0)
    near, far = 2 * randoms.gamma() + jnp.sum(further**2), jnp.sum(tangent**2)
    turned = normalised((near - far) * ridge.direction + 2 * jnp.sqrt(near) * tangent)
    direction = jnp.where(ridge.size == 1, jnp.sign(normal), turned)
    return symmetric(ridge._replace(direction=direction, position=randoms.uniform()))


def turn(context: Context, randoms: MoveRandoms) -> Proposal:
    """Change the direction a little. The first knot keeps its position between its bounds."""
    ridge = context.term
    normal = jnp.where(ridge.input_mask, randoms.normals(len(ridge.inputs)), 0.0)
    # The step varies at random around the tuned one. It is larger for a ridge of small scale,
    # whose direction the data determine less well.
    log_step = context.log_step + 4 * (randoms.uniform() - 0.5)
    step = jnp.exp(log_step - context.ridge_prior.log_scale(ridge.scale))
    direction = normalised(ridge.direction + step / jnp.sqrt(ridge.size.astype(float)) * normal)
    return symmetric(ridge._replace(direction=direction), is_possible=ridge.size > 1)


def slide(context: Context, randoms: MoveRandoms) -> Proposal:
    """Move the first knot, by a normal step whose size is log-uniform."""
    step = jnp.exp(-4 * randoms.uniform()) * randoms.normal()
    return symmetric(context.term._replace(position=reflect(context.term.position + step)))


def rescale(context: Context, randoms: MoveRandoms) -> Proposal:
    """Change the scale and the roughness. This suits a box as well as a ridge."""
    term = context.term
    scale = reflect(term.scale + 0.2 * randoms.normal())
    roughness = reflect(term.roughness + 0.25 * randoms.normal())
    return symmetric(term._replace(scale=scale, roughness=roughness))


def flip(context: Context, randoms: MoveRandoms) -> Proposal:
    """Reverse the direction. A first knot among the data is mirrored, to stay near its rows."""
    ridge = context.term
    position_of_lowest_row = 1 - context.problem.prior.prob_local
    mirrored = 1 + position_of_lowest_row - ridge.position
    position = jnp.where(ridge.position > position_of_lowest_row, mirrored, ridge.position)
    return symmetric(ridge._replace(direction=-ridge.direction, position=position))
