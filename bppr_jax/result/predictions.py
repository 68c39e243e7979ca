"""The methods of a `Fit` that predict."""

import os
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
    """The methods of `Fit` that predict at new inputs, or export the emulator."""

    def predict(self, X: Any, *, output: str | int | None = None) -> np.ndarray:
        """Return the posterior mean of f at new inputs: (m,), or m rows shaped as y's were.

        Args:
            output: One output, by name or by position. The result is then (m,).
        """
        output_position = self._output_position(output)
        return self._shaped(
            predict.mean(self._posterior, self._codes(X), output_position), X, output_position
        )

    def predict_draws(
        self,
        X: Any,
        noise: bool = False,
        *,
        draws: Any = None,
        weights: Any = None,
        noise_sd: Any = None,
        seed: int | None = None,
        output: str | int | None = None,
    ) -> np.ndarray:
        """Return draws of f or, with `noise`, of new observations: (chain, draw, m, ...).

        Each draw of f is one function, whichever rows it is evaluated at.

        Args:
            draws: Only these, numbered as chain * num_draws + draw. They take the place of the
                first two axes.
            weights, noise_sd: As for `predict_interval`.
            seed: For the noise. By default it follows from the fit's seed and from X. Either way
                it differs with `draws`, so that a loop of calls gets independent noise.
            output: As for `predict`.
        """
        output_position, codes = self._output_position(output), self._codes(X)
        posterior = self._posterior
        index = None if draws is None else subsets.checked_draws(draws, posterior.total_draws)
        if index is not None and noise:
            posterior = posterior.take(index.ravel())
        row_noise = _row_noise(posterior, X, len(codes), noise, weights, noise_sd)
        posterior = posterior.only_output(output_position)
        if noise:
            values = predict.draws(posterior, codes, self._noise_rng(seed, codes, index), row_noise)
        elif index is None:
            values = predict.draws(posterior, codes)
        else:
            scores = posterior.function.pick(codes, index.ravel())
            values = predict.of_scores(posterior, scores, index.ravel())
        if index is None:
            return self._shaped(values, X, output_position, ("chain", "draw"))
        values = values.reshape(index.shape + values.shape[-2:])
        return self._shaped(values, X, output_position, ("draw",) * index.ndim)

    def predict_interval(
        self,
        X: Any,
        prob: float = 0.95,
        noise: bool = True,
        *,
        weights: Any = None,
        noise_sd: Any = None,
        output: str | int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the central interval (lower, upper) of new observations, or without `noise` of f.

        Args:
            weights, noise_sd: Those of the new rows. Without either, a row's noise is the root mean
                square of the training rows' or, under "heteroscedastic", what was learnt for it.
            output: As for `predict`.
        """
        prob, output_position = intervals.check_prob(prob), self._output_position(output)
        codes = self._codes(X)
        row_noise = _row_noise(self._posterior, X, len(codes), noise, weights, noise_sd)
        lower, upper = intervals.interval(self._posterior, codes, prob, row_noise, output_position)
        return self._shaped(lower, X, output_position), self._shaped(upper, X, output_position)

    def predict_noise(self, X: Any) -> np.ndarray:
        """Return the sd of a new observation round f, shaped as `predict` is.

        Under "student" it is that of the normal distribution with the same 95% interval.
        """
        return self._shaped(predict.noise_sd(self._posterior, self._codes(X)), X)

    def as_function(self) -> Callable[..., Any]:
        """Return the posterior mean, or one draw, as a pure JAX function in the user's units.

        The function is `f(x, draw=None)`, for x of shape (..., inputs). `draw` indexes the pooled
        draws, as chain * num_draws + draw, and may be traced. The function pickles.
        """
        from bppr_jax.posterior.traced import TracedFunction

        return TracedFunction(self._posterior)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator to one file, which gives the mean and the sd without this package.

        A `.py` file is a module that needs only NumPy, and has `predict(X, return_std=False)`. A
        `.onnx` file runs in ONNX Runtime, and writing it needs the extra `onnx`. Either contains
        the training inputs.
        """
        from bppr_jax.posterior.portable import export

        export(self._posterior, path)

    def _output_position(self, output: str | int | None) -> int | None:
        """Return the position of the output that the caller chose, or None for all of them."""
        if output is None:
            return None
        position = subsets.output_index(self._posterior, output)
        self._job.response.require_present(position)
        return position

    def _shaped(
        self, values: np.ndarray, X: Any, output: int | None = None, leading: tuple[str, ...] = ()
    ) -> Any:
        """Turn (*leading, rows, outputs) into the form that y had, or into that of one output."""
        if output is not None:
            return values[..., 0]
        response = self._job.response
        if not (layout := response.layout):
            return values if response.multivariate else values[..., 0]
        labels = as_new_rows(X, self._job.inputs.names).labels.index if layout.dims else None
        return layout.restore(values, leading, labels)


def _row_noise(
    posterior: Posterior, X: Any, count: int, noise: bool, weights: Any, noise_sd: Any
) -> RowNoise | None:
    """Return the noise of `count` new rows, or None if the caller asked for f alone."""
    if noise:
        return of_new_rows(posterior, count, weights, noise_sd, X)
    if weights is not None or noise_sd is not None:
        raise ValueError("weights and noise_sd describe the noise, so they need noise=True.")
    return None
