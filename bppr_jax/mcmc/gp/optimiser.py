"""Maximising the log posterior density of the GP's hyperparameters and τ, by optax's L-BFGS.

τ is the prior variance of the ridges' coefficients over the noise variance σ², and a point holds
it with the hyperparameters. A plain kernel has no projections, no warps and a constant amplitude.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.gp.posterior import KernelPosterior, Point

# The grid of starts: overall inverse length scales, and the GP's variances over σ².
START_SCALES, START_VARIANCES = (0.3, 1, 3, 9), (1, 1e2, 1e4)
# The pairs of steps and changes of gradient from which the curvature is estimated.
MEMORY_SIZE = 24
# No step changes a coordinate by more than this.
MAX_CHANGE = 1.5
# The optimiser stops when its recent gains add up to less than the tolerance. Each earlier gain
# counts this much less.
TOLERANCE, DISCOUNT = 0.2, 0.6
# The sd of the penalty that keeps the logs of the variance and of τ away from their bounds.
BARRIER_SD = 0.1


class Optimum(NamedTuple):
    """The result of an optimisation."""

    point: Point
    log_evidence: Array  # with the log prior density of τ, but not that of the kernel
    memory: Any  # optax's estimate of the curvature, with which another optimisation may start


class _Iteration(NamedTuple):
    """The state of the optimiser's loop."""

    number: Any
    position: Array  # the best so far
    value: Array
    direction: Array
    step_size: Any
    memory: Any
    recent_gain: Any


def best_start(posterior: KernelPosterior, included: Array) -> Point:
    """Return the best plain kernel of a grid. From a single start, waves can pass for noise."""
    hyperprior, data = posterior.hyperprior, posterior.data
    # The grid holds ratios to σ², so it is scored with σ² estimated even if that is known.
    estimating = posterior._replace(data=data._replace(known_variance=0.0))
    log_grid = np.log(list(itertools.product(START_SCALES, START_VARIANCES)))

    def point_at(log_scale: Array, log_variance: Array) -> Point:
        hyperparameters = hyperprior.plain(1.0 * included, log_scale, log_variance, jnp)
        return Point(hyperparameters, jnp.zeros(()))

    values = lax.map(lambda logs: estimating.log_density(point_at(*logs)), log_grid)
    log_scale, log_variance = jnp.asarray(log_grid)[jnp.nanargmax(values)]
    # The response has variance 1, so under a known σ² the GP's can be at most about its inverse.
    known_log_variance = -jnp.log1p(jnp.exp(-log_variance)) - jnp.log(data.known_variance)
    known_log_variance = jnp.clip(known_log_variance, 0, 16)
    return point_at(log_scale, jnp.where(data.known_variance > 0, known_log_variance, log_variance))


def empty_memory(point: Point) -> Any:
    """Return the memory of an optimiser that has taken no step."""
    return _lbfgs().init(jnp.zeros(point.num_coordinates))


def maximise(posterior: KernelPosterior, start: Point, max_steps: Any, memory: Any) -> Optimum:
    """Optimise from `start`, with one gradient for each step. A plain kernel stays plain."""
    point_at = start.displaced(
        posterior.prior.allowed_inputs, keeps_plain=start.hyperparameters.is_plain
    )
    num_rows = posterior.data.num_rows

    def objective(position: Array) -> Array:
        point = point_at(position)
        return posterior.log_density(point) - _barrier(posterior, point)

    def iterate(old: _Iteration) -> _Iteration:
        position = old.position + old.step_size * old.direction
        value, gradient = jax.value_and_grad(objective)(position)
        # optax minimises. The curvature of each row's share is much the same for any rows.
        gradient, is_first = -gradient / num_rows, old.number == 0
        memory = _where(
            is_first, old.memory._replace(params=position, updates=gradient), old.memory
        )
        is_convex = (gradient - memory.updates) @ (position - memory.params) > 0
        descent, new_memory = _lbfgs().update(gradient, memory, position)
        direction = -descent / jnp.maximum(jnp.max(jnp.abs(descent)) / MAX_CHANGE, 1)

        # A failed factorisation gives NaN, which is never better.
        is_better = (value > old.value) & jnp.all(jnp.isfinite(gradient))
        # Where the slope has steepened, the step teaches no curvature, and is simply repeated.
        direction, memory = _where(
            is_first | is_convex, (direction, new_memory), (old.direction, memory)
        )
        gain = jnp.where(is_first, 20 * TOLERANCE, value - old.value)
        number, recent_gain = old.number + 1, DISCOUNT * old.recent_gain
        advanced = _Iteration(number, position, value, direction, 1.0, memory, recent_gain + gain)
        shortened = old._replace(
            number=number, step_size=old.step_size / 4, recent_gain=recent_gain
        )
        return _where(is_better, advanced, shortened)

    def should_go_on(iteration: _Iteration) -> Array:
        return (iteration.number <= max_steps) & (iteration.recent_gain > TOLERANCE)

    zeros = jnp.zeros(start.num_coordinates)
    first = _Iteration(0, zeros, jnp.array(-jnp.inf), zeros, 1.0, memory, 1.5 * TOLERANCE)
    last = lax.while_loop(should_go_on, iterate, first)
    point = point_at(last.position)
    log_evidence = last.value + _barrier(posterior, point) - posterior.log_hyperprior(point)
    return Optimum(point, log_evidence, last.memory)


def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=MEMORY_SIZE)


def _where(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Choose between two trees of arrays."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _barrier(posterior: KernelPosterior, point: Point) -> Array:
    """Return a penalty that starts just inside the prior's bounds, along which steps can slide."""
    kernel, tau = posterior.kernel_and_tau(point)
    _, absent_below, _, highest = posterior.hyperprior.log_variance_edges
    log_variance = point.hyperparameters.log_variance
    excesses = [
        absent_below - log_variance,
        log_variance - highest,
        jnp.log(jnp.sum(kernel.variances) / posterior.max_variance + 1e-300),
        jnp.log(tau / posterior.max_tau),
    ]
    return jnp.sum((jnp.maximum(jnp.stack(excesses) + 1, 0) / BARRIER_SD) ** 2) / 2
