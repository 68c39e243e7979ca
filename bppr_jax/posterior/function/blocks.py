"""Rows in blocks of a few shapes, so that few programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from bppr_jax.model.draw import pad_axis
from bppr_jax.run.host.settings import double_precision


def row_blocks(rows: np.ndarray, heights: tuple[int, ...], width: int) -> list[tuple[slice, Any]]:
    """Each block's rows, and their padded copy on the device. Tall ones cost least for a row.

    `rows` is a design (m, p), or a design and a direction for each of its rows (2, m, p).
    """
    blocks, start, count = [], 0, rows.shape[-2]
    while (left := count - start) > 0:
        height = next(
            (h for h in heights if left <= (4 if h == heights[0] else 3) * h), heights[-1]
        )
        span = slice(start, min(start + height, count))
        with double_precision():
            block = pad_axis(pad_axis(rows[..., span, :], -2, height), -1, width)
            blocks.append((span, jax.device_put(block)))
        start += height
    return blocks


def values_or_slopes(evaluate: Callable[..., Array]) -> Callable[..., Array]:
    """`evaluate(terms, design, *more)` for such a block; given directions, its derivatives."""

    @functools.wraps(evaluate)
    def either(terms: Any, block: Array, *more: Any) -> Array:
        if block.ndim == 2:
            return evaluate(terms, block, *more)
        return jax.jvp(lambda design: evaluate(terms, design, *more), (block[0],), (block[1],))[1]

    return either
