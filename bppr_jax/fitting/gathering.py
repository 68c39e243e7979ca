"""From a job's finished lanes to its posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.mcmc.tempering import heats
from bppr_jax.model.draw import Draw, join_draws
from bppr_jax.model.problem import padded_rows
from bppr_jax.model.residuals import Background, ScaledBackground
from bppr_jax.posterior.background import BackgroundDraws, Conditioning
from bppr_jax.posterior.draws import Posterior, SamplerStats
from bppr_jax.posterior.noise import fitted_noise
from bppr_jax.spec.job import Job

if TYPE_CHECKING:
    from bppr_jax.engine.lane import Progress


def gather(job: Job, lanes: list["Progress"]) -> Posterior:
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
        warmup=table([job.options.num_warmup + lane.extra_warmup for lane in lanes]),
    )
    parameters = np.concatenate([result.noise for result in results[:chains]])
    roots = None
    if isinstance(method.residual, ScaledBackground):
        parameters, roots = np.split(parameters, [-padded_rows(len(job.Y))], axis=1)
    weights, design = job.precisions()[0], job.inputs.design(job.codes)
    return Posterior(
        inputs=job.inputs,
        response=job.response,
        transform=method.response,
        codes=job.codes,
        Y=job.Y,
        components=components,
        backgrounds=_backgrounds(job, lanes, components, roots),
        noise=fitted_noise(method.residual.law, parameters, job.rows, weights, design),
        num_chains=chains,
        stats=stats,
    )


def _backgrounds(
    job: Job, lanes: list["Progress"], components: tuple[Draw, ...], roots: np.ndarray | None
) -> tuple[BackgroundDraws | None, ...]:
    """For each component; None where no chain kept one."""
    residual, chains = job.options.method.residual, job.options.num_chains
    if not isinstance(residual, Background) or not any(
        residual.kernel(lane.chain.latent).variances.any() for lane in lanes
    ):
        return (None,) * len(components)
    kernels = [residual.kernel(lane.chain.latent) for lane in lanes]
    found = []
    for c, (problem, ridges) in enumerate(zip(job.problems()[1], components, strict=True)):
        own = kernels[c * chains : (c + 1) * chains]
        source = Conditioning(residual, problem, own, ridges, job.options.seed, c, roots)
        kept = source.kept.any()
        found.append(BackgroundDraws(source, np.arange(len(ridges.sigma))) if kept else None)
    return tuple(found)
