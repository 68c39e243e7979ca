"""`Fit`: the object that users hold. Its methods check their arguments and hand on the work."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.engine.lane import Progress
from bppr_jax.fitting.gathering import gather
from bppr_jax.fitting.runner import complete_runs
from bppr_jax.fitting.updating import plan_update
from bppr_jax.model.prior import Prior
from bppr_jax.posterior import diagnostics, export, intervals, predict, summary
from bppr_jax.posterior.analysis import (
    effects,
    outliers,
    ridges,
    sensitivity,
    structure,
    subsets,
    subspace,
)
from bppr_jax.posterior.design import suggesting
from bppr_jax.posterior.diagnostics import Diagnosis
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.noise import RowNoise, of_new_rows
from bppr_jax.spec.job import Job

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Fit:
    """A fitted model, as `fit`, `fit_batch` and `load` return it."""

    def __init__(self, job: Job, lanes: list[Progress]) -> None:
        self._job = job
        self._lanes = lanes

    @cached_property
    def _posterior(self) -> Posterior:
        return gather(self._job, self._lanes)

    def __getstate__(self) -> dict[str, Any]:
        return {"_job": self._job, "_lanes": self._lanes}

    def __repr__(self) -> str:
        return summary.as_text(self._posterior)

    def _repr_html_(self) -> str:
        return summary.as_html(self._posterior)

    @property
    def preset(self) -> str:
        """The name of the preset."""
        return self._job.options.preset

    @property
    def prior(self) -> Prior:
        """The prior, with every default filled in."""
        return self._job.options.prior

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs' names; those of an array's columns are x1, x2, ..."""
        return self._job.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' names, in the order of a prediction's last axis."""
        return self._job.response.names

    @property
    def classes(self) -> tuple[Any, ...]:
        """Under "bernoulli" the two labels, sorted; f is the probability of the second."""
        return self._job.response.classes

    @property
    def num_chains(self) -> int:
        """The number of chains."""
        return self._job.options.num_chains

    @property
    def num_draws(self) -> int:
        """The draws kept from each chain."""
        return self._job.options.num_samples // self._job.options.thinning

    @property
    def num_components(self) -> int:
        """The number of components of the response that were fitted; 1 for one output."""
        return len(self._job.response.loadings)

    def predict(self, X: Any) -> np.ndarray:
        """The posterior mean of f at new inputs: (m,), or (m, D) for a two-dimensional y."""
        return self._shaped(predict.mean(self._posterior, self._job.inputs.codes(X)))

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
        posterior, codes = self._posterior, self._job.inputs.codes(X)
        index = None if draws is None else subsets.checked_draws(draws, posterior.total_draws)
        if index is not None and noise:
            posterior = subsets.take(posterior, index.ravel())
        own = _row_noise(posterior, X, len(codes), noise, weights, noise_sd)
        if index is None or noise:
            rng = self._rng(seed)
            values = predict.draws(posterior, codes, rng if noise else None, own)
        else:
            values = predict.to_outputs(posterior, posterior.function.pick(codes, index.ravel()))
        return self._shaped(
            values if index is None else values.reshape(index.shape + values.shape[-2:])
        )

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
        prob, codes = intervals.check_prob(prob), self._job.inputs.codes(X)
        own = _row_noise(self._posterior, X, len(codes), noise, weights, noise_sd)
        lower, upper = self._shaped(intervals.interval(self._posterior, codes, prob, own))
        return lower, upper

    def predict_noise(self, X: Any) -> np.ndarray:
        """The sd of a new observation round f, shaped as `predict` is.

        Under "student" it is that of the normal law with the same 95% interval.
        """
        return self._shaped(predict.noise_sd(self._posterior, self._job.inputs.codes(X)))

    def diagnose(self, X: Any = None) -> Diagnosis:
        """Judge convergence from f at the inputs X, by default 50 spread over the data."""
        codes = None if X is None else self._job.inputs.codes(X)
        if codes is not None and not len(codes):
            raise ValueError("X has no rows, so there is nothing to diagnose.")
        return diagnostics.diagnose(self._posterior, codes)

    def ale(
        self,
        feature: str | int,
        other: str | int | None = None,
        *,
        num_bins: int | None = None,
        num_draws: int | None = 50,
        output: str | int | None = None,
    ) -> "xr.DataArray":
        """The accumulated local effect of one input, or the interaction of two, in y's units.

        The dimensions are chain, draw, a grid named after each input and, if y had two
        dimensions, output. The effect has mean zero over the training rows.

        Args:
            feature, other: Inputs, by name or by position.
            num_bins: The most bins for a numeric input: by default 40, or 20 each for two inputs.
            num_draws: The most draws to use from each chain; None uses all.
            output: One output, by name or by position, instead of all.
        """
        keys = [feature] if other is None else [feature, other]
        return effects.ale(self._posterior, keys, num_bins, num_draws, output)

    def sobol(
        self,
        *,
        bounds: Any = None,
        distributions: Any = None,
        num_points: int = 4096,
        num_draws: int | None = 50,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Sobol indices as shares of variance: `first_order` and `total` (chain, draw, feature).

        The inputs vary independently, by default uniformly over their training ranges or levels.
        If y had two dimensions, these share out the variance summed over the outputs, and
        `first_order_by_output` and `total_by_output` that of each output.

        Args:
            bounds: A mapping from inputs to (lower, upper), a list with such a pair for each
                input, or one pair for all the numeric ones.
            distributions: A mapping from inputs to SciPy or NumPyro distributions or, for a
                category, to the weights of its levels.
            num_points: The size of the quasi-Monte Carlo sample, rounded up to a power of two.
            num_draws: The most draws to use from each chain; None uses all.
            seed: For the sample; by default the fit's own.
        """
        return sensitivity.sobol(
            self._posterior, bounds, distributions, num_points, num_draws, self._rng(seed)
        )

    def active_subspace(
        self,
        *,
        bounds: Any = None,
        num_points: int = 512,
        num_draws: int | None = 25,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """The eigenvalues and directions of E[∇f ∇f′], with each numeric input scaled to (0, 1).

        `eigenvalues` (chain, draw, direction) descend. `eigenvectors` (feature, direction) are
        those of the posterior mean matrix. `alignment` (chain, draw, direction) is the root mean
        square cosine between their span, up to that direction, and the draw's own. Several outputs
        are summed. The arguments are those of `sobol`.
        """
        rng = self._rng(seed)
        return subspace.active_subspace(self._posterior, bounds, num_points, num_draws, rng)

    def outliers(self) -> "pd.DataFrame":
        """How likelihood="student" took each training row, by its position in X.

        Beside `y` and `f`, `weight` is the factor by which the row counted. `probability` is that
        of its lying over five sigmas from f, and `outlier` says whether that is above a half.
        """
        return outliers.table(self._posterior)

    def inclusion(self, *, threshold: float = 10.0) -> "xr.DataArray":
        """The posterior probability that each input is active, by feature.

        Args:
            threshold: An input is active in a draw if dropping it from the ridges changes f on the
                training rows by a sum of squares above `threshold` times σ². The default asks for
                about three standard errors. With 0, any use in a ridge counts, however faint.
        """
        return structure.inclusion(self._posterior, threshold)

    def interactions(self, *, threshold: float = 10.0) -> "xr.DataArray":
        """The posterior probability that two inputs act together in a ridge: (feature, other).

        Args:
            threshold: As for `inclusion`, applied to the part of the pair's effect that is not
                additive. With 0, any two inputs that share a ridge count.
        """
        return structure.interactions(self._posterior, threshold)

    def ridges(self, chain: int = 0, draw: int = -1, *, component: int = 0) -> "pd.DataFrame":
        """One draw's ridges, the largest first: their `kind`, `inputs`, `formula` and `sd`.

        The formula is the projection, in the inputs' own units. `sd` is the ridge function's
        standard deviation on the training rows.
        """
        return ridges.table(self._posterior, chain, draw, component)

    def to_arviz(
        self,
        X: Any = None,
        *,
        log_likelihood: bool | Literal["by_output"] | None = None,
        posterior_predictive: bool | None = None,
        seed: int | None = None,
    ) -> Any:
        """The draws for ArviZ: a DataTree under ArviZ 1, and an InferenceData before it.

        The posterior holds `sigma` (in y's units), `tau` and `num_ridges`, by component if y had
        two dimensions, and under "student" `nu`.

        Args:
            X: Inputs at which the posterior also holds `f`.
            log_likelihood, posterior_predictive: Whether to build these large groups. By default
                each is built unless it would take more than half a gigabyte. For `az.loo_pit`,
                `log_likelihood="by_output"` repeats each row's value for every output.
            seed: For the noise of the posterior predictive; by default the fit's own.
        """
        codes = None if X is None else self._job.inputs.codes(X)
        return export.to_arviz(
            self._posterior, codes, log_likelihood, posterior_predictive, self._rng(seed)
        )

    def resume(self, num_samples: int, *, progress_bar: bool = True) -> "Fit":
        """A new fit that holds these draws and those of `num_samples` further iterations a chain.

        It equals a fit that had run for that long from the start, with the same thinning.
        """
        options = self._job.options
        total = options.num_samples + whole_number("num_samples", num_samples, 1)
        if total // options.thinning == self.num_draws:
            raise ValueError(
                f"num_samples={num_samples} would add no draw: it counts iterations, and this fit "
                f"keeps one in {options.thinning}."
            )
        job = replace(self._job, options=replace(options, num_samples=total, max_samples=total))
        lanes = [lane._replace(tail=None) for lane in self._lanes]
        return Fit(*complete_runs([job], [lanes], origin=self, progress_bar=progress_bar)[0])

    def update(
        self,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        noise_sd: Any = None,
        progress_bar: bool = True,
    ) -> "Fit":
        """A new fit of this one's rows and these, whose chains start where this one's ended.

        It has the options that this fit was given. If at most a quarter of all the rows are new, it
        warms up briefly and, unless the run's length was given, takes fewer samples.

        Args:
            weights, noise_sd: Those of the new rows. They can be left out if the old rows all had
                the same.
        """
        job, lanes = plan_update(self._job, self._lanes, X, y, weights, noise_sd)
        result = Fit(*complete_runs([job], [lanes], origin=self, progress_bar=progress_bar)[0])
        diagnostics.warn_if_doubtful(result._posterior, stacklevel=2)
        return result

    def suggest(
        self,
        count: int = 1,
        *,
        goal: str = "explore",
        bounds: Any = None,
        candidates: Any = None,
        output: str | int | None = None,
        seed: int | None = None,
    ) -> Any:
        """Inputs for the next runs, the best first: a pandas frame if X had names, or an array.

        Args:
            goal: "explore" most reduces the variance of f over the domain. "minimize" and
                "maximize" have the greatest expected improvement on the best f so far.
            bounds: As for `sobol`; by default the training ranges, and all levels.
            candidates: Rows to choose from, which are then the domain too.
            output: One output, by name or by position. To optimise, one of several must be named.
            seed: For the points that are tried; by default it follows from the fit.
        """
        rng = self._rng(seed, len(self._job.Y))
        return suggesting.suggest(self._posterior, count, goal, bounds, candidates, output, rng)

    def as_function(self) -> Callable[..., Any]:
        """The posterior mean, or one draw, as a pure JAX function in the user's units.

        The function is `f(x, draw=None)`, for x of shape (..., inputs). `draw` indexes the pooled
        draws, as chain * num_draws + draw, and may be traced. The function pickles.
        """
        from bppr_jax.posterior.function.traced import Emulator

        return Emulator(self._posterior.function, self._job.response)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one NetCDF file, which `load` opens."""
        from bppr_jax.storage import save_fit

        save_fit(path, self._job, self._lanes)

    def _rng(self, seed: int | None, stream: int = 1) -> np.random.Generator:
        return np.random.default_rng(
            [whole_number("seed", seed, 0, self._job.options.seed), stream]
        )

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values if self._job.response.multivariate else values[..., 0]


def _row_noise(
    posterior: Posterior, X: Any, count: int, noise: bool, weights: Any, noise_sd: Any
) -> RowNoise | None:
    if noise:
        return of_new_rows(posterior, count, weights, noise_sd, X)
    if weights is not None or noise_sd is not None:
        raise ValueError("weights and noise_sd describe the noise, so they need noise=True.")
    return None
