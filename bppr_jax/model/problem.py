"""One regression problem as the sampler sees it: padded data and the prior's numbers."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

# What a design column holds. A ridge takes the largest kind among its inputs.
DUMMY, DISCRETE, CONTINUOUS = 0, 1, 2

# y'y is inflated by this share, so that a noiseless response cannot drive σ into rounding error.
NOISE_FLOOR = 1e-9
# Beyond this many rows, passes over B outweigh both compiling and the rest of a step.
LONG_TABLE = 4096


class Structure(NamedTuple):
    """The choices that shape the compiled program; all else is an argument of it."""

    shrinkage: bool  # independent ridge coefficients and a flat intercept, or Zellner–Siow
    num_basis: int  # K
    input_slots: int  # at least A, the most inputs that a ridge may hold


class Problem(NamedTuple):
    """Data and hyperparameters. Padded rows are zero, and padded columns have zero weight."""

    x: Float[Array, "p n"]
    y: Float[Array, " n"]  # centred and scaled
    rows: Float[Array, " n"]  # 1 for a real row, 0 for padding
    num_rows: Int[Array, ""]
    total: Float[Array, ""]  # y'y, with the noise floor
    origin: Float[Array, ""]  # the mean taken out of y; zero under a flat intercept
    column_kinds: Int[Array, " p"]
    mean_ridges: Float[Array, ""]  # λ
    max_ridges: Int[Array, ""]  # M_max
    size_prior: Float[Array, " slots+1"]  # π(a), for a = 0, 1, ...
    log_set_norm: Float[Array, " slots+1"]  # π(J | a) = Π weights / exp(log_set_norm[a])
    input_weights: Float[Array, " p"]  # mean 1 over the columns that may be active
    proposal_weights: Float[Array, " p"]  # the same for proposals; they may depend on y
    knot_quantile: Float[Array, ""]  # q
    prob_local: Float[Array, ""]  # p₀
    tau_shape: Float[Array, ""]
    tau_scale: Float[Array, ""]
    concentration: Float[Array, ""]  # κ
    size_smoothing: Float[Array, ""]  # ω₀
    input_smoothing: Float[Array, ""]  # υ₀


def round_up(size: int, smallest: int, steps: int = 4) -> int:
    """The next size on a ladder with `steps` rungs an octave, so similar sizes compile once."""
    if size <= smallest:
        return smallest
    unit = max(2 ** int(np.log2(size - 1)) // steps, 1)
    return -(-size // unit) * unit
