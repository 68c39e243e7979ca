"""The progress of a job's chains, to and from stored arrays with leading axes (component, chain).

Chains differ in their numbers of draws and of slots, so each array is padded with zeros.

A job is the data and options of a fit, and each component of its response has chains of its own. A
slot is a place for one term of f, such as a ridge function. A sweep is a series of iterations that
ends in a Gibbs step, and a chunk is the sweeps in one call of the compiled sampler.

A chain's state is kept only between chunks, so if it ended inside one, that chunk's draws are its
tail. A run is a series of consecutive draws, and its tally counts its moves and swaps of
temperature.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.mcmc.capacity import capacity
from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.gp.hamiltonian import HamiltonianState
from bppr_jax.mcmc.tempering import Ladder
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model.draw import Draw
from bppr_jax.model.gp.hyperprior import Hyperparameters
from bppr_jax.model.terms import Term
from bppr_jax.run.engine.tasks import Progress, RunOfDraws, Tally, join_runs
from bppr_jax.storage.schema import (
    BY_CHAIN,
    DRAWS,
    HAMILTONIAN,
    HYPERPARAMETERS,
    PARAMETERS,
    TALLIES,
    UNKNOWNS,
)

Arrays = dict[str, Any]

# The stored name of each field of these named tuples.
_WARMUP_NAMES = {
    "extra_iterations": "state_extra_warmup",
    "is_optimised": "state_refitted",
    "best_log_evidence": "state_record",
    "stalled_searches": "state_idle",
}
_TERM_NAMES = {
    "size": "state_size",
    "inputs": "state_columns",
    "direction": "state_direction",
    "position": "state_position",
    "scale": "state_scale",
    "roughness": "state_roughness",
    "family": "state_box",
}
_LADDER_NAMES = {"rung": "state_rung", "heading": "state_heading", "log_gaps": "state_log_gaps"}
_HYPERPARAMETER_NAMES = {
    "log_inverse_length_scales": "state_log_rates",
    "included": "state_reads",
    "log_roughness": "state_log_roughness",
    "log_variance": "state_log_size",
    "log_odds": "state_log_odds",
    "projections": "state_projections",
    "projection_sizes": "state_projection_sizes",
    "warps": "state_warps",
    "amplitude_slopes": "state_amplitude_slopes",
    "amplitude_size": "state_amplitude_size",
}
_HAMILTONIAN_NAMES = {field: f"state_{field}" for field in HamiltonianState._fields}
_DRAW_SCALAR_NAMES = {"sigma": "sigma", "tau": "tau", "intercept": "intercept"}
_DRAW_SLOT_NAMES = {
    "size": "ridge_size",
    "kind": "ridge_kind",
    "inputs": "ridge_columns",
    "weights": "ridge_weights",
    "knots": "ridge_knots",
    "coefficients": "ridge_coefficients",
}
# A chain's draws are stored in two parts: those before its stored state, and then its tail.
_BEFORE_STATE, _TAIL = 0, 1


def pack_chains(job: Job, chains: Sequence[Progress]) -> Arrays:
    """Return the stored arrays of all a job's chains."""
    by_chain = [_pack_state(progress) | _pack_results(job, progress) for progress in chains]
    leading_shape = len(job.response.loadings), job.options.num_chains
    stacked = {}
    for name in dict.fromkeys(name for arrays in by_chain for name in arrays):
        variable = BY_CHAIN[name]
        # A chain that has no draws yet has no parameters either.
        absent = np.zeros((0,) * (len(variable.dimensions) - len(leading_shape)))
        arrays = [np.asarray(arrays.get(name, absent)) for arrays in by_chain]
        padded = _stack_padded(arrays, variable.dtype)
        stacked[name] = padded.reshape(*leading_shape, *padded.shape[1:])
    return stacked


def unpack_chains(job: Job, stacked: Arrays) -> list[Progress]:
    """Return the progress of each of a job's chains, from the arrays of `pack_chains`."""
    chains = []
    for index in np.ndindex(len(job.response.loadings), job.options.num_chains):
        arrays = {name: stacked[name][index] for name in BY_CHAIN if name in stacked}
        has_draws_before_state, has_tail = arrays["part_sweeps"] > 0
        progress = Progress(
            chain=_unpack_state(arrays),
            sweep=int(arrays["state_sweep"]),
            runs=(_unpack_part(arrays, _BEFORE_STATE),) if has_draws_before_state else (),
            tail=_unpack_part(arrays, _TAIL) if has_tail else None,
            warmup=Warmup(**{field: arrays[name].item() for field, name in _WARMUP_NAMES.items()}),
        )
        chains.append(progress)
    return chains


def count_draws(progress: Progress) -> int:
    """Return the number of draws that a chain has kept so far."""
    return sum(len(run.acceptance) for run in (*progress.runs, progress.tail) if run is not None)


def _stack_padded(arrays: Sequence[np.ndarray], dtype: str) -> np.ndarray:
    """Stack arrays of one rank, padding each axis with zeros to its greatest length."""
    shape = [max(lengths) for lengths in zip(*(array.shape for array in arrays), strict=True)]
    stacked = np.zeros((len(arrays), *shape), dtype)
    for index, array in enumerate(arrays):
        stacked[index, ...][tuple(map(slice, array.shape))] = array
    return stacked


