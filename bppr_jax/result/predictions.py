"""The methods of a `Fit` that predict."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bppr_jax.data.tables import as_new_rows
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.analysis import subsets
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.noise import RowNoise, of_new_rows
from bppr_jax.result.core import Core


class Predictions(Core):
    def predict(self, X: Any) -> np.ndarray:
        """The posterior mean of f at new inputs: (m,), or m rows shaped as those of y were."""
        return self._shaped(predict.mean(self._posterior, self._codes(X)), X)

    def predict_draws(
        self,
        X: Any,
        noise: bool = False,
        *,
        draws: Any = None,
        weights: Any = None,
        noise_sd: Any = None,
        seed: int | None = None,
    ) -> np.ndarray:
        """Draws of f, or with `noise` of new observations: (chain, draw, m) or (chain, draw, m, D).

        Args:
            draws: Only these, numbered as chain * num_draws + draw. They take the place of the
                first two axes.
            weights, noise_sd: As for `predict_interval`.
            seed: For the noise; by default the fit's own.
        """
        posterior, codes = self._posterior, self._codes(X)
        index = None if draws is None else subsets.checked_draws(draws, posterior.total_draws)
        if index is not None and noise:
            posterior = subsets.take(posterior, index.ravel())
        own = _row_noise(posterior, X, len(codes), noise, weights, noise_sd)
        if index is None or noise:
            rng = self._rng(seed)
            values = predict.draws(posterior, codes, rng if noise else None, own)
        else:
            scores = posterior.function.pick(codes, index.ravel())
            values = predict.of_scores(posterior, scores, index.ravel())
        if index is None:
            return self._shaped(values, X, ("chain", "draw"))
        values = values.reshape(index.shape + values.shape[-2:])
        return self._shaped(values, X, ("draw",) * index.ndim)

    def predict_interval(
        self,
        X: Any,
        prob: float = 0.95,
        noise: bool = True,
        *,
        weights: Any = None,
        noise_sd: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval (lower, upper) of a new observation, or without `noise` of f.

        Args:
            weights, noise_sd: Those of the new rows. Without either, a row's noise is the root mean
                square of the training rows' or, under "heteroscedastic", what was learnt for it.
        """
        prob, codes = intervals.check_prob(prob), self._codes(X)
        own = _row_noise(self._posterior, X, len(codes), noise, weights, noise_sd)
        lower, upper = intervals.interval(self._posterior, codes, prob, own)
        return self._shaped(lower, X), self._shaped(upper, X)

    def predict_noise(self, X: Any) -> np.ndarray:
        """The sd of a new observation round f, shaped as `predict` is.

        Under "student" it is that of the normal law with the same 95% interval.
        """
        return self._shaped(predict.noise_sd(self._posterior, self._codes(X)), X)

    def as_function(self) -> Callable[..., Any]:
        """The posterior mean, or one draw, as a pure JAX function in the user's units.

        The function is `f(x, draw=None)`, for x of shape (..., inputs). `draw` indexes the pooled
        draws, as chain * num_draws + draw, and may be traced. The function pickles.
        """
        from bppr_jax.posterior.emulator import as_function

        return as_function(self._posterior)

    def _shaped(self, values: np.ndarray, X: Any, leading: tuple[str, ...] = ()) -> Any:
        """From (*leading, rows, outputs) to the form that y had."""
        response = self._job.response
        if not (layout := response.layout):
            return values if response.multivariate else values[..., 0]
        labels = as_new_rows(X, self._job.inputs.names).labels.index if layout.dims else None
        return layout.restore(values, leading, labels)


def _row_noise(
    posterior: Posterior, X: Any, count: int, noise: bool, weights: Any, noise_sd: Any
) -> RowNoise | None:
    if noise:
        return of_new_rows(posterior, count, weights, noise_sd, X)
    if weights is not None or noise_sd is not None:
        raise ValueError("weights and noise_sd describe the noise, so they need noise=True.")
    return None
