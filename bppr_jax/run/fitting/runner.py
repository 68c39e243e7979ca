"""Runs jobs on the engine as one batch of lanes, and keeps the work if the run is cut short."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from jax.experimental import multihost_utils

from bppr_jax.config.job import Job
from bppr_jax.posterior.diagnostics import have_settled
from bppr_jax.run.engine import devices
from bppr_jax.run.engine.lane import Progress, Task
from bppr_jax.run.engine.progress_bar import show_progress
from bppr_jax.run.engine.run import run_lanes
from bppr_jax.run.fitting.gathering import gather
from bppr_jax.run.fitting.scales import learn_scales
from bppr_jax.run.host.atomic import PathLike, check_writable
from bppr_jax.storage import interrupted
from bppr_jax.storage.checkpoint import Checkpoint
from bppr_jax.storage.models import Run

CHAIN_METHODS = ("parallel", "vectorized")
KEPT_IN_MEMORY = (
    "The work so far is kept in memory: the same call in this process picks up from there. "
    "Pass checkpoint= to keep it on disk."
)


def complete_runs(
    jobs: Sequence[Job],
    starts: Sequence[list[Progress]] | None = None,
    *,
    origin: object = None,
    checkpoint: PathLike | None = None,
    chain_method: str | None = None,
    progress_bar: bool = True,
) -> list[Run]:
    """Finish the jobs, from the furthest of `starts`, the checkpoint and an interrupted call.

    `origin` is the fit, if any, that the starts come from.
    """
    if chain_method is not None and chain_method not in CHAIN_METHODS:
        raise ValueError(
            f'chain_method must be "parallel", "vectorized" or None, not {chain_method!r}.'
        )
    file = None if checkpoint is None else Checkpoint(checkpoint)
    stored = file.read(jobs) if file else None
    if file:
        _check_hosts_agree(_count_sweeps(stored or []))
        if stored and all(run.finished for run in stored):
            return stored
        check_writable(file.path)
    given = list(map(Run, jobs, starts)) if starts else None
    earlier = [runs for runs in (interrupted.take(origin, jobs), stored, given) if runs]
    runs = max(earlier, key=_count_sweeps, default=[])

    runs = runs or [Run(learn_scales(job), []) for job in jobs]

    if chain_method is None:
        chain_method = "parallel" if devices.on_cpu(devices.lane_mesh()) else "vectorized"
    batch = _Batch(runs, vectorized=chain_method == "vectorized")
    try:
        _advance(batch, file, progress_bar)
    except KeyboardInterrupt as error:
        error.add_note(_keep_work(batch, file, origin))
        raise
    except (Exception, SystemExit):
        # A run that failed at once leaves no file, which would refuse the corrected call.
        if file and _count_sweeps(batch.snapshot()) > _count_sweeps(runs):
            file.save(batch.snapshot())
        raise
    runs = batch.snapshot()
    if file:
        # No host may return, and perhaps read the checkpoint, before all have written it.
        _check_hosts_agree(_count_sweeps(runs))
    return runs


class _Batch:
    """The lanes of several runs in the one list that the engine updates."""

    def __init__(self, runs: Sequence[Run], vectorized: bool) -> None:
        self.jobs = [run.job for run in runs]
        self.tasks: list[Task] = []
        self.progress: list[Progress] = []
        counts = []
        for job, lanes in runs:
            tasks = job.tasks(vectorized=vectorized)
            self.tasks += tasks
            self.progress += lanes or map(job.start, tasks)
            counts.append(len(tasks))
        self._bounds = list(pairwise(accumulate(counts, initial=0)))

    def snapshot(self) -> list[Run]:
        return list(map(Run, self.jobs, (self.progress[a:b] for a, b in self._bounds)))

    def prolong(self) -> bool:
        """End the jobs that may stop early and have settled. Say if any other goes on."""
        runs = self.snapshot()
        hasty = [p for p, (job, _) in enumerate(runs) if job.options.may_go_on]
        settled = have_settled([gather(*runs[position]) for position in hasty])
        for position, done in zip(hasty, settled, strict=True):
            job = self.jobs[position]
            length = job.options.num_samples if done else job.options.max_samples
            options = replace(job.options, num_samples=length, max_samples=length)
            for i in () if done else range(*self._bounds[position]):
                plan = self.tasks[i].plan._replace(num_draws=length // options.thinning)
                self.tasks[i] = self.tasks[i]._replace(plan=plan)
                self.progress[i] = self.progress[i]._replace(tail=None)
            self.jobs[position] = replace(job, options=options)
        return not all(settled)


def _advance(batch: _Batch, file: Checkpoint | None, progress_bar: bool) -> None:
    saved = _count_sweeps(batch.snapshot())
    with show_progress(batch.tasks, batch.progress, progress_bar) as update:

        def report() -> None:
            nonlocal saved
            update()
            # Every process saves at the end. Until then, one is enough for a fit that they share.
            if file and file.due and devices.leads_fit():
                runs = batch.snapshot()
                unfinished = not all(run.finished for run in runs)
                if unfinished and _count_sweeps(runs) > saved and file.save(runs):
                    saved = _count_sweeps(runs)

        run_lanes(batch.tasks, batch.progress, report)
        if batch.prolong():
            run_lanes(batch.tasks, batch.progress, report)
    if file:
        file.save(batch.snapshot())


def _keep_work(batch: _Batch, file: Checkpoint | None, origin: object) -> str:
    """Put an interrupted batch somewhere safe, and say where."""
    runs = batch.snapshot()
    # Hosts stop at different chunks, so only a file gives them one point to go on from.
    alone = not devices.shared_fit()
    # Memory comes first, in case the save fails or is interrupted in its turn.
    if alone:
        interrupted.keep(origin, runs)
    if file and file.save(runs):
        interrupted.take(origin, batch.jobs)
        return f"The work so far is saved in {file.path}. The same call picks up from there."
    if alone:
        return KEPT_IN_MEMORY
    return "On several hosts, only checkpoint= keeps the work of an interrupted fit."


def _count_sweeps(runs: Sequence[Run]) -> int:
    """A measure of progress that grows with every chunk, the last included."""
    return sum(lane.sweep + (lane.tail is not None) for run in runs for lane in run.lanes)


def _check_hosts_agree(sweeps: int) -> None:
    """Wait for every host. Hosts that set out from different points would wait for ever."""
    if devices.shared_fit():
        counts = multihost_utils.process_allgather(np.array(divmod(sweeps, 2**31), np.int32))
        if np.any(counts != counts[0]):
            raise ValueError(
                "The hosts read different checkpoints. Give a path on a disk that they all share."
            )
