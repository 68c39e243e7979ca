"""Gathering a job's finished chains into its posterior.

A job is the checked data and options of a fit. Its response has one or more components, such as
principal components, each with chains of its own. A chain's tally is its counts of moves and of
swaps of temperature, summed over its sweeps after warm-up.
"""

from typing import Any

import jax
import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.mcmc.tempering import inverse_temperatures
from bppr_jax.model.draw import Draw, join_draws
from bppr_jax.model.gp.kernel import STORED_NAMES, Kernel
from bppr_jax.model.noise import NamedArrays
from bppr_jax.model.padding import shuffled_order
from bppr_jax.posterior.draws import NoiseDraws, Posterior, SamplerStats, Settings
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.gp import GPDraws
from bppr_jax.run.engine.tasks import Progress, RunOfDraws


def gather(job: Job, chains: list[Progress]) -> Posterior:
    """Pool the draws of the chains, which are listed for one component after another."""
    num_chains = job.options.num_chains
    results = [chain.result() for chain in chains]
    ridges, parameters = [], []
    for first in range(0, len(chains), num_chains):
        component = slice(first, first + num_chains)
        ridges.append(join_draws([result.draws for result in results[component]]))
        by_chain = map(_parameters, chains[component], results[component])
        parameters.append(jax.tree.map(lambda *parts: np.concatenate(parts), *by_chain))
    total = len(ridges[0].sigma)
    function = FittedFunction(
        inputs=job.inputs,
        transform=job.options.method.response,
        ridges=tuple(ridges),
        gps=_gps(job, ridges, parameters),
        index=np.tile(np.arange(total)[:, None], len(ridges)),
    )
    return Posterior(
        function=function,
        noise=_noise(job, parameters[0], total),
        response=job.response,
        codes=job.codes,
        Y=job.Y,
        num_chains=num_chains,
        stats=_sampler_stats(job, chains, results),
        settings=Settings(*(getattr(job.options, name) for name in Settings._fields)),
    )


def _sampler_stats(job: Job, chains: list[Progress], results: list[RunOfDraws]) -> SamplerStats:
    """Return the sampler's statistics, as arrays whose leading axes are chain and component."""

    def by_chain_and_component(values: list[Any]) -> np.ndarray:
        stacked = np.stack(values)
        num_chains = job.options.num_chains
        shape = (len(stacked) // num_chains, num_chains, *stacked.shape[1:])
        return stacked.reshape(shape).swapaxes(0, 1)

    tallies = [result.tally for result in results]
    statistics = {
        "proposed": [tally.moves[0] for tally in tallies],
        "accepted": [tally.moves[1] for tally in tallies],
        "acceptance": [result.acceptance for result in results],
        "swap_rates": [tally.swap_rates / tally.sweeps for tally in tallies],
        "round_trips": [tally.round_trips for tally in tallies],
        "inverse_temperatures": [inverse_temperatures(done.chain.ladder, np) for done in chains],
        "warmup": [job.options.num_warmup + done.warmup.extra_iterations for done in chains],
    }
    if chains[0].chain.hamiltonian:
        statistics["diverging"] = [result.parameters["diverging"] > 0 for result in results]
    arrays = {name: by_chain_and_component(values) for name, values in statistics.items()}
    return SamplerStats(job.options.method.move_names, **arrays)


def _parameters(progress: Progress, result: RunOfDraws) -> NamedArrays:
    """Return the noise's and the kernel's parameters by draw. A fixed kernel is repeated."""
    count, unknowns = len(result.acceptance), progress.chain.unknowns
    fixed = {
        name: np.broadcast_to(unknowns[name], (count, *unknowns[name].shape))
        for name in STORED_NAMES
        if name in unknowns
    }
    return fixed | result.parameters


def _gps(job: Job, ridges: list[Draw], parameters: list[NamedArrays]) -> tuple[GPDraws | None, ...]:
    """Return each component's draws of the GP, or None where no draw has one."""
    process = job.options.method.residual.gp
    kernels = [Kernel.from_named(arrays) for arrays in parameters] if process else []
    if not process or not any(kernel.variances.any() for kernel in kernels):
        return (None,) * len(ridges)
    (_, problems), row_positions = job.problems(), _row_positions(job)

    def of_component(component: int) -> GPDraws | None:
        if not kernels[component].variances.any():
            return None
        data, arrays = problems[component].data, parameters[component]
        # A draw keeps the rows' weights and targets only if its noise changes them.
        by_draw = (len(ridges[component].sigma), len(data.target))
        return GPDraws(
            process=process,
            padded_design=np.asarray(data.x).T,
            num_rows=int(data.num_rows),
            width=len(job.inputs.column_feature),
            row_positions=row_positions,
            ridges=ridges[component],
            kernels=kernels[component],
            sqrt_weights=np.broadcast_to(arrays.get("row_roots", data.sqrt_weights), by_draw),
            targets=np.broadcast_to(arrays.get("row_targets", data.target), by_draw),
            num_chains=job.options.num_chains,
            seed=job.options.seed,
            component=component,
        )

    return tuple(map(of_component, range(len(ridges))))


def _row_positions(job: Job) -> np.ndarray:
    """Return where each of the job's rows lies among the sampler's, which are reordered."""
    (counted, positions), method = job.rows.counted(len(job.Y)), job.options.method
    targets = method.response.working(job.response.scores(job.Y[counted]))
    order = method.residual.noise.row_order(job.inputs.design(job.codes[counted]), targets)
    return np.argsort(order[shuffled_order(len(counted))])[positions]


def _noise(job: Job, parameters: NamedArrays, total: int) -> NoiseDraws:
    """Return the noise's `total` draws, with each one's root mean square scale over the rows."""
    kind, (weights, _) = job.options.method.residual.noise, job.precisions()
    sum_of_squares = np.zeros(total)
    for start in range(0, len(weights), 1024):
        rows = slice(start, start + 1024)
        scales = kind.scales(parameters, job.inputs.design(job.codes[rows]))
        sum_of_squares += np.sum(scales**2 / weights[rows], axis=1)
    spread = np.sqrt(sum_of_squares / len(weights))
    return NoiseDraws(kind, parameters, job.rows, row_scales=weights**-0.5, spread=spread)
