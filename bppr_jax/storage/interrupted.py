"""The work of interrupted calls that had no checkpoint, kept in memory until they are repeated.

A job is the data and options of one fit, and a `Run` is a job with the progress of its chains.
"""

import threading
from collections.abc import Sequence

from bppr_jax.config.job import Job
from bppr_jax.storage.matching import continued, differences
from bppr_jax.storage.models import Run

MAX_KEPT = 4  # beyond this many calls, the oldest is forgotten

_kept: list[tuple[object, list[Run]]] = []
_lock = threading.Lock()


def keep(origin: object, runs: list[Run]) -> None:
    """Keep these runs. `origin` is the state that a resumed fit began from, or None."""
    with _lock:
        _kept.append((origin, runs))
        del _kept[:-MAX_KEPT]


def take(origin: object, jobs: Sequence[Job]) -> list[Run] | None:
    """Remove and return the latest kept runs that these jobs can go on from, if there are any."""
    with _lock:
        for position, (source, runs) in reversed(list(enumerate(_kept))):
            if source is origin and not differences(runs, jobs):
                del _kept[position]
                return continued(runs, jobs)
    return None
