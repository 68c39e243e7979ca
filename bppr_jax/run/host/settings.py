"""The settings of JAX under which our functions are traced, whatever the user's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Use JAX's default rules for broadcasting and for mixing types, within this block."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def double_precision() -> Iterator[None]:
    """Use 64-bit numbers and JAX's default rules of promotion, within this block."""
    with jax.enable_x64(True), usual_promotion():
        yield
