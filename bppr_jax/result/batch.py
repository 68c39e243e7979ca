"""`FitBatch`: the fits of several data sets, which predict, export and save as one."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.errors import labelled_warnings, listing
from bppr_jax.posterior.convergence.agreement import assess
from bppr_jax.posterior.convergence.verdict import judge
from bppr_jax.posterior.export import join_exports
from bppr_jax.result import Fit
from bppr_jax.storage import save_batch

if TYPE_CHECKING:
    import pandas as pd


class FitBatch(list[Fit]):
    """The list of fits that `fit_batch` returns. A named fit is also found by its name."""

    def __init__(self, fits: Iterable[Fit] = (), names: Iterable[str | None] = ()) -> None:
        super().__init__(fits)
        # A name belongs to its fit and not to a position, so the list may be changed like any.
        self._named = {
            name: fit for name, fit in zip(names, self, strict=False) if name is not None
        }

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self.names:
            raise KeyError(f"There is no data set {key!r}. The batch has {listing(self.names)}.")
        return self._named[key]

    def __repr__(self) -> str:
        return f"A batch of {len(self)} fits: {listing(self.names)}. See its summary()."

    @property
    def names(self) -> tuple[str | int, ...]:
        """The name of each fit's data set, or its position if it has none."""
        name_of = {id(fit): name for name, fit in self._named.items()}
        return tuple(name_of.get(id(fit), position) for position, fit in enumerate(self))

    def predict(self, X: Any, *, output: str | int | None = None) -> Any:
        """Return every fit's posterior mean of f, as an array (data set, m, ...).

        Args:
            X: New inputs for all the fits. A list with an X for each fit gives a list of results.
            output: One output, by name or by position.
        """
        means = self._for_each(X, lambda fit, rows: fit.predict(rows, output=output))
        return means if _has_one_for_each(X) else self._stacked(means)

    def predict_interval(
        self, X: Any, prob: float = 0.95, noise: bool = True, *, output: str | int | None = None
    ) -> tuple[Any, Any]:
        """Return the ends (lower, upper) of every fit's interval, each shaped as by `predict`."""
        intervals = self._for_each(
            X, lambda fit, rows: fit.predict_interval(rows, prob, noise, output=output)
        )
        lower, upper = [ends[0] for ends in intervals], [ends[1] for ends in intervals]
        if _has_one_for_each(X):
            return lower, upper
        return self._stacked(lower), self._stacked(upper)

    def summary(self) -> "pd.DataFrame":
        """Return a frame with a row for each data set.

        `verdict` and `mc_error` are those of `diagnose`. `rhat` and `ess` are medians for f.
        `sigma` and `num_ridges` are posterior means, for the first component if there are several.
        `draws` counts those of all the chains.
        """
        import pandas as pd

        agreements = assess([fit._posterior for fit in self])
        rows = [
            (
                len(agreement.posterior.Y),
                *judge(agreement),
                max(agreement.errors),
                agreement.posterior.sigma[..., 0].mean(),
                agreement.posterior.num_ridges[..., 0].mean(),
                agreement.posterior.total_draws,
            )
            for agreement in agreements
        ]
        columns = ["rows", "verdict", "rhat", "ess", "mc_error", "sigma", "num_ridges", "draws"]
        return pd.DataFrame(rows, index=pd.Index(self.names, name="dataset"), columns=columns)

    def to_arviz(self, X: Any = None, **options: Any) -> Any:
        """Return the draws for ArviZ as `Fit.to_arviz` does, with a further dimension `dataset`.

        Longer fits are thinned evenly to as many draws as the shortest has. Where data sets differ
        in their rows or inputs, what one lacks is NaN.

        Args:
            X: Inputs at which the posterior also holds `f`, as for `predict`.
            **options: Those of `Fit.to_arviz`.
        """
        self._require_fits("export")
        exports = self._for_each(X, lambda fit, rows: fit.to_arviz(rows, **options))
        return join_exports(exports, self.names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits and their names to one NetCDF file, which `load` opens."""
        self._require_fits("save")
        names = [name if isinstance(name, str) else None for name in self.names]
        save_batch(path, [(name, fit._stored()) for name, fit in zip(names, self, strict=True)])

    def _for_each(self, X: Any, compute: Callable[[Fit, Any], Any]) -> list[Any]:
        """Call a function with each fit and its inputs. Errors and warnings name the data set."""
        inputs = X if _has_one_for_each(X) else [X] * len(self)
        if len(inputs) != len(self):
            raise ValueError(
                f"X is a list of {len(inputs)} tables, but the batch has {len(self)} fits. Give "
                "one table for each fit, or a single table for all."
            )
        results = []
        for name, fit, rows in zip(self.names, self, inputs, strict=True):
            try:
                with labelled_warnings(label(name)):
                    results.append(compute(fit, rows))
            except (ValueError, TypeError) as error:
                raise type(error)(f"{label(name)}{error}") from None
        return results

    def _stacked(self, results: list[Any]) -> np.ndarray:
        """Stack the fits' results, or explain why they have no common shape."""
        self._require_fits("predict")
        for name, result in zip(self.names, results, strict=True):
            if result.shape != results[0].shape:
                raise ValueError(
                    f"{label(name)}its prediction has shape {result.shape}, but the first has "
                    f"{results[0].shape}. Pass a list with an X for each fit, to get a list."
                )
        return np.stack(results)

    def _require_fits(self, action: str) -> None:
        if not self:
            raise ValueError(f"The batch is empty, so there is nothing to {action}.")


def label(name: str | int) -> str:
    """Return the words with which a message about one data set of a batch begins."""
    return f"Data set {name!r}: "


def _has_one_for_each(X: Any) -> bool:
    """Return whether X is a list of tables, and not one table given as a list of rows."""
    if not isinstance(X, list | tuple) or not X:
        return False
    first = X[0]
    if isinstance(first, Mapping):  # Its values are columns in a table, but numbers in a row.
        return any(np.ndim(value) for value in first.values())
    return hasattr(first, "columns") or np.ndim(first) > 1
