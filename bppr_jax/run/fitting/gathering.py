"""From a job's finished lanes to its posterior."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.mcmc.tempering import heats
from bppr_jax.model.draw import Draw, join_draws
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.noise import Named
from bppr_jax.model.tabulate import row_order
from bppr_jax.posterior.draws import NoiseDraws, Posterior, SamplerStats, Settings
from bppr_jax.posterior.function.background import BackgroundDraws
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.run.engine.lane import Progress, Stretch


def gather(job: Job, lanes: list[Progress]) -> Posterior:
    chains, method = job.options.num_chains, job.options.method
    results = [lane.result() for lane in lanes]
    components = tuple(
        join_draws([result.draws for result in results[first : first + chains]])
        for first in range(0, len(results), chains)
    )

    def table(values: list[Any]) -> np.ndarray:
        stacked = np.stack(values)
        return stacked.reshape(len(components), chains, *stacked.shape[1:]).swapaxes(0, 1)

    tallies = [result.tally for result in results]
    stats = SamplerStats(
        move_names=method.move_names,
        proposed=table([tally.moves[0] for tally in tallies]),
        accepted=table([tally.moves[1] for tally in tallies]),
        acceptance=table([result.acceptance for result in results]),
        swap_rates=table([tally.swap_rates / tally.sweeps for tally in tallies]),
        round_trips=table([tally.round_trips for tally in tallies]),
        heats=table([heats(lane.chain.ladder, np) for lane in lanes]),
        warmup=table([job.options.num_warmup + lane.warmup.extra for lane in lanes]),
    )
    by_lane = list(map(_parameters, lanes, results))
    parameters = [
        jax.tree.map(lambda *parts: np.concatenate(parts), *by_lane[first : first + chains])
        for first in range(0, len(lanes), chains)
    ]
    backgrounds = tuple(_backgrounds(job, components, parameters))
    index = np.arange(len(components[0].sigma))
    return Posterior(
        function=FittedFunction(job.inputs, method.response, components, backgrounds, index),
        noise=_noise(job, parameters[0], len(index)),
        response=job.response,
        codes=job.codes,
        Y=job.Y,
        num_chains=chains,
        stats=stats,
        settings=Settings(*(getattr(job.options, name) for name in Settings._fields)),
    )


def _parameters(lane: Progress, result: Stretch) -> Named:
    """The residual's, by draw. A kernel that the draws do not keep was held."""
    held = {name: value for name, value in lane.chain.latent.items() if name.startswith("kernel_")}
    count = len(result.acceptance)
    return jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), held) | result.parameters


def _backgrounds(
    job: Job, components: tuple[Draw, ...], parameters: list[Named]
) -> Iterator[BackgroundDraws | None]:
    """For each component; None where no draw has one."""
    options, problems = job.options, functools.cache(lambda: job.problems(screened=False)[1])
    process, (counted, places) = options.method.residual.background, job.rows.counted(len(job.Y))
    places = np.argsort(row_order(len(counted)))[places]
    for c, (ridges, own) in enumerate(zip(components, parameters, strict=True)):
        if not (process and (kernels := Kernel.from_named(own)).variances.any()):
            yield None
            continue
        problem = problems()[c]
        roots, targets = (
            np.broadcast_to(own.get(name, usual), (len(ridges.tau), len(problem.y)))
            for name, usual in (("row_roots", problem.root), ("row_targets", problem.target))
        )
        seeds = options.num_chains, options.seed, c
        yield BackgroundDraws(process, problem, places, ridges, kernels, roots, targets, *seeds)


def _noise(job: Job, parameters: Named, count: int) -> NoiseDraws:
    kind, weights, squares = job.options.method.residual.noise, job.precisions()[0], np.zeros(count)
    for start in range(0, len(weights), 1024):
        rows = slice(start, start + 1024)
        scales = kind.scales(parameters, job.inputs.design(job.codes[rows]))
        squares += np.sum(scales**2 / weights[rows], axis=1)
    return NoiseDraws(kind, parameters, job.rows, weights**-0.5, np.sqrt(squares / len(weights)))
