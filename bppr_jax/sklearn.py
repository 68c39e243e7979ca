"""The model as a scikit-learn regressor and classifier."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from bppr_jax import api
from bppr_jax.config.call import RegressionSettings, SharedSettings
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
    """What the regressor and the classifier share. Each dataclass field is a parameter."""

    random_state: int | np.random.RandomState | None = None
    progress_bar: bool = False

    def _fit(self, X: Any, y: Any, sample_weight: Any, **overrides: Any) -> None:
        """Call `bppr_jax.fit` with the parameters and any `overrides`, and keep it as `fit_`."""
        options = self.get_params(deep=False) | overrides
        seed = _as_seed(options.pop("random_state"))
        X = self._as_table(X)
        options["weights"] = _without_row_labels(sample_weight, "weights")
        options["noise_sd"] = _without_row_labels(options.get("noise_sd"), "noise_sd")
        fit = api.fit(X, _without_row_labels(y, "y"), seed=seed, **options)
        # This records the inputs' names. It comes last, so a failed fit changes no attribute.
        validate_data(self, X, skip_check_array=True)
        self.fit_ = fit

    def _check_new_rows(self, X: Any) -> Any:
        """Return X as a table, after checking that it has the columns that were fitted."""
        check_is_fitted(self, "fit_")
        return validate_data(self, self._as_table(X), reset=False, skip_check_array=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def _as_table(self, X: Any) -> Any:
        """Convert X to a dense matrix, unless it has names, categories or a mask to keep."""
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
class BPPRRegressor(MultiOutputMixin, RegressorMixin, _Estimator, RegressionSettings):
    """Bayesian projection pursuit regression, for pipelines and model selection.

    The parameters are those of `bppr_jax.fit`, except `random_state`: a whole number is that
    function's `seed`, and a `RandomState` or None supplies one. Inputs need no scaling, and a data
    frame's categories no encoding.

    Attributes:
        fit_: The `bppr_jax.Fit`, for intervals, diagnostics and effects.
        n_features_in_: The number of inputs.
        feature_names_in_: Their names, if X was a frame whose column names are all text.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, noise_sd: Any = None) -> Self:
        """Sample the posterior, for X of shape (n, p) and y of shape (n,) or (n, D).

        `sample_weight` is the `weights` of `bppr_jax.fit`. A `noise_sd` given here overrules the
        estimator's, and unlike that one is split by row in cross-validation.
        """
        self._fit(X, y, sample_weight, noise_sd=self.noise_sd if noise_sd is None else noise_sd)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², averaged over the outputs that were observed in some training row.

        The columns of a frame y are matched to the outputs by label. Its rows pair by position.
        """
        predicted = np.asarray(self.predict(X))
        is_labelled = hasattr(y, "columns") or hasattr(y, "dims") or isinstance(y, Mapping)
        if predicted.ndim > 2 or (predicted.ndim == 2 and is_labelled):
            y = testing.read_response(self.fit_._posterior, None, y, len(predicted))
            # A field is scored as a flat list of outputs.
            predicted = predicted.reshape(len(predicted), -1)
        absent = self.fit_._job.response.absent
        if absent.any() and np.shape(y) == predicted.shape:
            y, predicted = np.asarray(y)[:, ~absent], predicted[:, ~absent]
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the posterior mean and, if asked, the sd of a new observation, noise included."""
        X = self._check_new_rows(X)
        if not return_std:
            return self.fit_.predict(X)
        mean, sd = predict.moments(self.fit_._posterior, self.fit_._codes(X))
        return self.fit_._shaped(mean, X), self.fit_._shaped(sd, X)

    def __getattribute__(self, name: str) -> Any:
        # `transform` is an option of `fit`, but scikit-learn would take any estimator with an
        # attribute of that name for a transformer.
        if name == "transform":
            raise AttributeError("A regressor does not transform. See get_params()['transform'].")
        return super().__getattribute__(name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name, including `transform`, which `getattr` cannot reach."""
        return {name: vars(self)[name] for name in self._get_param_names()}


@dataclass(kw_only=True, eq=False, repr=False)
class BPPRClassifier(ClassifierMixin, _Estimator):
    """A classifier for two classes: the probit model of likelihood="bernoulli".

    Its parameters and attributes are those of `BPPRRegressor` that apply, and `classes_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. Whole numbers in `sample_weight` are how often each row occurred.

        If some weights are fractional, only their ratios matter. Within each class they are rounded
        to counts. The ratio that remains between the two classes multiplies the odds that
        `predict_proba` gives, but not those of `fit_`.
        """
        if y is None:
            raise DataError("A fit requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        if (kind := type_of_target(y, input_name="y", raise_unknown=True)) != "binary":
            raise DataError(
                f"Only binary classification is supported. The type of the target is {kind}."
            )
        classes, class_index = np.unique(y, return_inverse=True)
        weights = read_row_values("weights", sample_weight, len(class_index))
        class_weights = np.ones(2)
        if weights is not None and np.any(weights % 1):
            weights, class_weights = _round_to_counts(weights, class_index)
        self._fit(X, class_index, weights, likelihood="bernoulli")
        self.classes_, self._class_weights = classes, class_weights
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the posterior probability of each of `classes_`, of shape (rows, 2)."""
        X = self._check_new_rows(X)
        prob_second = self.fit_.predict(X)
        # An estimator that an earlier release pickled has no class weights.
        class_weights = getattr(self, "_class_weights", 1.0)
        weighted = np.column_stack([1 - prob_second, prob_second]) * class_weights
        return weighted / weighted.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Return the more probable class of each row."""
        index = self.predict_proba(X).argmax(axis=1)
        return self.classes_[index]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _as_seed(random_state: Any) -> int:
    """Return a whole `random_state` as it is, or else draw a seed from the generator it names."""
    if isinstance(random_state, Integral):
        return whole_number("random_state", random_state, 0)
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))


def _round_to_counts(weights: np.ndarray, class_index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a whole count for each row, and the weight that one count stands for in each class.

    One count stands for the class's smallest weight, but for no less than half its mean weight.
    Otherwise the counts would be large, and would pass for far more data than there are.
    """
    counts, weight_per_count = np.zeros(len(weights)), np.ones(2)
    weights = weights / weights.max()
    # Rounding the running total carries each row's rounding error on to the next. A fixed shuffle
    # keeps that from following a pattern in the order of the rows.
    shuffled = np.random.default_rng(0).permutation(len(weights))
    for index in np.unique(class_index[weights > 0]):
        rows = shuffled[(class_index[shuffled] == index) & (weights[shuffled] > 0)]
        weight_per_count[index] = max(weights[rows].min(), weights[rows].mean() / 2)
        running_total = np.cumsum(weights[rows] / weight_per_count[index])
        # Totals often end on a half, where the slightest weight would tip ordinary rounding. So
        # the offset is an irrational number near a half.
        counts[rows] = np.diff(np.floor(running_total + np.sqrt(0.2)), prepend=0)
    if np.any(counts[weights > 0] == 0):
        warn(
            "sample_weight is rounded to counts, which leaves out some of the rows that weigh less "
            "than half their class's mean. To keep every row, give whole numbers."
        )
    return counts, weight_per_count


def _without_row_labels(values: Any, name: str) -> Any:
    """Drop an index, since scikit-learn pairs rows by position and `fit` would compare labels."""
    if hasattr(values, "loc") and not is_scalar(values):
        return replace(as_table(values, name), labels=NO_LABELS)
    return values