def _by_stored_name(fields: Any, names: dict[str, str]) -> Arrays:
    """Return these fields of a named tuple under their stored names."""
    return {name: getattr(fields, field) for field, name in names.items()}


def _by_field(arrays: Arrays, names: dict[str, str], index: Any = ...) -> Arrays:
    """Return the indexed part of some stored arrays, under the names of their fields."""
    return {field: arrays[name][index] for field, name in names.items()}


def _pack_state(progress: Progress) -> Arrays:
    """Return the arrays from which a chain can go on."""
    chain = progress.chain
    arrays = {
        "state_sweep": progress.sweep,
        **_by_stored_name(progress.warmup, _WARMUP_NAMES),
        "state_slots": capacity(chain),
        **_by_stored_name(chain.terms, _TERM_NAMES),
        "state_tau": chain.tau,
        **_by_stored_name(chain.ladder, _LADDER_NAMES),
        "state_log_step": chain.log_step,
    }
    if chain.hyperparameters:
        arrays |= _by_stored_name(chain.hyperparameters, _HYPERPARAMETER_NAMES)
    if chain.hamiltonian:
        arrays |= _by_stored_name(chain.hamiltonian, _HAMILTONIAN_NAMES)
    return arrays | chain.unknowns


def _unpack_state(arrays: Arrays) -> ChainState:
    """Return a chain's state, without the slots that only pad it to the size of another's."""
    hyperparameters = hamiltonian = None
    if HAMILTONIAN.keys() <= arrays.keys():
        hamiltonian = HamiltonianState(**_by_field(arrays, _HAMILTONIAN_NAMES))
    if HYPERPARAMETERS.keys() <= arrays.keys():
        hyperparameters = Hyperparameters(**_by_field(arrays, _HYPERPARAMETER_NAMES))
    return ChainState(
        terms=Term(**_by_field(arrays, _TERM_NAMES, np.s_[:, : arrays["state_slots"]])),
        tau=arrays["state_tau"],
        ladder=Ladder(**_by_field(arrays, _LADDER_NAMES)),
        log_step=arrays["state_log_step"],
        unknowns={name: np.asarray(arrays[name]) for name in UNKNOWNS if name in arrays},
        hyperparameters=hyperparameters,
        hamiltonian=hamiltonian,
    )


def _pack_results(job: Job, progress: Progress) -> Arrays:
    """Return a chain's draws, and the tallies of its two parts."""
    empty = _empty_run(job, progress.chain)
    parts = join_runs([empty, *progress.runs]), empty if progress.tail is None else progress.tail
    whole = join_runs(parts)
    return {
        **_by_stored_name(whole.draws, _DRAW_SCALAR_NAMES | _DRAW_SLOT_NAMES),
        "acceptance": whole.acceptance,
        "part_draws": [len(part.acceptance) for part in parts],
        "part_sweeps": [part.tally.sweeps for part in parts],
        "proposed": [part.tally.moves[0] for part in parts],
        "accepted": [part.tally.moves[1] for part in parts],
        "swap_rate_sum": [part.tally.swap_rates for part in parts],
        "round_trips": [part.tally.round_trips for part in parts],
        **{f"draw_{name}": values for name, values in whole.parameters.items()},
    }


def _unpack_part(arrays: Arrays, part: int) -> RunOfDraws:
    """Return one of the two parts of a chain's results."""
    first = arrays["part_draws"][:part].sum()
    draws = slice(first, first + arrays["part_draws"][part])
    slots = slice(np.count_nonzero(arrays["ridge_size"][draws], axis=1).max(initial=1))
    scalars = _by_field(arrays, _DRAW_SCALAR_NAMES, draws)
    return RunOfDraws(
        draws=Draw(**scalars, **_by_field(arrays, _DRAW_SLOT_NAMES, (draws, slots))),
        parameters={
            name.removeprefix("draw_"): arrays[name][draws] for name in PARAMETERS if name in arrays
        },
        acceptance=arrays["acceptance"][draws],
        tally=Tally(
            sweeps=np.asarray(arrays["part_sweeps"][part]),
            moves=np.stack([arrays["proposed"][part], arrays["accepted"][part]]),
            swap_rates=arrays["swap_rate_sum"][part],
            round_trips=np.asarray(arrays["round_trips"][part]),
        ),
    )


def _empty_run(job: Job, chain: ChainState) -> RunOfDraws:
    """Return a run of no draws, so that a chain which is still in warm-up has all its arrays."""
    num_basis, method = job.options.prior.num_basis or 0, job.options.method
    lengths = {
        "draw": 0,
        "part": 1,
        "ridge": 1,
        "term": chain.terms.inputs.shape[-1],
        "knot": num_basis + 2,
        "basis": num_basis,
        "move": len(method.schedule),
        "pair": method.replicas - 1,
    }
    zeros = {
        name: np.zeros([lengths[axis] for axis in variable.dimensions[2:]], variable.dtype)
        for name, variable in (DRAWS | TALLIES).items()
    }
    return _unpack_part(zeros, _BEFORE_STATE)
