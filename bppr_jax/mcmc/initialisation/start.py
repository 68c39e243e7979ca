"""The first state of a chain.

The terms of f are ridge functions and boxes, each in a slot of a padded array, and the capacity is
the number of slots. A replica is the chain's copy at one temperature. A `Problem` holds the data
and the prior, and τ is the prior variance of the coefficients over the noise variance σ².
"""

from typing import Any

import jax
import numpy as np

from bppr_jax.mcmc.capacity import capacity, capacity_for, initial_capacity, with_capacity
from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.initialisation.gradient_pursuit import pursue
from bppr_jax.mcmc.initialisation.values import InitialValues
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.tempering import Ladder
from bppr_jax.model.gp.hyperprior import Hyperparameters
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.noise import RowGuesses
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

INIT_STRATEGIES = ("empty", "pursuit", "guided")
# The strategy "pursuit" fits a ridge for every so many rows, up to a limit.
ROWS_PER_PURSUIT_RIDGE, MAX_PURSUIT_RIDGES = 20, 12
# Where the tuning starts: the log step in a ridge's direction, and the log gap of temperatures.
INITIAL_LOG_STEP, INITIAL_LOG_GAP = -3.0, -2.0


def start_chain(
    structure: Structure,
    problem: Problem,
    proposal_weights: ProposalWeights,
    initial_values: InitialValues,
    key_data: np.ndarray,
    num_replicas: int,
    strategy: str,
) -> ChainState:
    """Return a chain's first state, under one of the `INIT_STRATEGIES`.

    "empty" starts with no terms, and "guided" with those of `initial_values`. "pursuit" fits ridges
    by gradient descent, from random directions that differ between chains.
    """
    chain = empty_chain(structure, problem, initial_values.rows, num_replicas)
    max_terms = int(problem.prior.max_terms)
    by_rows = int(problem.data.num_rows) // ROWS_PER_PURSUIT_RIDGE
    num_ridges = min(MAX_PURSUIT_RIDGES, max_terms, by_rows)
    if strategy == "guided":
        terms = jax.tree.map(lambda array: array[:max_terms], initial_values.terms)
        chain = chain._replace(terms=_replicated(terms, num_replicas))
    elif strategy == "pursuit" and num_ridges:
        # The reversed key keeps these random numbers apart from the chain's.
        arguments = problem, proposal_weights.input_weights, key_data[::-1], num_ridges
        with double_precision(), one_blas_thread():
            ridges, draw = jax.device_get(pursue(structure, MAX_PURSUIT_RIDGES, *arguments))
        terms, tau = _replicated((ridges, draw.tau), num_replicas)
        chain = chain._replace(terms=terms, tau=tau)
    return with_capacity(chain, capacity_for(capacity(chain), initial_capacity(structure, problem)))


def empty_chain(
    structure: Structure, problem: Problem, guesses: RowGuesses, num_replicas: int
) -> ChainState:
    """Return a chain with no terms, as the paper starts. Its arrays are NumPy's, with no slots."""
    residual = structure.residual
    unknowns = residual.noise.initial_unknowns(problem, guesses)
    if residual.has_fixed_kernel:  # which is absent until warm-up has optimised it
        no_kernel = Kernel(np.zeros(len(problem.data.x)), np.ones(()), np.zeros(3))
        unknowns = no_kernel.named() | unknowns
    tau, hyperparameters = float(problem.prior.tau_scale) / float(problem.prior.tau_shape), None
    if residual.hyperprior:
        initial = initial_hyperparameters(problem)
        hyperparameters = _replicated(initial, num_replicas)
        max_tau = structure.ridge_prior.max_tau(problem.data.num_rows)
        tau = min(tau * np.exp(initial.log_variance), max_tau / 2)
    numpy: Any = np  # The fields are declared as JAX's arrays.
    return ChainState(
        terms=Term.empty((num_replicas, 0), structure.input_slots),
        tau=numpy.full(num_replicas, tau),
        ladder=Ladder(
            rung=numpy.arange(num_replicas, dtype=np.int32),
            heading=numpy.zeros(num_replicas, np.int32),
            log_gaps=numpy.full(num_replicas - 1, INITIAL_LOG_GAP),
        ),
        log_step=numpy.full(num_replicas, INITIAL_LOG_STEP),
        unknowns=unknowns,
        hyperparameters=hyperparameters,
    )


def initial_hyperparameters(problem: Problem) -> Hyperparameters:
    """Return a smooth kernel on all the allowed inputs, large enough to explain most of y."""
    allowed = np.asarray(problem.prior.allowed_inputs)
    known_variance = float(problem.data.known_variance)
    # The GP's variance is a ratio to σ², and y has variance 1.
    variance = np.clip(0.1 / known_variance, 1.0, 1e8) if known_variance else 30.0
    return Hyperparameters(
        log_inverse_length_scales=np.full(len(allowed), -0.5 - np.log(allowed.sum()) / 2),
        included=allowed.astype(float),
        log_roughness=np.array(0.5),
        log_variance=np.array(np.log(variance)),
        log_odds=np.zeros(2),
    )


def _replicated(tree: Any, num_replicas: int) -> Any:
    """Give every array of a tree a leading axis, with a copy for each replica."""
    return jax.tree.map(lambda array: np.stack([array] * num_replicas), tree)
