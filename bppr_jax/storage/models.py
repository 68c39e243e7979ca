"""Saving and loading jobs with their lanes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bppr_jax.config.job import Job
from bppr_jax.run.engine.lane import Progress
from bppr_jax.run.host.atomic import PathLike, as_path, write_atomically
from bppr_jax.storage import netcdf
from bppr_jax.storage.jobs import pack_job, unpack_job
from bppr_jax.storage.lanes import count_draws, pack_lanes, unpack_lanes


class Run(NamedTuple):
    """A job, and how far each of its lanes has come."""

    job: Job
    lanes: list[Progress]

    @property
    def finished(self) -> bool:
        wanted = self.job.options.max_samples // self.job.options.thinning
        return all(count_draws(lane) == wanted for lane in self.lanes)


def write_runs(path: Path, runs: Sequence[Run]) -> None:
    """Several processes may write to one path at once: each replaces the file whole."""
    write_atomically(path, netcdf.to_bytes(map(_pack, runs)))


def read_runs(path: Path) -> list[Run]:
    records = netcdf.read_records(path)
    try:
        return list(map(_unpack, records))
    except (LookupError, TypeError, ValueError) as error:
        raise netcdf.damaged(path, repr(error)) from error


def save_fit(path: PathLike, job: Job, lanes: list[Progress]) -> None:
    write_runs(as_path(path), [Run(job, lanes)])


def load_fit(path: PathLike) -> Run:
    runs = read_runs(as_path(path))
    if len(runs) != 1:
        raise ValueError(
            f"{path} is the checkpoint of a batch of {len(runs)} data sets, not one model. Repeat "
            "the call to fit_batch that wrote it, and save each of the fits that it returns."
        )
    if not runs[0].finished:
        raise ValueError(
            f"{path} is the checkpoint of an unfinished fit. Repeat the call or the command that "
            "wrote it, which will pick up from there."
        )
    return runs[0]


def _pack(run: Run) -> netcdf.Record:
    attributes, arrays = pack_job(run.job)
    return netcdf.Record(attributes, arrays | pack_lanes(run.job, run.lanes))


def _unpack(record: netcdf.Record) -> Run:
    job = unpack_job(record)
    return Run(job, unpack_lanes(job, record.arrays))
