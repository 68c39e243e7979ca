"""One regression problem as the sampler sees it: padded data and the prior's numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.guides import Guides
from bppr_jax.model.whitening import Whitening

# What a design column holds. A ridge takes the largest kind among its inputs.
DUMMY, DISCRETE, CONTINUOUS = 0, 1, 2
BOX = 3  # the one other kind of term

# Beyond this many rows, passes over B outweigh both compiling and the rest of a step.
LONG_TABLE = 4096


class Problem(NamedTuple):
    """Data and hyperparameters. Padded rows are zero, and padded columns have zero weight.

    `seen_through` gives the same problem under another whitening than that of the weights, which
    changes the fields from y to `offset`.
    """

    x: Float[Array, "p n"]
    target: Float[Array, " n"]  # the working response
    # A guess at how far a censored response lies beyond its target. Empty without limits.
    excess: Float[Array, " n"]
    trust: Float[Array, " n"]  # the precisions to start from, under a noise that rejects rows
    rows: Float[Array, " n"]  # 1 for a real row, 0 for padding
    root: Float[Array, " n"]  # of each row's weight; the weights have mean 1
    num_rows: Int[Array, ""]
    known_variance: Float[Array, ""]  # σ² if it is given, and otherwise 0
    y: Float[Array, " n"]  # the target, whitened and centred
    total: Float[Array, ""]  # y'y, with the noise floor
    whitening: Whitening  # W
    level: Float[Array, " n"]  # W1, the intercept's column; y is orthogonal to it
    mass: Float[Array, ""]  # its squared length
    offset: Float[Array, ""]  # the multiple of it that was taken out of Wy
    log_det: Float[Array, ""]  # of I + ρK, if the kernel is sampled
    origin: Float[Array, ""]  # the mean taken out of y; zero under a flat intercept
    column_kinds: Int[Array, " p"]
    mean_ridges: Float[Array, ""]  # λ
    max_ridges: Int[Array, ""]  # M_max
    size_prior: Float[Array, " slots+1"]  # π(a), for a = 0, 1, ...
    log_set_norm: Float[Array, " slots+1"]  # π(J | a) = Π weights / exp(log_set_norm[a])
    input_weights: Float[Array, " p"]  # mean 1 over the columns that may be active
    proposal_weights: Float[Array, " p"]  # the same for proposals; they may depend on y
    guides: Guides  # directions for proposals, likewise
    box_guides: Guides  # the boxes to start from
    mean_boxes: Float[Array, ""]
    edge_prior: Float[Array, " edges+1"]  # of a box's number of edges; empty without boxes
    extent: Float[Array, "2 p"]  # each column's least and greatest value
    knot_quantile: Float[Array, ""]  # q
    prob_local: Float[Array, ""]  # p₀
    tau_shape: Float[Array, ""]
    tau_scale: Float[Array, ""]
    concentration: Float[Array, ""]  # κ
    size_smoothing: Float[Array, ""]  # ω₀
    input_smoothing: Float[Array, ""]  # υ₀

    def log_prior_tau(self, tau: Array) -> Array:
        """The density of log τ, up to a constant that makes it 0 at its mode."""
        ratio = self.tau_scale / self.tau_shape / tau
        return self.tau_shape * (jnp.log(ratio) + 1 - ratio)

    def seen_through(self, whitening: Whitening, noise_floor: float) -> "Problem":
        level, y = whitening(jnp.stack([self.rows, self.target]))
        mass = level @ level
        offset = level @ y / mass
        y -= offset * level
        total = y @ y + noise_floor * self.num_rows
        return self._replace(
            y=y, total=total, whitening=whitening, level=level, mass=mass, offset=offset
        )


def round_up(size: int, smallest: int, steps: int = 4) -> int:
    """The next size on a ladder with `steps` rungs an octave, so similar sizes compile once."""
    if size <= smallest:
        return smallest
    unit = max(2 ** int(np.log2(size - 1)) // steps, 1)
    return -(-size // unit) * unit


def padded_rows(num_rows: int) -> int:
    """Small tables go up by 64 rows at a time, which cost them little."""
    return -(-round_up(num_rows, 64, steps=8 if num_rows > LONG_TABLE else 4) // 64) * 64
