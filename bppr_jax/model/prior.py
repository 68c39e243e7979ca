"""The public `Prior` and its defaults."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Hyperparameters of the model. Each one left at None takes the preset's value.

    Attributes:
        mean_ridges: λ, the mean of the Poisson prior on the number of ridges. Left at None beside
            a Gaussian process, λ is unknown, with an exponential prior.
        max_ridges: M_max, the most ridges that a draw may hold. 1 gives a single-index model.
        max_inputs: A, the most active inputs in one ridge; each dummy counts as one.
        size_decay: the prior on a ridge's number of inputs a is proportional to
            a ** -size_decay. The paper's uniform prior is 0.
        input_weights: prior weights of the inputs, one for each, or a mapping from names or
            positions to weights, where the rest get 1. A set of inputs is as probable as the
            product of its weights, so 0 keeps an input out.
        num_basis: K, the spline basis functions in a ridge.
        knot_quantile: q, the quantile of the projections that bounds the first knot above.
        prob_local: p₀, the probability that the first knot lies above the smallest projection,
            which makes the ridge zero on part of the data.
        tau_shape: the shape of the inverse-gamma prior on τ.
        tau_scale: the scale of that prior.
        concentration: κ, of the power spherical proposal in the paper's change move.
        size_smoothing: ω₀; the larger, the less a birth copies the sizes of present ridges.
        input_smoothing: υ₀; the larger, the less a birth favours the inputs in use.
    """

    mean_ridges: float | None = None
    max_ridges: int | None = None
    max_inputs: int | None = None
    size_decay: float | None = None
    input_weights: Sequence[float] | Mapping[Any, float] | None = None
    num_basis: int | None = None
    knot_quantile: float | None = None
    prob_local: float | None = None
    tau_shape: float | None = None
    tau_scale: float | None = None
    concentration: float | None = None
    size_smoothing: float | None = None
    input_smoothing: float | None = None

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            if name != "input_weights":
                object.__setattr__(self, name, _checked(name, value))

    def __repr__(self) -> str:
        return f"Prior({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"

    def _given(self) -> dict[str, Any]:
        """Return the fields that are not None."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


def _checked(name: str, value: Any) -> int | float:
    """Return a hyperparameter as a plain number, or raise an error that says what it must be."""
    is_count = name in ("max_ridges", "max_inputs", "num_basis")
    if isinstance(value, bool) or not isinstance(value, Integral if is_count else Real):
        wanted = "a whole number" if is_count else "a number"
        raise TypeError(f"Prior: {name} must be {wanted}, not {value!r}.")
    number = float(value)
    special_rules = {
        "size_decay": (0 <= number <= 100, "between 0 and 100"),
        "knot_quantile": (0 < number < 1, "strictly between 0 and 1"),
        "prob_local": (0 < number <= 1, "above 0 and at most 1"),
        "num_basis": (1 <= number <= 16, "between 1 and 16"),
    }
    is_valid, rule = special_rules.get(name, (0 < number < math.inf, "positive and finite"))
    if not is_valid:
        raise ValueError(f"Prior: {name} must be {rule}, not {value!r}.")
    return int(number) if is_count else number


def complete_prior(
    prior: Prior, preset_defaults: Mapping[str, Any], num_rows: int, is_dummy: np.ndarray
) -> Prior:
    """Fill in the fields that are None, from the preset or else with the paper's defaults."""
    num_basis = prior.num_basis or preset_defaults.get("num_basis", 4)
    num_dummies = int(is_dummy.sum())
    num_numeric = len(is_dummy) - num_dummies
    # The first knot leaves at least this many rows above it, to which the spline is fitted.
    min_rows = max(min(20, num_rows / 10), num_basis + 1)
    paper_defaults = Prior(
        mean_ridges=10,
        max_ridges=max(min(150, num_rows // num_basis - 2), 1),
        max_inputs=max(min(3, num_numeric) + min(3, math.ceil(num_dummies / 2)), 1),
        size_decay=0,
        num_basis=num_basis,
        knot_quantile=max(1 - min_rows / num_rows, 0.01),
        prob_local=2 / 3,
        tau_shape=0.5,
        tau_scale=num_rows / 2,
        concentration=1000,
        size_smoothing=1,
        input_smoothing=1,
    )
    return replace(paper_defaults, **{**preset_defaults, **prior._given()})
