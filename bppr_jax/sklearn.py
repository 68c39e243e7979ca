"""The model as a scikit-learn regressor."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from bppr_jax import api
from bppr_jax.job import whole_number
from bppr_jax.posterior import predict
from bppr_jax.settings import Settings

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("bppr_jax.sklearn needs scikit-learn: pip install scikit-learn") from error

__all__ = ["BPPRRegressor"]


@dataclass(kw_only=True, eq=False, repr=False)
class BPPRRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator, Settings):
    """Bayesian projection pursuit regression, for pipelines and model selection.

    The parameters are those of `bppr_jax.fit`, but for `random_state`: a whole number is that
    function's `seed`, and a `RandomState` or None supplies one. Inputs need no scaling, and a data
    frame's categories no encoding.

    Attributes:
        fit_: The `bppr_jax.Fit`, for intervals, diagnostics and effects.
        n_features_in_: The number of inputs.
        feature_names_in_: Their names, if X was a frame whose column names are all text.
    """

    random_state: int | np.random.RandomState | None = None
    progress_bar: bool = False

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior, for X of shape (n, p) and y of shape (n,) or (n, D)."""
        options = self.get_params(deep=False)
        state = options.pop("random_state")
        if isinstance(state, Integral):
            seed = whole_number("random_state", state, 0)
        else:
            seed = int(check_random_state(state).randint(np.iinfo(np.int32).max))
        X = self._table(X)
        # Names come last, so that a fit that fails leaves the earlier one whole.
        fit = api.fit(X, _by_position(X, y), seed=seed, **options)
        validate_data(self, X, skip_check_array=True)
        self.fit_ = fit
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The posterior mean and, if asked for, the sd of a new observation, noise included."""
        check_is_fitted(self, "fit_")
        X = validate_data(self, self._table(X), reset=False, skip_check_array=True)
        if not return_std:
            return self.fit_.predict(X)
        posterior = self.fit_._posterior
        mean, sd = self.fit_._shaped(predict.moments(posterior, posterior.inputs.codes(X)))
        return mean, sd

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
        if hasattr(X, "coords") and X.ndim == 2 and X.dims[1] in X.coords:  # a labelled DataArray
            return X.to_pandas()
        return check_array(X, dtype=None, ensure_all_finite=False, estimator=self, input_name="X")


def _by_position(X: Any, y: Any) -> Any:
    """scikit-learn pairs rows by position, where `fit` refuses indexes that differ."""
    if hasattr(X, "set_axis") and hasattr(y, "set_axis") and len(X) == len(y):
        return y.set_axis(X.index)
    return y
