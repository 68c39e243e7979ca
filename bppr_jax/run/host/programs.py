"""Compiled programs, kept on disk so that a later process neither traces nor compiles them.

An entry is machine code. So its name is a digest of all that it could depend on, and it is read
only if it is whole and nobody but this user could have written it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from bppr_jax.run.host.atomic import write_atomically
from bppr_jax.run.host.caching import cache_folder
from bppr_jax.run.host.loaded import held
from bppr_jax.run.host.options import WIDE_VECTORS, compile_options

LIMIT_VARIABLE, USUAL_MEGABYTES = "BPPR_JAX_CACHE_MB", 500
_DIGEST_SIZE = 32

_thread = threading.local()


def _note_miss(event: str, **_: Any) -> None:
    """A program that came from JAX's own cache would be stored without its machine code."""
    if event == "/jax/compilation_cache/cache_misses":
        _thread.compiled = True


jax.monitoring.register_event_listener(_note_miss)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


# Read on import, since an upgrade may change the files under a process that is running.
_SOURCE = b"".join(
    _digest(path.read_bytes()) for path in sorted(Path(__file__).parents[2].rglob("*.py"))
)


def signature(arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    leaves, tree = jax.tree.flatten(arguments)
    arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
    return tree, tuple((array.shape, array.dtype) for array in arrays)


def placeholders(tree: Any, leaves: tuple[Any, ...]) -> Any:
    """Abstract arguments of a `signature`."""
    return jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


def stored(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` through the store, for calls from the host. The first arguments may be `static`."""

    @held
    def program(fixed: tuple[Any, ...], device: jax.Device, shapes: Any) -> Compiled:
        def build() -> Compiled:
            lowered = jax.jit(functools.partial(function, *fixed)).lower(*placeholders(*shapes))
            return lowered.compile(compile_options(device, WIDE_VECTORS))

        return load_or_compile((function.__module__, function, fixed, shapes), device, build)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        chosen = jax.config.jax_default_device
        device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
        found = program(arguments[:static], device, signature(arguments[static:]))
        return found(*arguments[static:])

    return call


def load_or_compile(name: Any, device: jax.Device, build: Callable[[], Compiled]) -> Compiled:
    """`name`'s repr, less any addresses, must tell this program from all our others."""
    limit = _limit()
    folder = cache_folder("programs") if limit and _SOURCE and jax.process_count() == 1 else None
    if folder is None or not _private(folder.stat()):
        return build()
    described = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((name, _circumstances(device))))
    path = folder / _digest(_SOURCE + described.encode()).hex()
    # Whatever is wrong with an entry, or with the disk, the program can still be compiled.
    with contextlib.suppress(Exception):
        return _read(path, device)
    _thread.compiled = jax.config.jax_compilation_cache_dir is None
    program = build()
    if not _thread.compiled:
        return program
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        with contextlib.suppress(FileNotFoundError):
            path.unlink()  # a damaged entry, whose permissions the new one must not inherit
        write_atomically(path, _digest(content) + content)
        path.chmod(0o600)
        _evict(folder, limit)
    return program


def _limit() -> float:
    """In bytes."""
    given = os.environ.get(LIMIT_VARIABLE, "").strip() or str(USUAL_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d*)?", given):
        raise ValueError(f"{LIMIT_VARIABLE} must be a number of megabytes, or 0, not {given!r}.")
    return 1e6 * float(given)


def _private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def _read(path: Path, device: jax.Device) -> Compiled:
    with path.open("rb") as stream:
        status, check, content = os.fstat(stream.fileno()), stream.read(_DIGEST_SIZE), stream.read()
    if not _private(status) or _digest(content) != check:
        raise ValueError(f"{path} cannot be trusted.")
    _load_libraries(device)
    code, inputs, outputs = pickle.loads(content)
    program = serialize_executable.deserialize_and_load(
        code, inputs, outputs, device.client, [device]
    )
    os.utime(path)
    return program


@functools.cache
def _load_libraries(device: jax.Device) -> None:
    """JAX finds LAPACK when it first lowers a call to it. A program that ran before would crash."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _evict(folder: Path, limit: float) -> None:
    """Keep the entries that were used last."""
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        limit -= size
        if limit < 0:
            path.unlink(missing_ok=True)


def _circumstances(device: jax.Device) -> tuple[Any, ...]:
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not re.search("cache|default_device|log|num_cpu", name)
    )
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    machine = device.id, device.device_kind, device.client.platform_version, _processor()
    return settings, versions, machine, os.environ.get("XLA_FLAGS")


@functools.cache
def _processor() -> str:
    """Its model and features. Where the system does not list them, the machine's name."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        if found := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return platform.machine() + "".join(found)
    return platform.machine() + platform.node()
