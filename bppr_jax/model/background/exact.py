"""The exact whitening of a background, at a cost of n² a column."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.background.kernel import Kernel
from bppr_jax.model.numerics.dense import inverse_root
from bppr_jax.model.numerics.lockstep import in_lockstep

# Each panel spares the product some of the triangle's zeros, and costs one more operation.
PANEL_ROWS, MAX_PANELS = 64, 8


class Triangular(NamedTuple):
    """W', which is upper triangular, as panels of columns without the zeros below them."""

    panels: tuple[Float[Array, "height width"], ...]

    def __call__(self, columns: Array) -> Array:
        return jnp.concatenate([columns[:, : len(panel)] @ panel for panel in self.panels], axis=1)

    def transposed(self, columns: Array) -> Array:
        total = jnp.zeros_like(columns)
        for panel in self.panels:
            end, width = panel.shape
            total = total.at[:, :end].add(columns[:, end - width : end] @ panel.T)
        return total


@in_lockstep(lambda rows: rows)
def _panel_width(rows: int) -> int:
    return rows if rows <= 2 * PANEL_ROWS else PANEL_ROWS * -(-rows // (PANEL_ROWS * MAX_PANELS))


def exact_whitening(kernel: Kernel, x: Float[Array, "n p"], root: Array) -> Triangular:
    whole = inverse_root(kernel.covariance(x, root)) * root[:, None]
    width = _panel_width(len(x))
    starts = range(0, len(x), width)
    return Triangular(tuple(whole[: start + width, start : start + width] for start in starts))
