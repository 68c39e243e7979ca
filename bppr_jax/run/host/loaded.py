"""The compiled functions that this process keeps in memory.

Each takes up to a few thousand of the memory mappings that Linux allows a process, and XLA aborts
once it is refused one. So the least recently used are dropped when mappings run short.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

# At most MOST functions are kept, and LEAST are kept however few mappings remain.
MOST, LEAST = 1024, 8
# The share of the allowed mappings beyond which a process is crowded.
CROWDED = 0.7

_programs: dict[Any, Any] = {}  # in the order of their last use
_guard = threading.Lock()
_locks: dict[Any, threading.Lock] = {}


def held(make: Callable[..., Any]) -> Callable[..., Any]:
    """Cache the compiled function that `make` returns. Threads that need the same one wait."""

    @functools.wraps(make)
    def find(*arguments: Any) -> Any:
        key = make, arguments
        with _locks.setdefault(key, threading.Lock()):
            program = _programs.get(key)
            if program is None:
                _make_room()
                program = make(*arguments)
            with _guard:
                _programs.pop(key, None)
                _programs[key] = program
            return program

    return find


def forget() -> None:
    """Drop every compiled function."""
    with _guard:
        _programs.clear()


def crowded() -> bool:
    """Return whether this process has used most of the memory mappings that it is allowed."""
    with contextlib.suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED * allowed
    return False


def _make_room() -> None:
    """Drop the least recently used functions, while there are too many or mappings are short."""
    with _guard:
        while len(_programs) >= MOST or (len(_programs) > LEAST and crowded()):
            del _programs[next(iter(_programs))]
