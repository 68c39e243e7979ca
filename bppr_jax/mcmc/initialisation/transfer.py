"""The start of a chain after rows have been added, from the state in which it had ended.

The inputs are then standardised again, and a categorical input may gain design columns, so
whatever refers to a design column has to be converted.

The terms of f are ridge functions and boxes, and τ scales the prior variance of their coefficients.
The residual is the model of what they leave: noise, and perhaps a GP with its kernel. A replica is
the chain's copy at one temperature. A `Problem` holds the new data and the prior.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from bppr_jax.mcmc.capacity import capacity, initial_capacity, with_capacity
from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.initialisation.start import empty_chain
from bppr_jax.model.draw import active_first
from bppr_jax.model.gp.hyperprior import Hyperparameters
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.noise import ColumnTransfer, NamedArrays, RowGuesses
from bppr_jax.model.problem import Problem
from bppr_jax.model.residual import TAU_FACTOR, Residual
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import FAMILIES, ColumnChange, Term


def transfer_chain(
    old: ChainState,
    change: ColumnChange,
    structure: Structure,
    problem: Problem,
    guesses: RowGuesses,
    num_replicas: int,
    keeps_residual: bool,
    rng: np.random.Generator,
) -> ChainState:
    """Return a chain for the new problem, with the terms and τ of the old chain.

    If `keeps_residual`, it also takes over the kernel and the noise's unknowns. The old kernel must
    then have the same prior as the new one, and be sampled if that is.
    """
    chain = empty_chain(structure, problem, guesses, num_replicas, rng)
    if old.num_replicas == num_replicas:
        chain = chain._replace(ladder=old.ladder, log_step=old.log_step)
    else:  # Every new replica starts from the one that was sampling the posterior.
        copies = np.full(num_replicas, old.ladder.posterior_replica)
        by_replica = old.terms, old.tau, old.hyperparameters
        terms, tau, hyperparameters = jax.tree.map(lambda array: array[copies], by_replica)
        old = old._replace(terms=terms, tau=tau, hyperparameters=hyperparameters)
    if keeps_residual:
        transfer = partial(_transfer_slopes, change, problem)
        kept = transfer_unknowns(structure.residual, old.unknowns, transfer)
        chain = chain._replace(unknowns=chain.unknowns | kept)
        if old.hyperparameters:
            hyperparameters = transfer_hyperparameters(problem, old.hyperparameters, change)
            chain = chain._replace(hyperparameters=hyperparameters)
            if old.hamiltonian and len(problem.data.x) == old.hyperparameters.included.shape[1]:
                chain = chain._replace(hamiltonian=old.hamiltonian)
    terms, max_terms = old.terms, int(problem.prior.max_terms)
    if 0 < max_terms < np.sum(terms.active, axis=1).max():  # as an earlier release's prior allowed
        terms = active_first(terms, np.asarray(terms.active), max_terms)
    chain = chain._replace(
        terms=_transfer_terms(terms, change, structure.input_slots),
        tau=np.minimum(old.tau, structure.ridge_prior.max_tau(problem.data.num_rows) / 2),
    )
    return with_capacity(chain, max(capacity(chain), initial_capacity(structure, problem)))


def transfer_unknowns(
    residual: Residual, old: NamedArrays, transfer: ColumnTransfer
) -> NamedArrays:
    """Return the noise's unknowns that carry over, and any fixed kernel, on the new columns."""
    unknowns = residual.noise.transferred_unknowns(old, transfer)
    if residual.has_fixed_kernel:
        kernel = Kernel.from_named(old)
        scales = kernel.inverse_length_scales
        kernel = kernel._replace(
            inverse_length_scales=transfer(scales, otherwise=scales.max() / 3),
            projections=transfer(kernel.projections.T).T,
            warps=transfer(kernel.warps),
            amplitude_slopes=transfer(kernel.amplitude_slopes),
        )
        unknowns |= kernel.named() | {TAU_FACTOR: old[TAU_FACTOR]}
    return unknowns


def transfer_hyperparameters(
    problem: Problem, old: Hyperparameters, change: ColumnChange
) -> Hyperparameters:
    """Convert each replica's hyperparameters. A new column is included, with a typical scale."""
    transfer = partial(_transfer_slopes, change, problem)
    # The standard normal hyperparameters have no units, and so only change their places.
    move = partial(_transfer_slopes, change._replace(slope_factors=np.ones(1)), problem)
    scales = transfer(np.exp(old.log_inverse_length_scales))
    scales = np.where(scales > 0, scales, scales.max(axis=1, keepdims=True) / 3 + 1e-6)
    return old._replace(
        log_inverse_length_scales=np.log(scales),
        included=move(old.included, otherwise=1.0),
        projections=move(old.projections.mT).mT,
        warps=move(old.warps),
        amplitude_slopes=move(old.amplitude_slopes),
    )


def _transfer_slopes(
    change: ColumnChange, problem: Problem, slopes: np.ndarray, otherwise: float = 0.0
) -> np.ndarray:
    """Convert slopes along the old columns, in the last axis. A new column gets `otherwise`."""
    converted = np.full((*slopes.shape[:-1], len(problem.data.x)), otherwise)
    num_old_columns = len(change.new_columns)
    converted[..., change.new_columns] = slopes[..., :num_old_columns] * change.slope_factors
    return converted * problem.prior.allowed_inputs


def _transfer_terms(old: Term, change: ColumnChange, input_slots: int) -> Term:
    """Convert each term by the rule for its family, ridge or box, and renumber its inputs."""
    family_of_code = {family.code: family for family in FAMILIES}
    new: Any = Term.empty(old.size.shape, input_slots)
    for index in zip(*np.nonzero(old.size), strict=True):
        term: Any = Term(*(array[index] for array in old))
        term = family_of_code[int(term.family)].transfer(term, change)
        new.inputs[index][: term.size] = change.new_columns[term.inputs[: term.size]]
        new.direction[index][: term.size] = term.direction[: term.size]
        for field in ("size", "position", "scale", "roughness", "family"):
            getattr(new, field)[index] = getattr(term, field)
    return new
