"""What an exported file holds: the emulator, and how to read the user's inputs for it.

Every method here but `of` is copied into an exported module, so it may use nothing but NumPy.

*Codes* are rows of inputs, with categories as level indices, and the *design* is their matrix of
standardised numbers and dummies. `xp` is the array namespace in which a method computes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.data.design_matrix import DesignColumns, LevelCodes
from bppr_jax.posterior import condensing
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.emulator import Emulator
from bppr_jax.posterior.noise import of_new_rows

# A block of rows has about this many values in its largest array.
BLOCK_VALUES = 2**16


@dataclass(frozen=True, eq=False)
class PortableModel:
    """An emulator, with all that it needs to check and encode the user's inputs."""

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    # For each input its levels in the order of their indices, or nothing if it takes any number.
    levels: tuple[tuple[Any, ...], ...]
    has_named_inputs: bool
    imputes: bool  # whether a missing value is filled in
    level_codes: tuple[LevelCodes, ...]  # for each input
    design_columns: DesignColumns
    emulator: Emulator
    noise_scale: float  # of a typical new row, over σ
    row_shape: tuple[int, ...]  # of the prediction for one row
    block_rows: int

    @classmethod
    def of(cls, posterior: Posterior) -> "PortableModel":
        inputs, response = posterior.inputs, posterior.response
        emulator = condensing.emulator(posterior)
        row_shape = (len(response.names),) if response.multivariate else ()
        values_by_row = max(emulator.prepare(of_members=False), len(response.names))
        return cls(
            input_names=inputs.names,
            output_names=response.names,
            levels=tuple(() if f.interpolates else f.known_levels for f in inputs.features),
            has_named_inputs=inputs.named,
            imputes=inputs.imputes,
            level_codes=tuple(feature.level_codes for feature in inputs.features),
            design_columns=inputs.design_columns,
            emulator=emulator,
            noise_scale=float(of_new_rows(posterior, 1).by_row[0]),
            row_shape=tuple(response.layout.shape) if response.layout else row_shape,
            block_rows=max(BLOCK_VALUES // values_by_row, 16),
        )

    def predict(self, X: Any, return_std: bool) -> Any:
        """Check the inputs, and return the mean or, with `return_std`, the mean and the sd."""
        numbers = self.read_numbers(X)
        codes = self.to_codes(numbers, np)
        unusable = self.is_unusable(codes, np)
        if unusable.any():
            row, position = np.argwhere(unusable)[0].tolist()
            raise self.value_error(position, row, numbers[row, position].item())
        results = np.empty((2 if return_std else 1, len(codes), len(self.output_names)))
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(codes), self.block_rows):
                rows = slice(start, start + self.block_rows)
                results[:, rows] = self.at_codes(codes[rows], np, return_std)
        overflows = ~np.isfinite(results) & ~np.isnan(self.emulator.center)
        if overflows.any():
            raise ValueError(
                f"Row {np.argwhere(overflows)[0, 1]} of X lies so far from the training data that "
                "its prediction overflows. Check the row's values and units."
            )
        results = results.reshape(len(results), len(codes), *self.row_shape)
        return tuple(results) if return_std else results[0]

    def at_codes(self, codes: Any, xp: Any, return_std: bool) -> tuple[Any, ...]:
        """Return the mean, and perhaps the sd, each (rows, outputs)."""

        def evaluate(part: Any, design: Any) -> Any:
            return part(design, xp)

        design = self.design_columns(codes, xp)
        if return_std:
            return self.emulator.mean_and_sd(design, xp, evaluate, self.noise_scale)
        return (self.emulator.mean(design, xp, evaluate),)

    def to_codes(self, numbers: Any, xp: Any) -> Any:
        """Replace each category's number by its level's index, or by infinity if it has none."""
        columns = [
            level_codes(numbers[:, position], xp, np.inf)
            for position, level_codes in enumerate(self.level_codes)
        ]
        return xp.stack(columns, axis=-1)

    def is_unusable(self, codes: Any, xp: Any) -> Any:
        """Return whether each code is infinite, or is missing and cannot be imputed."""
        return xp.isinf(codes) if self.imputes else ~xp.isfinite(codes)

    def read_numbers(self, X: Any) -> np.ndarray:
        """Return X as a matrix, in which a level of text is its index and a gap is NaN."""
        columns = self.read_columns(X)
        for name, column in zip(self.input_names, columns):  # noqa: B905 (for older Pythons)
            if column.ndim != 1 or len(column) != len(columns[0]):
                raise ValueError(
                    f"Every input needs one value for each row, but {name!r} has shape "
                    f"{column.shape} and {self.input_names[0]!r} has shape {columns[0].shape}."
                )
        return np.column_stack([self.read_column(*pair) for pair in enumerate(columns)])

    def read_columns(self, X: Any) -> list[np.ndarray]:
        """Return the inputs' columns: by name where both sides have names, or else by position."""
        names = list(self.input_names)
        is_the_only_column = len(names) == 1 and getattr(X, "ndim", None) == 1
        if hasattr(X, "columns") or (hasattr(X, "keys") and not is_the_only_column):
            labels = list(X.columns if hasattr(X, "columns") else X.keys())
            by_name = {str(label): label for label in labels}
            missing = [name for name in names if name not in by_name]
            if not missing:
                labels = [by_name[name] for name in names]
            elif self.has_named_inputs and any(isinstance(label, str) for label in labels):
                raise ValueError(f"X is missing the column(s) {missing}; it has {labels}.")
            columns = [np.atleast_1d(np.asanyarray(X[label])) for label in labels]
        else:
            # Objects keep the numbers and the text of a list of rows apart.
            table = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
            if table.ndim == 1:
                table = table[:, None] if len(names) == 1 else table[None, :]
            if table.ndim != 2:
                raise ValueError(
                    f"X must have a row for each point and the columns {names}, but its shape is "
                    f"{table.shape}."
                )
            columns = list(table.T)
        if len(columns) != len(names):
            raise ValueError(f"X has {len(columns)} columns, but the inputs are {names}.")
        return columns

    def read_column(self, position: int, column: np.ndarray) -> np.ndarray:
        """Return one input's values as numbers, with a level of text as its index."""
        levels = self.levels[position]
        is_text = bool(levels) and isinstance(levels[0], str)
        if column.dtype.kind in "biuf" and not is_text:
            return np.ma.filled(column.astype(float), np.nan)
        if column.dtype.kind in "cmM":
            raise ValueError(f"{self.input_names[position]!r} cannot hold {column.dtype} values.")
        indices = {level: index for index, level in enumerate(levels)} if is_text else {}
        numbers = np.empty(len(column))
        for row, value in enumerate(column.tolist()):
            if isinstance(value, str) and value in indices:
                numbers[row] = indices[value]
            elif value is None or repr(value) in ("nan", "<NA>"):
                numbers[row] = np.nan
            elif is_text or isinstance(value, str) or not hasattr(value, "__float__"):
                raise self.value_error(position, row, value)
            else:
                numbers[row] = float(value)
        return numbers

    def value_error(self, position: int, row: int, value: Any) -> ValueError:
        levels = self.levels[position]
        wanted = f"one of the levels {list(levels)}" if levels else "a finite number"
        name = self.input_names[position]
        return ValueError(f"{name!r} is {value!r} in row {row} of X, but it must be {wanted}.")
