"""The methods of a `Fit` that say what it has learnt.

A fit's *job* holds its resolved options and its encoded training data. A *feature* is one input as
the user gave it. The *runs* are the training rows. The *space* holds the distributions that the
user declared for the inputs. A *component* is one of the responses that are fitted separately: y
itself, or a principal component of several outputs.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from bppr_jax.posterior import export
from bppr_jax.posterior.analysis import (
    effects,
    outliers,
    ridges,
    sensitivity,
    shapley,
    structure,
    subspace,
)
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.convergence.diagnosis import Diagnosis, diagnose
from bppr_jax.result.core import Core

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Analyses(Core):
    """The methods of `Fit` that describe the fitted function and the chains."""

    def diagnose(self, X: Any = None) -> Diagnosis:
        """Judge convergence from f at the inputs X, by default 50 spread over the data."""
        codes = None if X is None else self._job.inputs.codes(X)
        if codes is not None and not len(codes):
            raise ValueError("X has no rows, so there is nothing to diagnose.")
        return diagnose(self._posterior, codes)

    def ale(
        self,
        feature: str | int,
        other: str | int | None = None,
        *,
        num_bins: int | None = None,
        num_draws: int | None = 50,
        output: str | int | None = None,
    ) -> "xr.DataArray":
        """Return the accumulated local effect of one input, or interaction of two, in y's units.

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
        groups: Mapping[str, Any] | None = None,
        num_points: int = 4096,
        num_draws: int | None = 50,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Return the Sobol indices `first_order` and `total`, each (chain, draw, feature).

        The inputs vary independently: by default as in the fit's space, or else uniformly over
        their training ranges or levels. `attrs["assumed"]` says how. It warns if that goes far
        beyond the runs. An index is NaN if the runs held its input constant, or if the components
        miss most of its output's variance. Correlations in the space are ignored, with a warning;
        `shapley` allows for them.

        If y had two dimensions, these share out the variance summed over the outputs, and
        `first_order_by_output` and `total_by_output` that of each output.

        Args:
            bounds: A mapping from inputs to (lower, upper), a list with such a pair for each
                input, or one pair for all the numeric ones.
            distributions: A mapping from inputs to SciPy or NumPyro distributions or, for a
                category, to the weights of its levels.
            groups: A mapping from names to lists of inputs that count as one. The groups come
                first among the features, and then the inputs that are in none.
            num_points: The size of the quasi-Monte Carlo sample, rounded up to a power of two.
            num_draws: The most draws to use from each chain; None uses all.
            seed: For the sample; by default the fit's own.
        """
        domain = Domain.of(self._job.inputs, bounds, distributions)
        return sensitivity.sobol(
            self._posterior, domain, groups, num_points, num_draws, self._rng(seed)
        )

    def shapley(
        self,
        *,
        at: Mapping[Any, Any] | None = None,
        bounds: Any = None,
        distributions: Any = None,
        num_points: int = 16384,
        num_draws: int | None = 50,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Return each input's Shapley `effect`, (chain, draw, feature): its share of f's variance.

        The effects add up to 1 even if the inputs are correlated. What an interaction or a
        correlation explains is shared among the inputs in it, so an input that f ignores has an
        effect if it is correlated with one that matters. If y had two dimensions, these share out
        the variance summed over the outputs, and `effect_by_output` that of each output.

        Args:
            at: Inputs that are fixed, as for `propagate`.
            bounds, distributions, num_points, num_draws, seed: As for `sobol`.
        """
        domain = Domain.of(self._job.inputs, bounds, distributions, at)
        return shapley.shapley(self._posterior, domain, num_points, num_draws, self._rng(seed))

    def active_subspace(
        self,
        *,
        bounds: Any = None,
        num_points: int = 512,
        num_draws: int | None = 25,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Return the eigenvalues and directions of E[∇f ∇f′], with numeric inputs scaled to (0, 1).

        `eigenvalues` (chain, draw, direction) descend. `eigenvectors` (feature, direction) are
        those of the posterior mean matrix. `alignment` (chain, draw, direction) is the root mean
        square cosine between their span, up to that direction, and the draw's own. Several outputs
        are summed. The arguments are those of `sobol`. An input with a log-uniform or lognormal
        distribution in the space is scaled on a log scale.
        """
        rng = self._rng(seed)
        return subspace.active_subspace(self._posterior, bounds, num_points, num_draws, rng)

    def outliers(self) -> "pd.DataFrame":
        """Return how likelihood="student" weighed each training row, by its position in X.

        Beside `y` and `f`, `weight` is the factor by which the row counted. `probability` is that
        of its lying over five sigmas from f, and `outlier` says whether that is above a half.
        """
        return outliers.table(self._posterior)

    def inclusion(self, *, threshold: float = 10.0) -> "xr.DataArray":
        """Return the posterior probability that each input is active, by feature.

        Args:
            threshold: An input is active in a draw if dropping it from the ridges changes f on the
                training rows by a sum of squares above `threshold` times σ². The default asks for
                about three standard errors. With 0, any use in a ridge counts, however faint.
        """
        return structure.inclusion(self._posterior, threshold)

    def interactions(self, *, threshold: float = 10.0) -> "xr.DataArray":
        """Return the posterior probability that two inputs interact: (feature, other).

        Args:
            threshold: As for `inclusion`, applied to the part of the pair's effect that is not
                additive. With 0, any two inputs that share a ridge count.
        """
        return structure.interactions(self._posterior, threshold)

    def ridges(self, chain: int = 0, draw: int = -1, *, component: int = 0) -> "pd.DataFrame":
        """Return one draw's ridges, the largest first: their `kind`, `inputs`, `formula` and `sd`.

        The formula is the projection, or what holds inside a box, in the inputs' own units. `sd`
        is the term's standard deviation on the training rows.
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
        """Return the draws for ArviZ: a DataTree under ArviZ 1, and an InferenceData before it.

        The posterior holds `sigma` (in y's units), `tau` and `num_ridges`, by component if y had
        two dimensions, and under "student" `nu`. A sampled kernel adds `inverse_length_scale` and
        `gp_variance`. The sample statistics have the log density `lp`, and `diverging`.

        Args:
            X: Inputs at which the posterior also holds `f`.
            log_likelihood, posterior_predictive: Whether to build these large groups. By default
                each is built unless it would take more than half a gigabyte. For `az.loo_pit`,
                `log_likelihood="by_output"` repeats each row's value for every output.
            seed: For the noise of the posterior predictive; by default the fit's own.
        """
        codes = None if X is None else self._job.inputs.codes(X)
        rng = self._noise_rng(seed, self._job.codes)
        return export.to_arviz(self._posterior, codes, log_likelihood, posterior_predictive, rng)
