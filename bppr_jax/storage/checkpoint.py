"""A file that keeps a run's work while it goes on."""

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
    def __init__(self, path: PathLike) -> None:
        # Absolute, in case the working folder changes during the run.
        self.path = as_path(path, "checkpoint").absolute()
        self._due = time.monotonic() + MIN_SECONDS
        self._failing = False

    def read(self, jobs: Sequence[Job]) -> list[Run] | None:
        """The work on these jobs that the file holds; None if there is no file, or an empty one."""
        if not self.path.is_file() or not self.path.stat().st_size:
            return None
        remedy = "It was left as it is: choose another checkpoint, or delete it to start again."
        try:
            stored = read_runs(self.path)
        except FormatError as error:
            raise FormatError(f"Cannot use the checkpoint. {error}\n{remedy}") from None
        if found := differences(stored, jobs):
            raise ValueError(
                f"The checkpoint {self.path} belongs to another fit: {'; '.join(found)}. {remedy}"
            )
        return continued(stored, jobs)

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, runs: Sequence[Run]) -> bool:
        """Whether it worked. A full disk must not end a run whose work is safe in memory."""
        start = time.monotonic()
        try:
            write_runs(self.path, runs)
            self._failing = False
        except OSError as error:
            if not self._failing:
                warnings.warn(f"The checkpoint was not saved. {error}", stacklevel=2)
            self._failing = True
        end = time.monotonic()
        self._due = end + max(MIN_SECONDS, WAIT_RATIO * (end - start))
        return not self._failing
