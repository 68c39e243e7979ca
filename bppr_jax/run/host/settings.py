"""The settings of JAX under which our functions are traced, whatever the user's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def usual_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def double_precision() -> Iterator[None]:
    with jax.enable_x64(True), usual_promotion():
        yield
