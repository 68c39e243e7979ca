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
from bppr_jax.mcmc.gp.hamiltonian import HamiltonianState
from bppr_jax.mcmc.initialisation.gradient_pursuit import pursue
from bppr_jax.mcmc.initialisation.values import InitialValues, join_terms
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.tempering import Ladder
from bppr_jax.model.gp.hyperprior import Hyperparameters, Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.posterior import Point
from bppr_jax.model.noise import RowGuesses
from bppr_jax.model.problem import Problem
from bppr_jax.model.residual import TAU_FACTOR
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

INIT_STRATEGIES = ("dispersed", "guided", "pursuit", "empty")
# The strategy "pursuit" fits a ridge for every so many rows, up to a limit.
ROWS_PER_PURSUIT_RIDGE, MAX_PURSUIT_RIDGES = 20, 12
# Where the tuning starts: the log step in a ridge's direction, and the log gap of temperatures.
INITIAL_LOG_STEP, INITIAL_LOG_GAP = -3.0, -2.0
# A dispersed start fills at most this share of the slots.
INITIAL_SHARE_OF_SLOTS = 0.75
# How far a sampled kernel's first hyperparameters lie from those of a plain kernel.
INITIAL_SDS = {
    "log_inverse_length_scales": 0.7,
    "log_roughness": 0.5,
    "log_odds": 1.5,
    "projections": 1.0,
    "projection_sizes": 0.5,
    "warps": 0.5,
    "amplitude_slopes": 0.5,
}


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

    "empty" starts with no terms, and "guided" with all those of `initial_values`. "pursuit" fits
    ridges by gradient descent, from random directions that differ between chains. "dispersed" gives
    the first entrant of a race.
    """
    if strategy == "dispersed":
        return dispersed_chain(structure, problem, initial_values, key_data, 0, num_replicas)
    rng = np.random.default_rng(key_data)
    chain = empty_chain(structure, problem, initial_values.rows, num_replicas, rng)
    max_terms = int(problem.prior.max_terms)
    by_rows = int(problem.data.num_rows) // ROWS_PER_PURSUIT_RIDGE
    num_ridges = min(MAX_PURSUIT_RIDGES, max_terms, by_rows)
    if strategy == "guided":
        _, other_terms, additive_ridges, pursuit_ridges = initial_values
        terms = join_terms(other_terms, pursuit_ridges, additive_ridges)
        terms = jax.tree.map(lambda array: array[:max_terms], terms)
        chain = chain._replace(terms=_replicated(terms, num_replicas))
    elif strategy == "pursuit" and num_ridges:
        # The reversed key keeps these random numbers apart from the chain's.
        arguments = problem, proposal_weights.input_weights, key_data[::-1], num_ridges
        with double_precision(), one_blas_thread():
            ridges, draw = jax.device_get(pursue(structure, MAX_PURSUIT_RIDGES, *arguments))
        terms, tau = _replicated((ridges, draw.tau), num_replicas)
        chain = chain._replace(terms=terms, tau=tau)
    num_slots = capacity_for(capacity(chain), initial_capacity(structure, problem))
    if capacity(chain) == num_slots < max_terms:  # It would run out of slots at once.
        num_slots = capacity_for(num_slots + 1)
    return with_capacity(chain, num_slots)


def dispersed_chain(
    structure: Structure,
    problem: Problem,
    initial_values: InitialValues,
    key_data: np.ndarray,
    number: int,
    num_replicas: int,
) -> ChainState:
    """Return one of a chain's dispersed starts, each of which has a random kernel of its own.

    The first of every three has a ridge along each input that is clearly curved.
    """
    rng = np.random.default_rng([*key_data, number])
    chain = empty_chain(structure, problem, initial_values.rows, num_replicas, rng)
    ridges = [] if number % 3 else [initial_values.additive_ridges]
    num_slots = initial_capacity(structure, problem)
    count = min(int(problem.prior.max_terms), int(INITIAL_SHARE_OF_SLOTS * num_slots))
    terms = jax.tree.map(
        lambda array: array[:count], join_terms(initial_values.other_terms, *ridges)
    )
    return with_capacity(chain._replace(terms=_replicated(terms, num_replicas)), num_slots)


def empty_chain(
    structure: Structure,
    problem: Problem,
    guesses: RowGuesses,
    num_replicas: int,
    rng: np.random.Generator,
) -> ChainState:
    """Return a chain with no terms, as the paper starts. Its arrays are NumPy's, with no slots."""
    residual, num_columns = structure.residual, len(problem.data.x)
    unknowns = residual.noise.initial_unknowns(problem, guesses)
    tau = float(problem.prior.tau_scale) / float(problem.prior.tau_shape)
    hyperparameters = hamiltonian = None
    if residual.hyperprior:
        hyperparameters = _random_hyperparameters(residual.hyperprior, problem, rng)
        max_tau = structure.ridge_prior.max_tau(problem.data.num_rows)
        tau = min(tau * np.exp(hyperparameters.log_variance), max_tau / 2)
        if residual.hyperprior.leapfrog_steps:
            hamiltonian = HamiltonianState.initial(Point(hyperparameters, tau).num_coordinates)
    elif residual.gp:  # The GP is absent, and includes no column, until warm-up has optimised it.
        hyperprior = Hyperprior(steps=0, leapfrog_steps=0)
        hyperparameters = hyperprior.plain(np.zeros(num_columns), 0.0, 0.0, np)
        no_kernel = Kernel.plain(np.zeros(num_columns), np.ones(()), np.zeros(3))
        no_kernel = no_kernel._replace(projections=hyperparameters.projections)
        unknowns = no_kernel.named() | {TAU_FACTOR: np.ones(())} | unknowns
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
        hyperparameters=_replicated(hyperparameters, num_replicas),
        hamiltonian=_replicated(hamiltonian, num_replicas),
    )


def _random_hyperparameters(
    hyperprior: Hyperprior, problem: Problem, rng: np.random.Generator
) -> Hyperparameters:
    """Draw a smooth kernel on all the allowed inputs, large enough to explain most of y."""
    allowed = np.asarray(problem.prior.allowed_inputs, float)
    known_variance = float(problem.data.known_variance)
    # The GP's variance is a ratio to σ², and y has variance 1.
    variance = np.clip(0.1 / known_variance, 3.0, 1e8) if known_variance else 30.0
    log_variance = np.log(variance) + rng.uniform(-1.5, 1.5)
    centre = hyperprior.plain(allowed, rng.normal(-1.0, 0.5), log_variance, np)
    return centre._replace(
        **{
            name: np.asarray(rng.normal(getattr(centre, name), sd))
            for name, sd in INITIAL_SDS.items()
        }
    )


def _replicated(tree: Any, num_replicas: int) -> Any:
    """Give every array of a tree a leading axis, with a copy for each replica."""
    return jax.tree.map(lambda array: np.array([array] * num_replicas), tree)
