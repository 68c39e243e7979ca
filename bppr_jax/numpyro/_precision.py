"""64-bit floats under NumPyro, whose user may have enabled them for one block of code alone."""

import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMC, MCMCKernel

from bppr_jax.model.draw import Draw


def _has_x64() -> bool:
    """Return whether JAX has 64-bit floats enabled in this thread."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def require_x64() -> None:
    """Raise an error that says how to enable 64-bit floats, unless they are enabled."""
    if not _has_x64():
        raise ValueError(
            "BPPRKernel needs 64-bit floats. Call numpyro.enable_x64() first, or put mcmc.run "
            "inside `with jax.enable_x64(True):`."
        )


def drop_failing_progress_bar(kernel: MCMCKernel) -> None:
    """Switch off NumPyro's bar for parallel chains if 64 bits are enabled in this thread only.

    That bar runs on other threads, and would crash there.
    """
    # A kernel is not told which `MCMC` drives it, but is called by one of its methods.
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), MCMC):
        frame = frame.f_back
    if frame is None or (mcmc := frame.f_locals["self"]).sampler is not kernel:
        return
    if mcmc.progress_bar and mcmc.chain_method == "parallel" and mcmc.num_chains > 1:
        with ThreadPoolExecutor(1) as other_thread:
            mcmc.progress_bar = other_thread.submit(_has_x64).result()
        if not mcmc.progress_bar:
            warnings.warn(
                "The progress bar is off, since for parallel chains it cannot run inside "
                "`with jax.enable_x64(True):`. To see it, call numpyro.enable_x64() instead.",
                stacklevel=2,
            )


def _from_host(kind: type, fields: Any) -> Any:
    """Rebuild a dictionary or a named tuple that `pickle_on_host` took apart."""
    return kind(fields) if issubclass(kind, dict) else kind(*fields)


def pickle_on_host(tree: Any) -> tuple[Any, ...]:
    """Implement `__reduce__` so that a tree's arrays are pickled as NumPy's.

    JAX's arrays would come back in 32 bits, unless 64 were enabled at the time of loading.
    """

    def on_host(array: Any) -> Any:
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        return array if is_key else np.asarray(array)

    fields = dict(tree) if isinstance(tree, dict) else tuple(tree)
    return _from_host, (type(tree), jax.tree.map(on_host, fields))


class ExactDraw(Draw):
    """A `Draw` that keeps its 64 bits through pickling."""

    __slots__ = ()
    __reduce__ = pickle_on_host


@jax.tree_util.register_pytree_node_class
class ExactSites(dict[str, Array]):
    """A dictionary of sample sites that keeps its 64 bits through pickling."""

    __reduce__ = pickle_on_host

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Array]) -> "ExactSites":
        return cls(zip(names, values, strict=True))
