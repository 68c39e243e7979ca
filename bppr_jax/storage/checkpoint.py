"""A checkpoint: a file that keeps the work of a fit while it samples.

A job is the data and options of one fit, and a `Run` is a job with the progress of its chains.
"""

import time
import warnings
from collections.abc import Sequence

from bppr_jax.config.job import Job
from bppr_jax.run.host.atomic import PathLike, as_path
from bppr_jax.storage.matching import continued, differences
from bppr_jax.storage.models import Run, read_runs, write_runs
from bppr_jax.storage.netcdf import FormatError

MIN_SECONDS = 2.0
# The wait after a save is this many times its duration, so saving takes under 3% of a run.
WAIT_RATIO = 35


class Checkpoint:
    """Reads earlier work from a file, saves to it, and says when the next save is due."""

    def __init__(self, path: PathLike) -> None:
        # Absolute, in case the working folder changes during the run.
        self.path = as_path(path, "checkpoint").absolute()
        self._next_save_time = time.monotonic() + MIN_SECONDS
        self._last_save_failed = False

    def read(self, jobs: Sequence[Job]) -> list[Run] | None:
        """Return the file's work on these jobs, or None if the file is missing or empty."""
        if not self.path.is_file() or not self.path.stat().st_size:
            return None
        remedy = "It was left as it is: choose another checkpoint, or delete it to start again."
        try:
            stored = read_runs(self.path)
        except FormatError as error:
            raise FormatError(f"Cannot use the checkpoint. {error}\n{remedy}") from None
        if reasons := differences(stored, jobs):
            raise ValueError(
                f"The checkpoint {self.path} belongs to another fit: {'; '.join(reasons)}. {remedy}"
            )
        return continued(stored, jobs)

    @property
    def is_due(self) -> bool:
        """Return whether enough time has passed since the last save."""
        return time.monotonic() >= self._next_save_time

    def save(self, runs: Sequence[Run]) -> bool:
        """Save the runs, and return whether that worked.

        A failure only warns, since a full disk must not end a run whose work is safe in memory.
        """
        start = time.monotonic()
        try:
            write_runs(self.path, runs)
            self._last_save_failed = False
        except OSError as error:
            if not self._last_save_failed:
                warnings.warn(f"The checkpoint was not saved. {error}", stacklevel=2)
            self._last_save_failed = True
        end = time.monotonic()
        self._next_save_time = end + max(MIN_SECONDS, WAIT_RATIO * (end - start))
        return not self._last_save_failed
