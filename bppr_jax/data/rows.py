"""What belongs to each row besides X and y: its weight, or its known noise."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import MIN_ROWS
from bppr_jax.data.missing import usable_rows
from bppr_jax.data.tables import as_table, check_aligned, is_scalar

# Known noise counts as at least this share of y's sd, or the algebra would lose all precision.
LEAST_NOISE = 1e-4
# For the same reason no weight counts as less than this share of the largest.
LEAST_WEIGHT = 1e-30
MAX_COUNTED_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Rows:
    """What is known of the training rows. A field is None if there is nothing to say."""

    weights: np.ndarray | None = None  # of the training rows
    noise_sd: np.ndarray | None = None  # of the training rows, in y's units
    uses: np.ndarray | None = None  # how many training rows came from each of the caller's rows
    failed: np.ndarray | None = None  # the encoded inputs of rows left out for lack of a response
    capped: np.ndarray | None = None  # the weights that are fitted, if the largest were capped
    originals: np.ndarray | None = None  # for each row, the one that stands for all its copies

    def take(self, index: np.ndarray) -> "Rows":
        """Return the weights and the known noise of the rows at `index`."""
        weights, noise_sd, capped = (
            values if values is None else values[index]
            for values in (self.weights, self.noise_sd, self.capped)
        )
        return Rows(weights, noise_sd, capped=capped)

    def counted(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the training rows that the likelihood counts, and every row's place among them."""
        originals = np.arange(count) if self.originals is None else self.originals
        return np.unique(originals, return_inverse=True)

    def with_failed(self, codes: np.ndarray) -> "Rows":
        """Return these rows, with the encoded inputs of further runs that gave no response."""
        failed = codes if self.failed is None else np.vstack([codes, self.failed])
        return replace(self, failed=failed if len(failed) else None)

    def positions(self, count: int) -> np.ndarray:
        """Return where each of the `count` training rows was in the caller's data."""
        if self.uses is None:
            return np.arange(count)
        return np.repeat(range(len(self.uses)), self.uses)

    def precisions(self, count: int, unit: float) -> tuple[np.ndarray, float]:
        """Return weights of mean 1, and the noise variance at weight 1 or else 0 if it is unknown.

        The variance is that of y divided by `unit`.
        """
        counted = self.counted(count)[0]
        if self.noise_sd is not None and unit > 0:
            precisions = np.clip(self.noise_sd / unit, LEAST_NOISE, 1e10) ** -2.0
            return precisions / precisions[counted].mean(), float(1 / precisions[counted].mean())
        if self.weights is None:
            return np.ones(count), 0.0
        weights = self.weights if self.capped is None else self.capped
        weights = np.maximum(weights / weights.max(), LEAST_WEIGHT)
        return weights / weights[counted].mean(), 0.0


def read_row_values(name: str, values: Any, count: int, X: Any = None) -> np.ndarray | None:
    """Check `weights` or `noise_sd`: one number for each of `count` rows, or one for all."""
    if values is None:
        return None
    if isinstance(values, str):
        raise DataError(f"{name} must be numbers, not the text {values!r}. Pass the column itself.")
    if is_scalar(values):
        values = np.full(count, values)
    table = as_table(values, name)
    if len(table.names) != 1 or table.num_rows != count:
        raise DataError(
            f"{name} needs one number for each of X's {count} rows, but it has {table.num_rows} "
            f"row(s) and {len(table.names)} column(s)."
        )
    check_aligned(X, values, name)
    column = table.column(0)
    if (blank := column.blanks()[0]).any():
        raise DataError(
            f"{name} has a missing value in {column.row(int(blank.argmax()))}, and is never "
            "imputed. Fill it in, or leave the row out."
        )
    numbers = column.numbers("Correct the value.")
    if (numbers < 0).any():
        row = int(np.argmax(numbers < 0))
        raise DataError(f"{name} cannot be negative, but is {numbers[row]:g} in {column.row(row)}.")
    return numbers


def check_all_aligned(**arguments: Any) -> None:
    """Refuse any two arguments whose row labels disagree."""
    for first, second in combinations(arguments, 2):
        check_aligned(arguments[first], arguments[second], second, first)


def training_rows(
    X: Any, y: Any, weights: Any, noise_sd: Any, missing: str, categorical: Any, counts: bool
) -> tuple[Any, Any, Rows, int]:
    """Return X, y and the `Rows` that are fitted, and the number dropped for missing values.

    With `counts`, a weight says how often its row occurred.
    """
    inputs = as_table(X, "X")
    check_all_aligned(X=inputs, y=y, weights=weights, noise_sd=noise_sd)
    weights = read_row_values("weights", weights, inputs.num_rows)
    noise_sd = read_row_values("noise_sd", noise_sd, inputs.num_rows)
    kept, given = np.arange(inputs.num_rows), inputs.num_rows
    if weights is not None and y is not None and (outputs := as_table(y, "y")).num_rows == given:
        kept = np.repeat(kept, _counts(weights)) if counts else np.flatnonzero(weights)
        if len(kept) < min(MIN_ROWS, given):
            raise DataError(
                f"{np.count_nonzero(weights == 0)} of the {given} weights are zero, which leaves "
                f"their rows out, while a fit needs at least {MIN_ROWS} rows."
            )
        inputs, y = inputs.take(kept), outputs.take(kept)
    inputs, y, dropped = usable_rows(inputs, y, missing, categorical)
    uses = np.bincount(kept[~dropped], minlength=given)
    rows = Rows(None if counts else weights, noise_sd).take(kept[~dropped])
    rows = Rows(rows.weights, rows.noise_sd, None if np.all(uses == 1) else uses)
    return inputs, y, rows, int(dropped.sum())


def _counts(weights: np.ndarray) -> np.ndarray:
    """Return the weights as whole numbers of occurrences, or refuse them."""
    if np.any(weights % 1) or weights.sum() > max(MAX_COUNTED_ROWS, len(weights)):
        raise DataError(
            'Fractional weights do not work with likelihood="bernoulli": a weight there is the '
            f"number of times that its row occurred, up to {MAX_COUNTED_ROWS:,} in all. Round them."
        )
    return weights.astype(int)
