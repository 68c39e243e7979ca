"""The progress of a job's lanes, to and from arrays over (component, chain).

Lanes differ in their numbers of draws and slots, so each array is padded with zeros.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.mcmc.capacity import capacity
from bppr_jax.mcmc.chain import Chain
from bppr_jax.mcmc.tempering import Ladder
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model.draw import Draw
from bppr_jax.model.gp.sampling import Unknowns
from bppr_jax.model.ridge import Ridge
from bppr_jax.run.engine.lane import Progress, Stretch, Tally, join
from bppr_jax.storage.schema import DRAWS, KERNELS, LATENT, PARAMETERS, STATE, TALLIES

Arrays = dict[str, np.ndarray]
_VARIABLES = DRAWS | TALLIES | STATE | LATENT | KERNELS | PARAMETERS
_WARMUP = "state_extra_warmup", "state_refitted", "state_record", "state_idle"


def pack_lanes(job: Job, lanes: Sequence[Progress]) -> Arrays:
    packed = [_pack_state(lane) | _pack_results(job, lane) for lane in lanes]
    arrays = {}
    for name in dict.fromkeys(name for lane in packed for name in lane):
        # A lane that has no draws yet has no parameters.
        nothing = np.zeros((0,) * len(_VARIABLES[name].dimensions[2:]))
        parts = [lane.get(name, nothing) for lane in packed]
        shape = tuple(map(max, zip(*(part.shape for part in parts), strict=True)))
        stacked = np.zeros((len(parts), *shape), _VARIABLES[name].dtype)
        for index, part in enumerate(parts):
            stacked[index, ...][tuple(slice(size) for size in part.shape)] = part
        arrays[name] = stacked.reshape(len(job.response.loadings), job.options.num_chains, *shape)
    return arrays


def unpack_lanes(job: Job, arrays: Arrays) -> list[Progress]:
    lanes = []
    for index in np.ndindex(len(job.response.loadings), job.options.num_chains):
        own = {name: arrays[name][index] for name in _VARIABLES if name in arrays}
        has_run, has_tail = own["part_sweeps"] > 0
        stretches = (_unpack_part(own, 0),) if has_run else ()
        tail = _unpack_part(own, 1) if has_tail else None
        warmup = Warmup(*(own[name].item() for name in _WARMUP))
        lanes.append(Progress(_unpack_state(own), int(own["state_sweep"]), stretches, tail, warmup))
    return lanes


def count_draws(lane: Progress) -> int:
    return sum(len(part.acceptance) for part in (*lane.stretches, lane.tail) if part is not None)


def _pack_state(lane: Progress) -> Arrays:
    chain = lane.chain
    state = {
        "state_sweep": lane.sweep,
        **dict(zip(_WARMUP, lane.warmup, strict=True)),
        "state_slots": capacity(chain),
        "state_size": chain.ridges.size,
        "state_columns": chain.ridges.inputs,
        "state_direction": chain.ridges.direction,
        "state_position": chain.ridges.position,
        "state_scale": chain.ridges.scale,
        "state_roughness": chain.ridges.roughness,
        "state_box": chain.ridges.box,
        "state_tau": chain.tau,
        "state_rung": chain.ladder.rung,
        "state_heading": chain.ladder.heading,
        "state_log_gaps": chain.ladder.log_gaps,
        "state_log_step": chain.log_step,
    }
    if chain.kernels:
        state |= dict(zip(KERNELS, chain.kernels, strict=True))
    return {name: np.asarray(value) for name, value in (state | chain.latent).items()}


def _unpack_state(own: dict[str, Any]) -> Chain:
    slots = np.s_[:, : own["state_slots"]]
    return Chain(
        ridges=Ridge(
            size=own["state_size"][slots],
            inputs=own["state_columns"][slots],
            direction=own["state_direction"][slots],
            position=own["state_position"][slots],
            scale=own["state_scale"][slots],
            roughness=own["state_roughness"][slots],
            box=own["state_box"][slots],
        ),
        tau=own["state_tau"],
        ladder=Ladder(
            rung=own["state_rung"], heading=own["state_heading"], log_gaps=own["state_log_gaps"]
        ),
        log_step=own["state_log_step"],
        latent={name: np.asarray(own[name]) for name in LATENT if name in own},
        kernels=Unknowns(*(own[name] for name in KERNELS))
        if KERNELS.keys() <= own.keys()
        else None,
    )


def _pack_results(job: Job, lane: Progress) -> Arrays:
    nothing = _empty_stretch(job, lane.chain)
    parts = join([nothing, *lane.stretches]), nothing if lane.tail is None else lane.tail
    whole = join(parts)
    results = {
        "sigma": whole.draws.sigma,
        "tau": whole.draws.tau,
        "intercept": whole.draws.intercept,
        "ridge_size": whole.draws.size,
        "ridge_kind": whole.draws.kind,
        "ridge_columns": whole.draws.inputs,
        "ridge_weights": whole.draws.weights,
        "ridge_knots": whole.draws.knots,
        "ridge_coefficients": whole.draws.coefficients,
        "acceptance": whole.acceptance,
        "part_draws": [len(part.acceptance) for part in parts],
        "part_sweeps": [part.tally.sweeps for part in parts],
        "proposed": [part.tally.moves[0] for part in parts],
        "accepted": [part.tally.moves[1] for part in parts],
        "swap_rate_sum": [part.tally.swap_rates for part in parts],
        "round_trips": [part.tally.round_trips for part in parts],
    }
    results |= {f"draw_{name}": values for name, values in whole.parameters.items()}
    return {name: np.asarray(value) for name, value in results.items()}


def _unpack_part(own: dict[str, Any], part: int) -> Stretch:
    first = own["part_draws"][:part].sum()
    rows = slice(first, first + own["part_draws"][part])
    ridges = rows, slice(np.count_nonzero(own["ridge_size"][rows], axis=1).max(initial=1))
    draws = Draw(
        sigma=own["sigma"][rows],
        tau=own["tau"][rows],
        intercept=own["intercept"][rows],
        size=own["ridge_size"][ridges],
        kind=own["ridge_kind"][ridges],
        inputs=own["ridge_columns"][ridges],
        weights=own["ridge_weights"][ridges],
        knots=own["ridge_knots"][ridges],
        coefficients=own["ridge_coefficients"][ridges],
    )
    tally = Tally(
        sweeps=np.asarray(own["part_sweeps"][part]),
        moves=np.stack([own["proposed"][part], own["accepted"][part]]),
        swap_rates=own["swap_rate_sum"][part],
        round_trips=np.asarray(own["round_trips"][part]),
    )
    parameters = {name.removeprefix("draw_"): own[name][rows] for name in PARAMETERS if name in own}
    return Stretch(draws, parameters, own["acceptance"][rows], tally)


def _empty_stretch(job: Job, chain: Chain) -> Stretch:
    """A stretch of no sweeps, which gives a lane that is still in warm-up arrays of full rank."""
    num_basis, method = job.options.prior.num_basis or 0, job.options.method
    sizes = {"draw": 0, "ridge": 1, "term": chain.ridges.inputs.shape[-1]}
    sizes |= {"knot": num_basis + 2, "basis": num_basis, "part": 1}
    sizes |= {"move": len(method.move_names), "pair": method.replicas - 1}
    zeros = {
        name: np.zeros([sizes[axis] for axis in variable.dimensions[2:]], variable.dtype)
        for name, variable in (DRAWS | TALLIES).items()
    }
    return _unpack_part(zeros, 0)
