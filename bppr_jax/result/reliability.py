"""The methods of a `Fit` that carry the uncertainty of the inputs through to the outputs.

The *space* holds the distributions that the user declared for the inputs. The *runs* are the
training rows.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.reliability import probability, propagation
from bppr_jax.result.core import Core

if TYPE_CHECKING:
    import xarray as xr


class Reliability(Core):
    """The methods of `Fit` that give an output's distribution and its chance of passing a limit."""

    def propagate(
        self,
        *,
        at: Mapping[Any, Any] | None = None,
        output: str | int | None = None,
        prob: float | Sequence[float] = propagation.DEFAULT_PROBS,
        bounds: Any = None,
        distributions: Any = None,
        num_points: int = 16384,
        num_draws: int | None = 50,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Return the distribution of f when the inputs vary, by default as the fit's space says.

        `mean` and `sd` are (chain, draw), and `quantile` is (chain, draw, prob). Several outputs
        add a dimension. The spread over the draws is the emulator's own uncertainty, and noise is
        left out. `attrs["assumed"]` says how the inputs varied.

        Args:
            at: A mapping from some inputs to values at which they are fixed. An input that is
                correlated with one of them follows its conditional distribution.
            output: One output, by name or by position, instead of all.
            prob: The probabilities of the quantiles.
            bounds, distributions, num_points, num_draws, seed: As for `sobol`.
        """
        domain = Domain.of(self._job.inputs, bounds, distributions, at)
        return propagation.propagate(
            self._posterior, domain, output, prob, num_points, num_draws, self._rng(seed)
        )

    def probability(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        output: str | int | None = None,
        at: Mapping[Any, Any] | None = None,
        bounds: Any = None,
        distributions: Any = None,
        num_points: int = 16384,
        num_draws: int | None = 50,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Return the probability that f passes a limit when the inputs vary, however rare that is.

        `probability` is (chain, draw), and its spread is the emulator's own uncertainty.
        `sampling_error` is each draw's standard error from importance sampling, which all the draws
        largely share. It warns if the failures lie far from the runs, and says how to add runs.

        Args:
            above, below: The limit. Give one of the two.
            output: One output, by name or by position. One of several must be named.
            at, bounds, distributions, num_points, num_draws, seed: As for `propagate`.
        """
        domain = Domain.of(self._job.inputs, bounds, distributions, at)
        return probability.probability(
            self._posterior, domain, output, above, below, num_points, num_draws, self._rng(seed)
        )
