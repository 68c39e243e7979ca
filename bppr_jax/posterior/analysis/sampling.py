"""Distributions of the inputs, each as a map from uniform numbers to codes."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.data import Feature, InputEncoding
from bppr_jax.data.errors import listing
from bppr_jax.host.settings import double_precision

Quantile = Callable[[np.ndarray], np.ndarray]


def bounds_by_input(inputs: InputEncoding, bounds: Any) -> Any:
    """Any form of `bounds` as a mapping from inputs to pairs, which are yet to be checked."""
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
    return {} if bounds is None else bounds


def quantile_functions(inputs: InputEncoding, bounds: Any, distributions: Any) -> list[Quantile]:
    """One for each input: what the user gave, or else uniform on the training range or levels."""
    bounds = bounds_by_input(inputs, bounds)
    if distributions is not None and not hasattr(distributions, "items"):
        raise TypeError(
            "distributions must map inputs to distributions, such as "
            f"{{{inputs.names[0]!r}: scipy.stats.norm(0, 1)}}, not {type(distributions).__name__}."
        )
    given: dict[int, Quantile] = {}
    for build, specs in ((_bounded, bounds), (_distributed, distributions)):
        for key, spec in () if specs is None else specs.items():
            index = inputs.index(key)
            if index in given:
                raise ValueError(
                    f"{inputs.names[index]!r} is given twice in bounds and distributions."
                )
            given[index] = build(inputs.features[index], spec)
    return [given.get(index) or _default(feature) for index, feature in enumerate(inputs.features)]


def _is_one_pair(bounds: Any) -> bool:
    is_sequence = isinstance(bounds, list | tuple) or np.ndim(bounds) == 1
    return is_sequence and len(bounds) == 2 and all(isinstance(end, Real) for end in bounds)


def _default(feature: Feature) -> Quantile:
    if feature.levels:
        return partial(_level, np.ones(len(feature.levels)))
    return _bounded(feature, (feature.lower, feature.upper))


def _level(weights: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), u, side="right").astype(float)


def _bounded(feature: Feature, pair: Any) -> Quantile:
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
    return lambda u: _to_codes(feature, lower + (upper - lower) * u)


def _distributed(feature: Feature, spec: Any) -> Quantile:
    if feature.levels and hasattr(spec, "items"):
        return partial(_level, _level_weights(feature, dict(spec.items())))
    _require_numeric(feature)
    inverse = getattr(spec, "ppf", None) or getattr(spec, "icdf", None)
    if inverse is None:
        raise TypeError(
            f"The distribution of {feature.name!r} needs a ppf or icdf method, as those of SciPy "
            f"and NumPyro have, but it is {spec!r}. For a range, use bounds."
        )

    def quantile(u: np.ndarray) -> np.ndarray:
        # In single precision, a number just below 1 would have an infinite quantile.
        with double_precision():
            values = np.asarray(inverse(u[:, None]), float)
        if values.shape != (len(u), 1) or not np.isfinite(values).all():
            raise ValueError(
                f"The distribution of {feature.name!r} must give one finite number for each "
                "probability. Check its parameters."
            )
        return _to_codes(feature, values[:, 0])

    return quantile


def _level_weights(feature: Feature, given: Mapping[Any, Any]) -> np.ndarray:
    if unknown := [level for level in given if level not in feature.levels]:
        raise ValueError(
            f"{feature.name!r} has no level {listing(unknown)}. Its levels are "
            f"{listing(feature.levels)}."
        )
    try:
        weights = np.array([float(given.get(level, 0)) for level in feature.levels])
    except (TypeError, ValueError):
        weights = np.array([np.nan])
    if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(
            f"The weights of the levels of {feature.name!r} must be finite numbers, not negative "
            f"and not all zero, but they are {given!r}."
        )
    return weights


def _require_numeric(feature: Feature) -> None:
    if feature.levels and not feature.interpolates:
        raise ValueError(
            f"{feature.name!r} is categorical. Give weights for its levels, as in "
            f"distributions={{{feature.name!r}: {{{feature.levels[0]!r}: 1, ...}}}}."
        )


def _to_codes(feature: Feature, values: np.ndarray) -> np.ndarray:
    if feature.interpolates:
        return (values - feature.lower) / (feature.upper - feature.lower)
    return values
