"""Saving and loading jobs with their chains.

A job is the checked data and the complete options of one fit. A record is its stored form.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.run.engine.tasks import Progress
from bppr_jax.run.host.atomic import PathLike, as_path, write_atomically
from bppr_jax.storage import netcdf
from bppr_jax.storage.chains import count_draws, pack_chains, unpack_chains
from bppr_jax.storage.jobs import pack_job, unpack_job


class Run(NamedTuple):
    """A job, and how far each of its chains has come."""

    job: Job
    chains: list[Progress]

    @property
    def finished(self) -> bool:
        """Return whether every chain has all the draws that the job asks for."""
        wanted = self.job.options.max_samples // self.job.options.thinning
        return all(count_draws(chain) == wanted for chain in self.chains)


class FinishedFit(NamedTuple):
    """What a model's file holds."""

    job: Job
    chains: list[Progress]
    # (component, draws): those by which it predicts. A checkpoint, or an earlier file, has none.
    weights: np.ndarray | None


def write_runs(path: Path, runs: Sequence[Run]) -> None:
    """Write the runs to a file. It is replaced whole, so several processes may write at once."""
    write_atomically(path, netcdf.to_bytes(map(_pack, runs)))


def read_runs(path: Path) -> list[Run]:
    """Return the jobs in a file, each with its chains, whether or not they have finished."""
    records = netcdf.read_records(path)
    with _reported_as_damage(path):
        return list(map(_unpack, records))


def save_fit(path: PathLike, fit: FinishedFit) -> None:
    """Write a finished fit."""
    write_atomically(as_path(path), netcdf.to_bytes([_pack_finished(fit)]))


def save_batch(path: PathLike, fits: Sequence[tuple[str | None, FinishedFit]]) -> None:
    """Write the finished fits of a batch, each with the name of its data set, if it has one."""

    def pack(name: str | None, fit: FinishedFit) -> netcdf.Record:
        record = _pack_finished(fit)
        record.attributes["dataset"] = name
        return record

    write_atomically(as_path(path), netcdf.to_bytes(itertools.starmap(pack, fits)))


def load_saved(path: PathLike) -> FinishedFit | list[tuple[str | None, FinishedFit]]:
    """Return what `save_fit` or `save_batch` was given, or the fit of a finished checkpoint."""
    records = netcdf.read_records(as_path(path))
    with _reported_as_damage(as_path(path)):
        runs = list(map(_unpack, records))
    is_batch = bool(records) and all("dataset" in record.attributes for record in records)
    if len(runs) != 1 and not is_batch:
        raise ValueError(
            f"{path} is the checkpoint of a batch of {len(runs)} data sets, not one model. Repeat "
            "the call to fit_batch that wrote it, and save the batch that it returns."
        )
    if not all(run.finished for run in runs):
        raise ValueError(
            f"{path} is the checkpoint of an unfinished fit. Repeat the call or the command that "
            "wrote it, which will pick up from there."
        )
    with _reported_as_damage(as_path(path)):
        fits = [
            (record.attributes.get("dataset"), FinishedFit(*run, _unpack_weights(run.job, record)))
            for run, record in zip(runs, records, strict=True)
        ]
    return fits if is_batch else fits[0][1]


def _pack_finished(fit: FinishedFit) -> netcdf.Record:
    record = _pack(Run(fit.job, fit.chains))
    if fit.weights is not None:
        record.attributes["prediction"] = [
            {"draws": np.flatnonzero(row).tolist(), "weights": row[row > 0].tolist()}
            for row in fit.weights
        ]
    return record


@contextmanager
def _reported_as_damage(path: Path) -> Iterator[None]:
    """Turn an error in unpacking a file's contents into one that says the file is damaged."""
    try:
        yield
    except (LookupError, TypeError, ValueError) as error:
        raise netcdf.damaged(path, repr(error)) from error


def _unpack_weights(job: Job, record: netcdf.Record) -> np.ndarray | None:
    """Return the weights (component, draws) that prediction gives the draws, if any are stored."""
    if "prediction" not in record.attributes:
        return None
    total = job.options.num_chains * (job.options.num_samples // job.options.thinning)
    weights = np.zeros((len(job.response.loadings), total))
    for row, stored in zip(weights, record.attributes["prediction"], strict=True):
        row[stored["draws"]] = stored["weights"]
    if not (weights.min() >= 0 and np.allclose(weights.sum(axis=1), 1)):
        raise ValueError("the draws' weights do not add up to 1")
    return weights


def _pack(run: Run) -> netcdf.Record:
    attributes, arrays = pack_job(run.job)
    return netcdf.Record(attributes, arrays | pack_chains(run.job, run.chains))


def _unpack(record: netcdf.Record) -> Run:
    job = unpack_job(record)
    return Run(job, unpack_chains(job, record.arrays))
