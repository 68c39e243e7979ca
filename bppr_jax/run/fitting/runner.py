"""Runs the chains of several jobs together, and keeps their work if the run is cut short.

A job is the checked data and options of one fit, and a `Run` is a job with the progress of its
chains. A task is what one chain has to do. Progress is counted in sweeps, each a series of
proposals and a Gibbs step, and a chunk is the sweeps in one call of the compiled sampler. A chain's
tail is the draws of a last chunk that it needed only in part.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax.experimental import multihost_utils

from bppr_jax.config.job import Job
from bppr_jax.posterior.convergence.agreement import assess
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.engine import devices
from bppr_jax.run.engine.progress_bar import Display, show_progress
from bppr_jax.run.engine.run import run_chains
from bppr_jax.run.engine.tasks import Progress, Task
from bppr_jax.run.fitting.gathering import gather
from bppr_jax.run.fitting.scales import learn_scales
from bppr_jax.run.host.atomic import PathLike, check_writable
from bppr_jax.storage import interrupted
from bppr_jax.storage.checkpoint import Checkpoint
from bppr_jax.storage.models import Run

CHAIN_METHODS = ("parallel", "vectorized")
# Chains that have not settled go on until their sampling is this many times as long.
GROWTH = 1.5
KEPT_IN_MEMORY = (
    "The work so far is kept in memory: the same call in this process picks up from there. "
    "Pass checkpoint= to keep it on disk."
)


class CompletedRun(NamedTuple):
    """A job with its finished chains, and their pooled draws."""

    job: Job
    chains: list[Progress]
    posterior: Posterior


def complete_runs(
    jobs: Sequence[Job],
    starts: Sequence[list[Progress]] | None = None,
    *,
    origin: object = None,
    checkpoint: PathLike | None = None,
    chain_method: str | None = None,
    progress_bar: bool = True,
) -> list[CompletedRun]:
    """Run the jobs' chains to their end.

    They go on from whichever is furthest along: `starts`, the checkpoint, or the same call that
    was interrupted earlier. `origin` identifies the fit, if any, that the starts come from.
    """
    if chain_method is not None and chain_method not in CHAIN_METHODS:
        raise ValueError(
            f'chain_method must be "parallel", "vectorized" or None, not {chain_method!r}.'
        )
    file = None if checkpoint is None else Checkpoint(checkpoint)
    with devices.using_device(None, count_chains(jobs)), show_progress(progress_bar) as display:
        return _complete(jobs, starts, origin, file, chain_method, display)


def count_chains(jobs: Sequence[Job]) -> int:
    """Return the number of chains over all the jobs and their components."""
    return sum(job.options.num_chains * len(job.response.loadings) for job in jobs)


def _complete(
    jobs: Sequence[Job],
    starts: Sequence[list[Progress]] | None,
    origin: object,
    file: Checkpoint | None,
    chain_method: str | None,
    display: Display,
) -> list[CompletedRun]:
    """Do the work of `complete_runs`, on the default device."""
    from_file = file.read(jobs) if file else None
    if file:
        _check_hosts_agree(_count_sweeps(from_file or []))
        if from_file and all(run.finished for run in from_file):
            return [CompletedRun(*run, gather(*run)) for run in from_file]
        check_writable(file.path)
    from_starts = list(map(Run, jobs, starts)) if starts else None
    earlier = [runs for runs in (interrupted.take(origin, jobs), from_file, from_starts) if runs]
    runs = max(earlier, key=_count_sweeps) if earlier else [Run(job, []) for job in jobs]

    mesh = devices.chain_mesh()
    if chain_method is None:
        chain_method = "parallel" if devices.on_cpu(mesh) else "vectorized"
    work = _Work()
    for position, (job, chains) in enumerate(runs):
        display.show_preparation(position, len(runs))
        work.add(job if earlier else learn_scales(job), chains, chain_method == "vectorized")
    try:
        display.begin(f"sampling on {devices.describe(mesh)}")
        _run_to_end(work, file, display)
    except KeyboardInterrupt as error:
        error.add_note(_keep_interrupted(work, file, origin))
        raise
    except (Exception, SystemExit):
        # A run that failed at once leaves no file, since that would refuse the corrected call.
        if file and _count_sweeps(work.snapshot()) > _count_sweeps(runs):
            file.save(work.snapshot())
        raise
    runs = work.snapshot()
    if file:
        # No host may return, and perhaps read the checkpoint, before all have written it.
        _check_hosts_agree(_count_sweeps(runs))
    return [
        CompletedRun(*run, work.settled.get(index) or gather(*run))
        for index, run in enumerate(runs)
    ]


class _Work:
    """The chains of several jobs, in the flat lists that the engine reads and updates."""

    def __init__(self) -> None:
        self.jobs: list[Job] = []
        self.tasks: list[Task] = []
        self.progress: list[Progress] = []
        # By job: the posteriors that were found to have settled, which need no second assessment.
        self.settled: dict[int, Posterior] = {}
        self._chains_of_job: list[range] = []

    def add(self, job: Job, progress: list[Progress], vectorized: bool) -> None:
        """Add a job's chains. They start afresh if `progress` is empty."""
        tasks = job.tasks(vectorized=vectorized)
        self.jobs.append(job)
        self._chains_of_job.append(range(len(self.tasks), len(self.tasks) + len(tasks)))
        self.tasks += tasks
        self.progress += progress or map(job.start, tasks)

    def snapshot(self) -> list[Run]:
        """Return each job with the present progress of its chains."""
        by_job = (self.progress[chains.start : chains.stop] for chains in self._chains_of_job)
        return list(map(Run, self.jobs, by_job))

    def extend_unsettled_jobs(self) -> bool:
        """Lengthen the jobs that may go on and whose chains have not settled, if there are any.

        The others keep the length that they have.
        """
        runs = self.snapshot()
        undecided = [index for index, run in enumerate(runs) if run.job.options.may_sample_longer]
        agreements = assess([gather(*runs[index]) for index in undecided])
        for index, agreement in zip(undecided, agreements, strict=True):
            options = self.jobs[index].options
            if agreement.has_settled:
                options = replace(options, max_samples=options.num_samples)
                self.settled[index] = agreement.posterior
            else:
                length = min(math.ceil(GROWTH * options.num_samples), options.max_samples)
                options = replace(options, num_samples=length)
                self._extend_chains(self._chains_of_job[index], length // options.thinning)
            self.jobs[index] = replace(self.jobs[index], options=options)
        return not all(agreement.has_settled for agreement in agreements)

    def _extend_chains(self, chains: range, num_draws: int) -> None:
        """Plan more draws for these chains, which then repeat any chunk that they ended inside."""
        for index in chains:
            task = self.tasks[index]
            self.tasks[index] = task._replace(plan=task.plan._replace(num_draws=num_draws))
            self.progress[index] = self.progress[index]._replace(tail=None)


def _run_to_end(work: _Work, file: Checkpoint | None, display: Display) -> None:
    """Run all the chains, while showing their progress and saving the checkpoint."""
    saved_sweeps = _count_sweeps(work.snapshot())

    def report() -> None:
        nonlocal saved_sweeps
        display.show_chains(work.tasks, work.progress)
        # Every process saves at the end. Until then, one is enough for a fit that they share.
        if file and file.is_due and devices.leads_fit():
            runs = work.snapshot()
            is_unfinished = not all(run.finished for run in runs)
            if is_unfinished and _count_sweeps(runs) > saved_sweeps and file.save(runs):
                saved_sweeps = _count_sweeps(runs)

    run_chains(work.tasks, work.progress, report)
    while work.extend_unsettled_jobs():
        display.begin("sampling further, since the chains do not agree yet")
        run_chains(work.tasks, work.progress, report)
    if file:
        file.save(work.snapshot())


def _keep_interrupted(work: _Work, file: Checkpoint | None, origin: object) -> str:
    """Put interrupted work somewhere safe, and return a message that says where."""
    runs = work.snapshot()
    # Hosts stop at different chunks, so only a file gives them one point to go on from.
    is_single_host = not devices.is_shared_fit()
    # Memory comes first, in case the save fails or is interrupted in its turn.
    if is_single_host:
        interrupted.keep(origin, runs)
    if file and file.save(runs):
        interrupted.take(origin, work.jobs)
        return f"The work so far is saved in {file.path}. The same call picks up from there."
    if is_single_host:
        return KEPT_IN_MEMORY
    return "On several hosts, only checkpoint= keeps the work of an interrupted fit."


def _count_sweeps(runs: Sequence[Run]) -> int:
    """Return the sweeps of all the chains, with one more for a tail, so that every chunk counts."""
    return sum(chain.sweep + (chain.tail is not None) for _, chains in runs for chain in chains)


def _check_hosts_agree(sweeps: int) -> None:
    """Wait for every host, and check their progress. Hosts that differ would wait for ever."""
    if devices.is_shared_fit():
        # The count goes as two 32-bit numbers, since JAX may not have 64 bits enabled here.
        counts = multihost_utils.process_allgather(np.array(divmod(sweeps, 2**31), np.int32))
        if np.any(counts != counts[0]):
            raise ValueError(
                "The hosts read different checkpoints. Give a path on a disk that they all share."
            )
