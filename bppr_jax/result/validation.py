"""The method of a `Fit` that scores its predictions on held-out rows.

A fit's *job* holds its resolved options and its encoded training data. The *domain* is the inputs'
distribution: as the user declared it, or else over the training ranges.
"""

from typing import TYPE_CHECKING, Any

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.groups import read_groups
from bppr_jax.posterior import intervals
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.noise import of_new_rows
from bppr_jax.posterior.validation import testing
from bppr_jax.result.core import Core
from bppr_jax.run.fitting.folds import cross_validate

if TYPE_CHECKING:
    import xarray as xr


class Validation(Core):
    """The method of `Fit` that scores it on held-out rows."""

    def validate(
        self,
        X: Any = None,
        y: Any = None,
        *,
        folds: int = 5,
        groups: Any = None,
        prob: float = 0.95,
        weights: Any = None,
        noise_sd: Any = None,
        seed: int | None = None,
        progress_bar: bool = True,
    ) -> "xr.Dataset":
        """Score the fit on new observations: these rows, or else its own, by refitting in folds.

        By `row` it has `y`, `mean`, `lower`, `upper` and `z`, the error in predicted sds. Over
        them all it has `rmse`, `crps`, `coverage`, `r2` and, for two classes, `log_loss`. If y had
        several outputs, each has an `output` dimension. `attrs["verdict"]` says in a sentence
        whether the intervals can be trusted. It warns if the folds do not represent the domain.

        Args:
            folds: Without X and y, the parts into which the rows are dealt. Each is predicted by
                a shorter fit of the others.
            groups: A label for each row that the fit was given, in that order, or the names of
                some inputs. Rows that have the same label, or values of those, share a fold.
            prob: The intervals' probability.
            weights, noise_sd: Those of the test rows, as for `predict_interval`.
            seed: For the folds and the CRPS; by default the fit's own.
        """
        prob, folds = intervals.check_prob(prob), whole_number("folds", folds, 2)
        job, posterior, rng = self._job, self._posterior, self._rng(seed)
        if X is None and y is None:
            if weights is not None or noise_sd is not None:
                raise ValueError("weights and noise_sd describe test rows, so they need X and y.")
            if groups is not None:
                groups = read_groups(groups, job.inputs, job.codes, job.rows)
            domain = Domain.for_runs(posterior, None)
            return cross_validate(job, domain, folds, groups, prob, rng, progress_bar)
        if X is None or y is None:
            raise ValueError("Give both X and y, or neither to refit the training rows in folds.")
        if groups is not None:
            raise ValueError("groups does not work with test rows, as it deals rows into folds.")
        codes, lenient = self._codes(X), job.options.missing != "error"
        Y = testing.read_response(
            posterior, X, y, len(codes), lenient, weights=weights, noise_sd=noise_sd
        )
        noise = of_new_rows(posterior, len(codes), weights, noise_sd, X)
        return testing.on_test_rows(posterior, codes, Y, noise, prob, rng)
