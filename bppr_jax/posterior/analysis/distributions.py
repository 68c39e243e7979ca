"""The distributions that a caller's `bounds`, `distributions` and `at` give the inputs.

A `Feature` describes one input, and a `Marginal` is one input's distribution. The *space* holds the
distributions that the user declared for the inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.data import Feature, InputEncoding
from bppr_jax.data.errors import listing
from bppr_jax.data.space import Levels, Marginal, Uniform
from bppr_jax.data.space.joint import read_marginal
from bppr_jax.run.host.settings import double_precision


def given_marginals(inputs: InputEncoding, bounds: Any, distributions: Any) -> dict[int, Marginal]:
    """Return the distribution of every input that the caller describes, by its position."""
    if distributions is not None and not hasattr(distributions, "items"):
        raise TypeError(
            "distributions must map inputs to distributions, such as "
            f"{{{inputs.names[0]!r}: scipy.stats.norm(0, 1)}}, not {type(distributions).__name__}."
        )
    given: dict[int, Marginal] = {}
    for build, specs in (
        (_read_range, _bounds_by_input(inputs, bounds)),
        (_read_distribution, distributions),
    ):
        for key, spec in () if specs is None else specs.items():
            index = inputs.index(key)
            if index in given:
                raise ValueError(
                    f"{inputs.names[index]!r} is given twice in bounds and distributions."
                )
            given[index] = build(inputs.features[index], spec)
    return given


def fixed_marginals(inputs: InputEncoding, at: Any) -> dict[int, Marginal]:
    """Return, by position, a distribution of one value for every input that `at` fixes."""
    if at is None:
        return {}
    if not hasattr(at, "items"):
        raise TypeError(
            f"at must map inputs to values, such as {{{inputs.names[0]!r}: 1.5}}, not "
            f"{type(at).__name__}."
        )
    fixed: dict[int, Marginal] = {}
    for key, value in at.items():
        index = inputs.index(key)
        feature = inputs.features[index]
        if index in fixed:
            raise ValueError(f"{feature.name!r} is given twice in at.")
        if np.ndim(value):
            raise ValueError(f"at must give {feature.name!r} one value. For several, call again.")
        if feature.levels and not feature.interpolates:
            fixed[index] = Levels(_weighted_levels(feature, {value: 1}).levels)
        elif isinstance(value, Real) and np.isfinite(float(value)):
            fixed[index] = Uniform(float(value), float(value))
        else:
            raise ValueError(f"at must give {feature.name!r} a finite number, not {value!r}.")
    return fixed


@dataclass(frozen=True)
class CallerDistribution(Marginal):
    """A caller's object with a `ppf` or an `icdf` method. It serves one call, and is not saved."""

    name: str  # of the input
    distribution: Any

    def __str__(self) -> str:
        try:
            return str(read_marginal(self.distribution))
        except (TypeError, ValueError):  # it is not one that a space could hold
            scipy_family = getattr(self.distribution, "dist", None)
            return str(getattr(scipy_family, "name", type(self.distribution).__name__))

    def ppf(self, u: np.ndarray) -> np.ndarray:
        inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        # In single precision, a number just below 1 would have an infinite quantile.
        with double_precision():
            values = np.asarray(inverse(u[:, None]), float)
        if values.shape != (len(u), 1) or not np.isfinite(values[(u > 0) & (u < 1)]).all():
            raise ValueError(
                f"The distribution of {self.name!r} must give one finite number for each "
                "probability. Check its parameters."
            )
        return values[:, 0]

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        with double_precision():
            return np.asarray(self.distribution.cdf(numbers), float)

    def given(self) -> Any:
        return self.distribution


def _bounds_by_input(inputs: InputEncoding, bounds: Any) -> Any:
    """Return any form of `bounds` as a mapping from inputs to pairs, which are not yet checked."""
    if hasattr(bounds, "dims") and np.ndim(bounds) == 2 and bounds.dims[0] in bounds.indexes:
        return dict(zip(bounds.indexes[bounds.dims[0]], bounds.values, strict=True))
    if _is_one_pair(bounds):
        bounds = {
            i: bounds for i, feature in enumerate(inputs.features) if feature.kind == "numeric"
        }
    if bounds is not None and not hasattr(bounds, "items"):
        if not hasattr(bounds, "__len__") or len(bounds) != len(inputs.names):
            raise ValueError(
                f"bounds needs a pair (lower, upper) for each of the {len(inputs.names)} inputs "
                f"({listing(inputs.names)}), a mapping from some of them to pairs, or one pair."
            )
        bounds = dict(enumerate(bounds))
    return bounds


def _is_one_pair(bounds: Any) -> bool:
    """Return whether `bounds` is two numbers, which then apply to every numeric input."""
    is_sequence = isinstance(bounds, list | tuple) or np.ndim(bounds) == 1
    return is_sequence and len(bounds) == 2 and all(isinstance(end, Real) for end in bounds)


def _read_range(feature: Feature, pair: Any) -> Marginal:
    """Check one input's bounds, and return the uniform distribution between them."""
    _require_numeric(feature)
    try:
        lower, upper = map(float, pair)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not -np.inf < lower <= upper < np.inf:
        raise ValueError(
            f"The bounds of {feature.name!r} must be two finite numbers (lower, upper), in that "
            f"order, not {pair!r}."
        )
    return Uniform(lower, upper)


def _read_distribution(feature: Feature, spec: Any) -> Marginal:
    """Check one entry of `distributions`: a distribution, or the weights of some levels."""
    if feature.levels and hasattr(spec, "items"):
        return _weighted_levels(feature, dict(spec.items()))
    _require_numeric(feature)
    if not (hasattr(spec, "ppf") or hasattr(spec, "icdf")):
        raise TypeError(
            f"The distribution of {feature.name!r} needs a ppf or icdf method, as those of SciPy "
            f"and NumPyro have, but it is {spec!r}. For a range, use bounds."
        )
    return CallerDistribution(feature.name, spec)


def _weighted_levels(feature: Feature, given: Mapping[Any, Any]) -> Levels:
    """Check the weights of a category's levels. A level that is left out has none."""
    levels = feature.known_levels
    if unknown := [level for level in given if level not in levels]:
        raise ValueError(
            f"{feature.name!r} has no level {listing(unknown)}. Its levels are {listing(levels)}."
        )
    try:
        weights = np.array([float(given.get(level, 0)) for level in levels])
    except (TypeError, ValueError):
        weights = np.array([np.nan])
    if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(
            f"The weights of the levels of {feature.name!r} must be finite numbers, not negative "
            f"and not all zero, but they are {given!r}."
        )
    kept = np.flatnonzero(weights)
    return Levels(tuple(levels[i] for i in kept), tuple(weights[kept].tolist()))


def _require_numeric(feature: Feature) -> None:
    """Refuse a range or a continuous distribution for a categorical input."""
    if feature.levels and not feature.interpolates:
        raise ValueError(
            f"{feature.name!r} is categorical. Give weights for its levels, as in "
            f"distributions={{{feature.name!r}: {{{feature.levels[0]!r}: 1, ...}}}}."
        )
