"""The user's cache folder, which holds compiled programs and the work of interrupted fits."""

import os
import sys
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from bppr_jax.run.host.atomic import check_writable

JAX_MIN_COMPILE_TIME = 1.0  # its default, in seconds


def cache_folder(name: str) -> Path | None:
    """A writable folder within the cache, or None, as under a read-only home."""
    try:
        folder = _cache_home() / "bppr_jax" / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        check_writable(folder / "probe")
    except (OSError, RuntimeError):
        return None
    return folder


def use_compilation_cache() -> None:
    """Keep all of JAX's programs on disk. Those that fit and predict are kept without it.

    It sets JAX's `jax_compilation_cache_dir` for this process, unless that is already set.
    """
    if jax.config.jax_compilation_cache_dir is not None:
        return
    if folder := cache_folder("compiled"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        chosen = jax.config.jax_persistent_cache_min_compile_time_secs != JAX_MIN_COMPILE_TIME
        if not chosen and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        # JAX decides at its first compilation whether there is a cache.
        compilation_cache.reset_cache()


def _cache_home() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    if chosen and Path(chosen).is_absolute():
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
