"""The compiled programs that this process holds.

Each takes up to a few thousand of the memory mappings that Linux allows a process, and XLA aborts
once it is refused one. So the programs that were used longest ago make way.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

# So many programs are held at most, and so many however few mappings are left.
MOST, LEAST = 1024, 8
# The share of the allowed mappings beyond which a process is crowded.
CROWDED = 0.7

_programs: dict[Any, Any] = {}  # in the order of their last use
_guard = threading.Lock()
_locks: dict[Any, threading.Lock] = {}


def held(make: Callable[..., Any]) -> Callable[..., Any]:
    """Remember the program for these arguments. Threads that need the same one wait for it."""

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
    with _guard:
        _programs.clear()


def crowded() -> bool:
    with contextlib.suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED * allowed
    return False


def _make_room() -> None:
    with _guard:
        while len(_programs) >= MOST or (len(_programs) > LEAST and crowded()):
            del _programs[next(iter(_programs))]
