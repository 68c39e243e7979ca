"""Metropolis steps on the posterior of the GP's hyperparameters and τ.

The intercept, β, σ² and the GP itself are integrated out, so each step costs a factorisation.
They switch columns in and out of the kernel, and make long jumps that a trajectory would not.

β are the coefficients of the ridges and boxes, σ² is the noise variance, and τ is the ratio of β's
prior variance to σ². The evidence is the marginal likelihood of a kernel and τ.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.gp.hyperprior import Hyperparameters
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.posterior import KernelPosterior, Point
from bppr_jax.model.numerics.variates import normals, uniforms

# What a step may change, and the percentage of steps that do. A scale is an inverse length scale.
PERCENTAGES = {
    "one scale": 15,
    "inclusion": 35,  # of one column, and half of the time its length scale too
    "some scales": 5,
    "all scales": 8,  # by a common factor
    "spread of scales": 4,
    "variance and tau": 9,  # so that τ keeps its ratio to its prior scale
    "variance": 7,
    "roughness": 5,
    "odds": 12,  # of the shares that the kernel's three components have of its variance
}


class _Evaluation(NamedTuple):
    """A point, with what it stands for and its log densities."""

    point: Point
    kernel: Kernel
    tau: Array
    log_prior: Array
    log_evidence: Array


class _Proposal(NamedTuple):
    """The random part of one step. It is as likely as that of the reverse step."""

    # By field of `Hyperparameters`. A 1 in `included` switches that column on or off.
    increments: dict[str, Array]
    log_stretch: Array  # of the differences between the log inverse length scales
    keeps_tau: Array  # if not, τ keeps its ratio to its prior scale
    log_uniform: Array  # decides whether the proposal is accepted
    is_first: Array  # the first step changes nothing, and only evaluates the densities

    def apply(self, old: Hyperparameters, allowed: Array) -> tuple[Hyperparameters, Array]:
        """Return the proposed hyperparameters, and the log of the Jacobian."""
        new = old._replace(
            **{name: getattr(old, name) + change for name, change in self.increments.items()}
        )
        # A stretch leaves the shortest length scale where it is, since the data know that one best.
        log_scales = old.log_inverse_length_scales
        highest = jnp.max(jnp.where(allowed, log_scales, -jnp.inf))
        stretch = allowed * jnp.expm1(self.log_stretch) * (log_scales - highest)
        new = new._replace(
            log_inverse_length_scales=new.log_inverse_length_scales + stretch,
            included=new.included % 2,
        )
        return new, (jnp.sum(allowed) - 1) * self.log_stretch


def metropolis_steps(posterior: KernelPosterior, start: Point, key: Array) -> Point:
    """Return the point after as many steps as the hyperprior says."""
    allowed_inputs = posterior.prior.allowed_inputs

    def step(old: _Evaluation, proposal: _Proposal) -> tuple[_Evaluation, None]:
        hyperparameters, log_jacobian = proposal.apply(old.point.hyperparameters, allowed_inputs)
        point = old.point._replace(hyperparameters=hyperparameters)
        with_old_tau = posterior.point(hyperparameters, old.tau).log_relative_tau
        point = point._replace(
            log_relative_tau=jnp.where(proposal.keeps_tau, with_old_tau, point.log_relative_tau)
        )
        (kernel, tau), log_prior = posterior.kernel_and_tau(point), posterior.log_prior(point)
        is_possible = (log_prior > -jnp.inf) & posterior.allows(point, start)
        # A step on an excluded input, or on a GP that is absent, needs no factorisation.
        covariance_changes = (tau != old.tau) | kernel.differs_from(old.kernel)
        needs_factorising = (is_possible & covariance_changes) | proposal.is_first
        log_evidence = lax.cond(
            needs_factorising, posterior.log_evidence, lambda *_: old.log_evidence, kernel, tau
        )
        # A failed factorisation gives NaN. No step enters such a state, and none leaves it.
        log_ratio = log_prior + log_evidence + log_jacobian - (old.log_prior + old.log_evidence)
        accepted = (is_possible & (proposal.log_uniform < log_ratio)) | proposal.is_first
        new = _Evaluation(point, kernel, tau, log_prior, log_evidence)
        return jax.tree.map(partial(jnp.where, accepted), new, old), None

    unevaluated = _Evaluation(start, *posterior.kernel_and_tau(start), jnp.zeros(()), jnp.zeros(()))
    proposals = _draw_proposals(posterior.hyperprior.steps, allowed_inputs, key)
    end, _ = lax.scan(step, unevaluated, proposals)
    return end.point


def _draw_proposals(num_steps: int, allowed: Array, key: Array) -> _Proposal:
    """Draw the proposals of all the steps, after one that changes nothing.

    A step is of one kind only, so different kinds may draw on the same random number.
    """
    num_inputs, num_allowed = len(allowed), jnp.sum(allowed)
    randoms = uniforms(key, (num_steps + 1) * (5 + 2 * num_inputs)).reshape(num_steps + 1, -1)
    for_kind, for_size, for_normal, for_variant, for_acceptance = randoms[:, :5].T
    for_columns, for_column_normals = jnp.split(randoms[:, 5:], 2, axis=1)

    is_first = jnp.arange(num_steps + 1) == 0
    thresholds = np.cumsum(list(PERCENTAGES.values()))[:-1, None] / 100
    kind = jnp.sum(for_kind > thresholds, axis=0)
    changes = {name: ~is_first & (kind == index) for index, name in enumerate(PERCENTAGES)}

    # The sizes range from a narrow posterior's to a wide prior's, so that nothing needs tuning.
    normal = normals(for_normal)
    step = 3 * jnp.exp(-3 * for_size) * normal
    one_column = jnp.arange(num_inputs) == jnp.argmax(for_columns * allowed, axis=1)[:, None]
    some_columns = allowed & (one_column | (for_columns < (num_allowed**-for_variant)[:, None]))
    column_steps = 2 * jnp.exp(-2.5 * for_size)[:, None] * normals(for_column_normals)
    column_steps /= jnp.sqrt(some_columns.sum(axis=1))[:, None]

    one_step = changes["one scale"] * step + changes["inclusion"] * (for_variant < 0.5) * normal
    scale_steps = one_column * one_step[:, None]
    scale_steps += changes["some scales"][:, None] * some_columns * column_steps
    scale_steps += allowed * (changes["all scales"] * step / 3)[:, None]
    changes_variance = changes["variance and tau"] | changes["variance"]
    which_odds = jnp.stack([for_variant < 0.6, for_variant >= 0.6], axis=1)
    increments = {
        "log_inverse_length_scales": scale_steps,
        "included": (one_column & changes["inclusion"][:, None]).astype(float),
        "log_roughness": changes["roughness"] * step / 2,
        "log_variance": changes_variance * step * jnp.where(for_variant < 0.5, 1, 3),
        "log_odds": which_odds * (2 * changes["odds"] * step)[:, None],
    }
    return _Proposal(
        increments=increments,
        log_stretch=changes["spread of scales"] * step / 8,
        keeps_tau=changes["variance"],
        log_uniform=jnp.log(for_acceptance),
        is_first=is_first,
    )
