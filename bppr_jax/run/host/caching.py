"""The user's cache folder, which holds compiled functions and the work of interrupted fits."""

import atexit
import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from bppr_jax.run.host.atomic import check_writable

LIMIT_VARIABLE, DEFAULT_MEGABYTES = "BPPR_JAX_CACHE_MB", 500
JAX_MIN_COMPILE_TIME = 1.0  # its default, in seconds


def cache_folder(name: str) -> Path | None:
    """Return a writable folder within the cache, or None, as under a read-only home."""
    try:
        folder = _cache_home() / "bppr_jax" / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        check_writable(folder / "probe")
    except (OSError, RuntimeError):
        return None
    return folder


def code_folder(name: str) -> Path | None:
    """Return a folder for machine code, or None if that is switched off or others could write."""
    folder = cache_folder(name) if size_limit() else None
    return folder if folder and is_private(folder.stat()) else None


def size_limit() -> float:
    """Return the most bytes that each folder of machine code may hold."""
    given = os.environ.get(LIMIT_VARIABLE, "").strip() or str(DEFAULT_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d*)?", given):
        raise ValueError(f"{LIMIT_VARIABLE} must be a number of megabytes, or 0, not {given!r}.")
    return 1e6 * float(given)


def is_private(status: os.stat_result) -> bool:
    """Return whether a file or a folder is this user's, and nobody else may write to it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def evict(folder: Path, limit: float) -> None:
    """Delete the entries that were used longest ago, until the rest take at most `limit` bytes."""
    entries = []
    for path in folder.glob("*"):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def use_compilation_cache() -> None:
    """Keep all of JAX's compiled functions on disk. Those that fit and predict are kept anyway.

    It sets JAX's `jax_compilation_cache_dir` for this process, unless that is already set.
    """
    if jax.config.jax_compilation_cache_dir is not None:
        return
    folder = code_folder("compiled")
    if folder is None or not _closed_to_others(folder):
        return
    # JAX's own limit needs the filelock package, so the folder is trimmed here and at the end.
    evict(folder, size_limit())
    atexit.register(evict, folder, size_limit())
    jax.config.update("jax_compilation_cache_dir", str(folder))
    is_chosen = jax.config.jax_persistent_cache_min_compile_time_secs != JAX_MIN_COMPILE_TIME
    if not is_chosen and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    _reset_jax_cache()


@contextlib.contextmanager
def without_jax_cache() -> Iterator[None]:
    """Bypass JAX's own cache on this thread, if the installed JAX has a way to."""
    with contextlib.ExitStack() as stack:
        if jax.config.jax_compilation_cache_dir is not None:
            with contextlib.suppress(ImportError, AttributeError, TypeError):
                # The public setting holds for the whole process, where other threads compile too.
                from jax._src.config import enable_compilation_cache

                stack.callback(_reset_jax_cache)
                stack.enter_context(enable_compilation_cache(False))
                _reset_jax_cache()
        yield


def _reset_jax_cache() -> None:
    """Make JAX read its cache's settings again, which it may do only at its first compilation."""
    with contextlib.suppress(ImportError, AttributeError):
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()


def _closed_to_others(folder: Path) -> bool:
    """Delete any entry that others could have written, and keep them out from now on.

    JAX runs whatever it finds in its cache, and gives new entries the user's default permissions.
    """
    try:
        if folder.stat().st_mode & 0o77:
            for path in folder.iterdir():
                if not is_private(path.stat()):
                    path.unlink()
            folder.chmod(0o700)
    except OSError:
        return False
    return True


def _cache_home() -> Path:
    """Return the folder in which this system keeps the user's caches."""
    chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    if chosen and Path(chosen).is_absolute():
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
