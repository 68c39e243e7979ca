"""The model as a scikit-learn regressor and classifier."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from bppr_jax import api
from bppr_jax.config.call import Settings, SharedSettings
from bppr_jax.data import DataError
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import warn
from bppr_jax.data.rows import read_row_values
from bppr_jax.data.tables import as_table, is_scalar
from bppr_jax.data.tables.alignment import NO_LABELS
from bppr_jax.posterior import predict
from bppr_jax.posterior.validation import testing

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import assert_all_finite, check_array, check_random_state, column_or_1d
    from sklearn.utils.multiclass import type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("bppr_jax.sklearn needs scikit-learn: pip install scikit-learn") from error

__all__ = ["BPPRClassifier", "BPPRRegressor"]


@dataclass(kw_only=True, eq=False, repr=False)
class _Estimator(BaseEstimator, SharedSettings):
    random_state: int | np.random.RandomState | None = None
    progress_bar: bool = False

    def _fit(self, X: Any, y: Any, sample_weight: Any, **fixed: Any) -> None:
        options = self.get_params(deep=False) | fixed
        state = options.pop("random_state")
        if isinstance(state, Integral):
            seed = whole_number("random_state", state, 0)
        else:
            seed = int(check_random_state(state).randint(np.iinfo(np.int32).max))
        X = self._table(X)
        options |= {"weights": sample_weight, "noise_sd": options.get("noise_sd")}
        options |= {name: _by_position(options[name], name) for name in ("weights", "noise_sd")}
        # Names come last, so that a fit that fails leaves the earlier one whole.
        fit = api.fit(X, _by_position(y, "y"), seed=seed, **options)
        validate_data(self, X, skip_check_array=True)
        self.fit_ = fit

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self, "fit_")
        return validate_data(self, self._table(X), reset=False, skip_check_array=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def _table(self, X: Any) -> Any:
        """A frame keeps its names and categories. Anything else must be a dense matrix."""
        if hasattr(X, "columns") or np.ma.is_masked(X):
            return X
        if isinstance(X, list | tuple) and any(map(np.ma.is_masked, X)):
            return np.ma.stack(X)
        if isinstance(X, list | tuple) and X and isinstance(X[0], dict):
            return pd.DataFrame(X)
        if hasattr(X, "dims") and X.ndim == 2 and X.dims[1] in X.coords:  # a labelled DataArray
            return X.to_pandas()
        return check_array(X, dtype=None, ensure_all_finite=False, estimator=self, input_name="X")


@dataclass(kw_only=True, eq=False, repr=False)
class BPPRRegressor(MultiOutputMixin, RegressorMixin, _Estimator, Settings):
    """Bayesian projection pursuit regression, for pipelines and model selection.

    The parameters are those of `bppr_jax.fit`, but for `random_state`: a whole number is that
    function's `seed`, and a `RandomState` or None supplies one. Inputs need no scaling, and a data
    frame's categories no encoding.

    Attributes:
        fit_: The `bppr_jax.Fit`, for intervals, diagnostics and effects.
        n_features_in_: The number of inputs.
        feature_names_in_: Their names, if X was a frame whose column names are all text.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, noise_sd: Any = None) -> Self:
        """Sample the posterior, for X (n, p) and y (n,) or (n, D), with the `weights` of `fit`.

        A `noise_sd` given here overrules the estimator's, and cross-validation splits it by row.
        """
        self._fit(X, y, sample_weight, noise_sd=self.noise_sd if noise_sd is None else noise_sd)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the outputs, without any that were missing in every training row."""
        predicted = np.asarray(self.predict(X))
        if predicted.ndim > 2:
            y = testing.read_response(self.fit_._posterior, None, y, len(predicted))
            predicted = predicted.reshape(len(predicted), -1)
        if (absent := self.fit_._job.response.absent).any() and np.shape(y) == predicted.shape:
            y, predicted = np.asarray(y)[:, ~absent], predicted[:, ~absent]
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The posterior mean and, if asked for, the sd of a new observation, noise included."""
        X = self._new_rows(X)
        if not return_std:
            return self.fit_.predict(X)
        mean, sd = predict.moments(self.fit_._posterior, self.fit_._codes(X))
        return self.fit_._shaped(mean, X), self.fit_._shaped(sd, X)

    def __getattribute__(self, name: str) -> Any:
        # scikit-learn takes whatever has this attribute for a transformer.
        if name == "transform":
            raise AttributeError("A regressor does not transform. See get_params()['transform'].")
        return super().__getattribute__(name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by name."""
        return {name: vars(self)[name] for name in self._get_param_names()}


@dataclass(kw_only=True, eq=False, repr=False)
class BPPRClassifier(ClassifierMixin, _Estimator):
    """The probit model, likelihood="bernoulli", for two classes.

    Its parameters and attributes are those of `BPPRRegressor` that apply, and `classes_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. Whole numbers in `sample_weight` are how often each row occurred.

        Of other weights only the ratios matter. Within a class they are rounded to counts, and what
        is left between the classes multiplies the odds of `predict_proba`, but not those of `fit_`.
        """
        if y is None:
            raise DataError("A fit requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        if (kind := type_of_target(y, input_name="y", raise_unknown=True)) != "binary":
            raise DataError(
                f"Only binary classification is supported. The type of the target is {kind}."
            )
        classes, codes = np.unique(y, return_inverse=True)
        weights, units = read_row_values("weights", sample_weight, len(codes)), np.ones(2)
        if weights is not None and np.any(weights % 1):
            weights, units = _as_counts(weights, codes)
        self._fit(X, codes, weights, likelihood="bernoulli")
        self.classes_, self._class_weights = classes, units
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """(m, 2): the posterior probability of each of `classes_`."""
        X = self._new_rows(X)
        second = self.fit_.predict(X)
        # An estimator that an earlier release pickled has no such weights.
        weighted = np.column_stack([1 - second, second]) * getattr(self, "_class_weights", 1.0)
        return weighted / weighted.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class."""
        index = self.predict_proba(X).argmax(axis=1)
        return self.classes_[index]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _as_counts(weights: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A count for each row, and the weight that one count stands for in each class.

    That is the class's least weight, but no less than half its mean, or the copies would pass for
    far more data than there are. Rounding carries its error on to the next row, in a fixed shuffle.
    """
    counts, units = np.zeros(len(weights)), np.ones(2)
    order, weights = np.random.default_rng(0).permutation(len(weights)), weights / weights.max()
    for code in np.unique(codes[weights > 0]):
        rows = order[(codes[order] == code) & (weights[order] > 0)]
        units[code] = max(weights[rows].min(), weights[rows].mean() / 2)
        # Sums often end on a half, where the slightest weight would tip the rounding.
        totals = np.floor(np.cumsum(weights[rows] / units[code]) + np.sqrt(0.2))
        counts[rows] = np.diff(totals, prepend=0)
    if np.any(counts[weights > 0] == 0):
        warn(
            "sample_weight is rounded to counts, which leaves out some of the rows that weigh less "
            "than half their class's mean. To keep every row, give whole numbers."
        )
    return counts, units


def _by_position(values: Any, name: str) -> Any:
    """scikit-learn pairs rows by position, where `fit` refuses labels that differ."""
    if hasattr(values, "loc") and not is_scalar(values):
        return replace(as_table(values, name), labels=NO_LABELS)
    return values
