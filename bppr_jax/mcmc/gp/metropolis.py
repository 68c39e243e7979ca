"""Metropolis steps on the posterior of the GP's hyperparameters and τ.

The intercept, β, σ² and the GP itself are integrated out, so each step costs a factorisation.

β are the coefficients of the ridges and boxes, σ² is the noise variance, and τ is the ratio of β's
prior variance to σ². The evidence is the marginal likelihood of a kernel and τ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.gp.hyperprior import Hyperparameters, Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem

# What a step may change, and the percentage of steps that do. A scale is an inverse length scale.
PERCENTAGES = {
    "one scale": 30,
    "inclusion": 14,  # of one column, and half of the time its length scale too
    "some scales": 12,
    "all scales": 9,  # by a common factor
    "spread of scales": 4,
    "variance and tau": 9,  # so that τ keeps its ratio to its prior scale
    "variance": 7,
    "roughness": 5,
    "odds": 10,  # of the shares that the kernel's three components have of its variance
}


class _Point(NamedTuple):
    """A state of the steps, with its log densities."""

    hyperparameters: Hyperparameters
    tau: Array
    kernel: Kernel
    log_prior: Array
    log_evidence: Array


class _Proposal(NamedTuple):
    """The random part of one step. It is as likely as that of the reverse step."""

    increments: Hyperparameters  # a 1 in `included` switches that column on or off
    log_stretch: Array  # of the differences between the log inverse length scales
    rescales_tau: Array
    log_uniform: Array  # decides whether the proposal is accepted
    is_first: Array  # the first step changes nothing, and only evaluates the densities

    def apply(self, old: Hyperparameters, allowed: Array) -> tuple[Hyperparameters, Array]:
        """Return the proposed hyperparameters, and the log of the Jacobian."""
        new = jax.tree.map(jnp.add, old, self.increments)
        # A stretch leaves the shortest length scale where it is, since the data know that one best.
        log_scales = old.log_inverse_length_scales
        highest = jnp.max(jnp.where(allowed, log_scales, -jnp.inf))
        stretch = allowed * jnp.expm1(self.log_stretch) * (log_scales - highest)
        new = new._replace(
            log_inverse_length_scales=new.log_inverse_length_scales + stretch,
            included=new.included % 2,
        )
        return new, (jnp.sum(allowed) - 1) * self.log_stretch


def update_hyperparameters(
    hyperprior: Hyperprior,
    problem: Problem,
    hyperparameters: Hyperparameters,
    tau: Array,
    max_tau: Array,
    log_evidence: Callable[[Kernel, Array], Array],
    key: Array,
) -> tuple[Hyperparameters, Array]:
    """Return the hyperparameters and τ after `hyperprior.steps` steps.

    τ takes part because its prior scale is proportional to 1 plus the GP's variance.
    """
    allowed_inputs = problem.prior.allowed_inputs
    max_variance = hyperprior.max_trace / jnp.sum(problem.data.sqrt_weights**2)

    def step(old: _Point, proposal: _Proposal) -> tuple[_Point, None]:
        new, log_jacobian = proposal.apply(old.hyperparameters, allowed_inputs)
        old_tau_scale = 1 + hyperprior.variance(problem, old.hyperparameters)
        new_tau_scale = 1 + hyperprior.variance(problem, new)
        tau = old.tau * jnp.where(proposal.rescales_tau, new_tau_scale / old_tau_scale, 1)
        kernel = hyperprior.kernel(problem, new)
        log_prior = hyperprior.log_density(problem, new)
        log_prior += problem.prior.log_density_of_log_tau(tau / new_tau_scale)

        # A chain that starts above the largest variance may still move down from there.
        variance_bound = jnp.maximum(max_variance, jnp.sum(old.kernel.variances))
        is_possible = (log_prior > -jnp.inf) & (tau < max_tau)
        is_possible &= jnp.sum(kernel.variances) < variance_bound
        # A step on an excluded input, or on a GP that is absent, needs no factorisation.
        covariance_changes = (tau != old.tau) | kernel.differs_from(old.kernel)
        needs_factorising = (is_possible & covariance_changes) | proposal.is_first
        new_log_evidence = lax.cond(
            needs_factorising, log_evidence, lambda *_: old.log_evidence, kernel, tau
        )
        # A failed factorisation gives NaN. No step enters such a state, and none leaves it.
        log_ratio = log_prior + new_log_evidence + log_jacobian - (old.log_prior + old.log_evidence)
        accepted = (is_possible & (proposal.log_uniform < log_ratio)) | proposal.is_first
        point = _Point(new, tau, kernel, log_prior, new_log_evidence)
        return jax.tree.map(partial(jnp.where, accepted), point, old), None

    no_kernel = Kernel(jnp.zeros(len(allowed_inputs)), jnp.zeros(()), jnp.zeros(3))
    start = _Point(hyperparameters, tau, no_kernel, jnp.zeros(()), jnp.zeros(()))
    end, _ = lax.scan(step, start, _draw_proposals(hyperprior.steps, allowed_inputs, key))
    return end.hyperparameters, end.tau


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
    increments = Hyperparameters(
        log_inverse_length_scales=scale_steps,
        included=(one_column & changes["inclusion"][:, None]).astype(float),
        log_roughness=changes["roughness"] * step / 2,
        log_variance=changes_variance * step * jnp.where(for_variant < 0.5, 1, 3),
        log_odds=which_odds * (2 * changes["odds"] * step)[:, None],
    )
    return _Proposal(
        increments=increments,
        log_stretch=changes["spread of scales"] * step / 8,
        rescales_tau=changes["variance and tau"],
        log_uniform=jnp.log(for_acceptance),
        is_first=is_first,
    )
