"""The two ways of compiling for which a few functions have a second form.

A second form is another implementation with the same result, which is quicker when so compiled.

*Vectorized* chains take their steps together under `vmap`, as they do on a GPU. At our sizes a
GPU's time goes on launching kernels, so the best form is the one that XLA fuses into the fewest.

As *one function*, XLA compiles a CPU's whole loop over steps into a single piece of machine code,
where it would otherwise dispatch each operation alone. It does that only if the loop has no sort,
no scatter and no matrix product that it would hand to a library.

The form is chosen when JAX traces the function. JAX's caches do not see that choice, so code that
runs under either switch must call no jitted function that has a second form inside it.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

try:
    from jax.experimental.xla_metadata import xla_metadata_call
except ImportError:  # It serves only speed, and an experimental name may leave JAX.
    xla_metadata_call = None  # type: ignore[assignment]

Function = Callable[..., Any]

# From this release on, XLA is known to fall back on dispatching where it cannot make one function.
ONE_FUNCTION_AVAILABLE = xla_metadata_call is not None and jax.__version_info__ >= (0, 12, 1)
# XLA writes out a matrix product itself if neither of its long sides is above this.
MAX_TILE = 128
# In one function, ranks are found by comparing all pairs of rows or of inputs, so those are few.
MAX_ROWS, MAX_INPUTS = 512, 64

_is_vectorized: ContextVar[bool] = ContextVar("is_vectorized", default=False)
_is_one_function: ContextVar[bool] = ContextVar("is_one_function", default=False)


@contextmanager
def _switched_on(switch: ContextVar[bool]) -> Iterator[None]:
    token = switch.set(True)
    try:
        yield
    finally:
        switch.reset(token)


def vectorized_forms() -> Any:
    """Return a context in which functions are traced in their forms for vectorized chains."""
    return _switched_on(_is_vectorized)


def fits_in_one_function(num_rows: int, num_inputs: int, num_columns: int) -> bool:
    """Return whether the sampler's steps can be compiled as one function at these sizes.

    `num_columns` counts the columns of the basis matrix, and `num_inputs` those of the design.
    """
    is_small = num_rows <= MAX_ROWS and num_inputs <= MAX_INPUTS and num_columns <= MAX_TILE
    return ONE_FUNCTION_AVAILABLE and is_small


def as_one_function(function: Function, *arguments: Any) -> Any:
    """Return `function(*arguments)`, and ask XLA to compile that call as one function."""
    tags = {"xla_cpu_small_call": "true", "inlineable": "false"}
    with _switched_on(_is_one_function):
        return xla_metadata_call(lambda: function(*arguments), **tags)()


def _with_second_form(switch: ContextVar[bool], second: Function) -> Callable[[Function], Function]:
    """Return a decorator that calls `second` in a function's place while the switch is on."""

    def decorate(plain: Function) -> Function:
        @functools.wraps(plain)
        def choose_form(*arguments: Any) -> Any:
            return second(*arguments) if switch.get() else plain(*arguments)

        return choose_form

    return decorate


when_vectorized = functools.partial(_with_second_form, _is_vectorized)
when_one_function = functools.partial(_with_second_form, _is_one_function)
