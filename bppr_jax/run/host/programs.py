"""Compiled functions, kept on disk so that a later process neither traces nor compiles them.

The store is a folder in the user's cache, with one file, or entry, for each compiled function.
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
from jax.stages import Compiled

from bppr_jax.run.host import caching
from bppr_jax.run.host.atomic import write_atomically
from bppr_jax.run.host.caching import LIMIT_VARIABLE as LIMIT_VARIABLE
from bppr_jax.run.host.loaded import held
from bppr_jax.run.host.options import WIDE_VECTORS, compile_options

try:
    from jax.experimental import serialize_executable
except ImportError:  # it serves only speed, so every function is then compiled afresh
    serialize_executable = None  # type: ignore[assignment]

_DIGEST_SIZE = 32

_thread = threading.local()


def _note_hit(event: str, **_: Any) -> None:
    """Record that JAX has taken a function from its own cache on this thread."""
    if event == "/jax/compilation_cache/cache_hits":
        _thread.had_cache_hit = True


jax.monitoring.register_event_listener(_note_hit)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


# Read on import, since an upgrade may change the files under a process that is running.
_SOURCE = b"".join(
    _digest(path.read_bytes()) for path in sorted(Path(__file__).parents[2].rglob("*.py"))
)


def signature(arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return the tree structure of the arguments, and the shape and type of each array."""
    leaves, tree = jax.tree.flatten(arguments)
    arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
    return tree, tuple((array.shape, array.dtype) for array in arrays)


def placeholders(tree: Any, leaves: tuple[Any, ...]) -> Any:
    """Return abstract arguments with the shapes and types of a `signature`."""
    return jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


def stored(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """Return the function compiled as by `jax.jit`, with its machine code kept on disk.

    The first `static` arguments are constants of the compilation. The result cannot be called from
    code that JAX is tracing.
    """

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
        compiled = program(arguments[:static], device, signature(arguments[static:]))
        return compiled(*arguments[static:])

    return call


def load_or_compile(name: Any, device: jax.Device, build: Callable[[], Compiled]) -> Compiled:
    """Load a compiled function from the store, or else `build` it and store it.

    The repr of `name`, less any addresses, must tell this function from all our others.
    """
    can_store = serialize_executable is not None and _SOURCE and jax.process_count() == 1
    folder = caching.code_folder("programs") if can_store else None
    if folder is None:
        return build()
    described = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((name, _circumstances(device))))
    path = folder / _digest(_SOURCE + described.encode()).hex()
    # Whatever is wrong with an entry, or with the disk, the function can still be compiled.
    with contextlib.suppress(Exception):
        return _read(path, device)
    # A function that comes from JAX's own cache is serialised without its machine code. So that
    # cache is bypassed, and nothing is stored if it was used all the same.
    _thread.had_cache_hit = False
    with caching.without_jax_cache():
        compiled = build()
    if not _thread.had_cache_hit:
        with contextlib.suppress(Exception):
            _write(path, compiled)
            caching.evict(folder, caching.size_limit())
    return compiled


def _write(path: Path, compiled: Compiled) -> None:
    """Store a compiled function, after a digest by which `_read` can tell that it is whole."""
    content = pickle.dumps(serialize_executable.serialize(compiled))
    path.unlink(missing_ok=True)  # a damaged entry, whose permissions the new one must not inherit
    write_atomically(path, _digest(content) + content)
    path.chmod(0o600)


def _read(path: Path, device: jax.Device) -> Compiled:
    """Load a stored function, or raise an error if it is damaged or others could write to it."""
    with path.open("rb") as stream:
        status, check, content = os.fstat(stream.fileno()), stream.read(_DIGEST_SIZE), stream.read()
    if not caching.is_private(status) or _digest(content) != check:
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
    """Make JAX load LAPACK, without which a stored function that calls it would crash.

    JAX otherwise loads it only on first lowering such a call, which a stored function skips.
    """
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _circumstances(device: jax.Device) -> tuple[Any, ...]:
    """Return the settings, the versions and the hardware that machine code may depend on."""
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
    """Return the processor's model and features, or the machine's name if none are listed."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        if lines := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return platform.machine() + "".join(lines)
    return platform.machine() + platform.node()
