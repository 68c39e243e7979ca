"""What was observed, as the caller gives it and as a fit reads it.

An *experiment* is one setting of the known inputs at which outputs were measured; the unknown
inputs are the same in all. `at` gives the known ones. *Codes* are rows of inputs, with numbers as
they are and categories as level indices.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data import DataError, InputEncoding, ResponseEncoding
from bppr_jax.data.appending import locate_outputs, new_outputs, read_located
from bppr_jax.data.errors import listing
from bppr_jax.data.reach import Reach
from bppr_jax.data.rows import check_all_aligned
from bppr_jax.data.summary_rows import check_summary_rows
from bppr_jax.data.tables import Table, as_table, is_scalar
from bppr_jax.posterior.draws import Posterior

LEARN = "learn"


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements of what a simulator predicts, for `Fit.calibrate` and history matching.

    Args:
        values: A number, or a row of y, or one such row for each experiment; NaN where not
            observed. A frame or a mapping is matched by name, and may leave outputs out.
        noise_sd: The sd of the measurements' independent errors: a number, or one for each
            output or for each value. Its labels must agree with those of `values`.
        discrepancy: The simulator's own error: an sd likewise, or "learn".
        at: A frame or a mapping of the inputs that are known, with a row for each experiment.
            The others are unknown, and the same in every experiment.
    """

    values: Any
    noise_sd: Any = 0.0
    discrepancy: Any = 0.0
    at: Any = None

    def __post_init__(self) -> None:
        if self.values is None or isinstance(self.values, str):
            raise TypeError(
                f"values must hold the numbers that were observed, not {self.values!r}."
            )
        if isinstance(self.discrepancy, str) and self.discrepancy != LEARN:
            raise ValueError(f'discrepancy must be an sd or "learn", not {self.discrepancy!r}.')
        is_learnt = isinstance(self.discrepancy, str)
        for name in ["noise_sd"] if is_learnt else ["noise_sd", "discrepancy"]:
            given = getattr(self, name)
            if given is None or isinstance(given, str | bool):
                raise TypeError(f"{name} must be a number, or one for each value, not {given!r}.")
            if is_scalar(given) and not 0 <= given < np.inf:
                raise ValueError(f"{name} must be finite and at least 0, not {given}.")


class Measurements(NamedTuple):
    """Checked observations, in the fit's order of outputs.

    `values`, `noise_sd` and `discrepancy` each have the shape (experiment, output).
    """

    values: np.ndarray  # NaN where not observed
    noise_sd: np.ndarray
    discrepancy: np.ndarray | None  # None if it is to be learnt
    known: np.ndarray  # (features,): whether `at` gives each input
    codes: np.ndarray  # (experiment, features), with a training row's for the unknown inputs

    @property
    def observed(self) -> np.ndarray:
        """Whether each (experiment, output) has a value."""
        return ~np.isnan(self.values)

    @property
    def stated_sd(self) -> np.ndarray:
        """The combined sd of the noise and of any discrepancy that the caller stated."""
        return np.hypot(self.noise_sd, 0.0 if self.discrepancy is None else self.discrepancy)

    def in_experiments(self, codes: np.ndarray) -> np.ndarray:
        """Return (m, experiment, input): each row, with each experiment's known inputs put in."""
        return np.where(self.known, self.codes, codes[:, None])

    def check_reach(
        self, reach: Reach, codes: np.ndarray, subject: str, tail_share: float = 0.0
    ) -> str:
        """Warn if these values of the unknown inputs, or any experiment, lie far from the data.

        Each row of `codes` is paired with an experiment in turn, so that all of both are checked.
        `reach` is the region that the training rows cover. It returns the warning, or "".
        """
        turns = np.arange(max(len(codes), len(self.codes)) if len(codes) else 0)
        experiments, unknowns = self.codes[turns % len(self.codes)], codes[turns % len(codes)]
        rows = np.where(self.known, experiments, unknowns)
        return reach.check_sample(rows, subject, np.where(self.known, 0.0, tail_share))


def read(posterior: Posterior, observations: Observations) -> Measurements:
    """Check the observations, and align them with the fit's outputs and with one another."""
    if not isinstance(observations, Observations):
        raise TypeError(
            "The observations must be given as bppr.Observations(values, noise_sd=...), not as a "
            f"{type(observations).__name__}."
        )
    response = posterior.response
    if response.classes:
        raise ValueError(
            'Calibration and history matching do not work with likelihood="bernoulli".'
        )
    table = _as_rows(response, observations.values, "values")
    values, positions = _by_output(response, table, "values")
    if np.isnan(values).all():
        raise DataError("values holds only NaN, so nothing was observed.")
    for output in np.flatnonzero(~np.isnan(values).all(axis=0)):
        response.require_present(int(output))
    at = _at_table(posterior.inputs, observations.at, len(values))
    tables, sds = {"at": at, "values": table}, {}
    for name in ("noise_sd", "discrepancy"):
        given = getattr(observations, name)
        if not isinstance(given, str):
            sds[name], tables[name] = _read_sd(response, given, name, values, positions)
    if len(values) > 1:
        check_all_aligned(**tables)
    known, codes = _read_at(posterior.inputs, posterior.codes[0], at, len(values))
    for name, sd in sds.items():
        sds[name] = _checked_sd(response, sd, values, name)
    _check_experiments(table, at, values)
    return Measurements(values, sds["noise_sd"], sds.get("discrepancy"), known, codes)


def read_unknown(posterior: Posterior, measurements: Measurements, X: Any) -> np.ndarray:
    """Return the codes of X, which may hold all the inputs or only the unknown ones."""
    inputs, unknown = posterior.inputs, np.flatnonzero(~measurements.known)
    is_unlabelled = not isinstance(X, Mapping) and not hasattr(X, "columns")
    is_full_width = is_unlabelled and np.shape(X)[-1:] == measurements.known.shape
    # With one unknown input, a vector holds values of it, whatever its length.
    has_every_input = is_full_width and (np.ndim(X) > 1 or len(unknown) > 1)
    if has_every_input or not measurements.known.any():
        return inputs.codes(X)
    features = tuple(inputs.features[column] for column in unknown)
    unknown_codes = InputEncoding(features, inputs.named, inputs.imputes).codes(X)
    codes = np.tile(measurements.codes[0], (len(unknown_codes), 1))
    codes[:, unknown] = unknown_codes
    return codes


def _as_rows(response: ResponseEncoding, given: Any, name: str) -> Table:
    """View values or sds as a table with a row for each experiment.

    With one output, a vector has a value for each experiment. With several, it is one experiment.
    """
    labels = getattr(given, "index", None) if hasattr(given, "to_frame") else None
    if labels is not None and np.ndim(given) == 1 and tuple(labels) == response.names:
        given = dict(given)  # a Series that is labelled by output
    try:
        has_row_axis = isinstance(given, Mapping) or np.ndim(given) > len(_row_shape(response))
        return new_outputs(response, given, 2 if has_row_axis else 1)
    except ValueError as error:
        raise DataError(f"In {name}: {error}") from None


def _row_shape(response: ResponseEncoding) -> list[int]:
    """Return the shape of one experiment's outputs, which is empty if there is one output."""
    if response.layout:
        return response.layout.shape
    return [len(response.names)] if len(response.names) > 1 else []


def _by_output(
    response: ResponseEncoding, table: Table, name: str
) -> tuple[np.ndarray, list[int | None] | None]:
    """Return the numbers (experiment, output), and where `locate_outputs` found the outputs."""
    names = response.names
    positions = locate_outputs(response, table, name, allow_subset=True)
    if positions is None and len(table.names) != len(names):
        raise DataError(
            f"{name} has {len(table.names)} value(s) for each experiment, but the fit has "
            f"{len(names)} output(s): {listing(names, 6)}. Give NaN for one that was not observed."
        )
    try:
        return read_located(response, table, positions, lenient=True), positions
    except DataError as error:
        raise type(error)(f"In {name}: {error}") from None


def _read_sd(
    response: ResponseEncoding,
    given: Any,
    name: str,
    values: np.ndarray,
    value_positions: list[int | None] | None,
) -> tuple[np.ndarray, Table | None]:
    """Return sds that broadcast against `values`, and the table that has their row labels."""
    if is_scalar(given):
        return np.full(values.shape, float(given)), None
    if not isinstance(given, Mapping) and np.shape(given) == (len(values), 1):
        column = as_table(given, "y")
        if not column.named:  # one sd for all the outputs of an experiment
            return np.asarray(given, float), column
    table = _as_rows(response, given, name)
    if len(response.names) == len(table.names) == 1:
        table = replace(table, named=False)  # a lone column of sds may have any name
    sd, positions = _by_output(response, table, name)
    if len(sd) not in (1, len(values)):
        raise DataError(f"{name} has {len(sd)} rows, but values has {len(values)}.")
    if positions is None and value_positions is not None:
        _refuse_ambiguous_order(response, sd, name, value_positions)
    return sd, table


def _refuse_ambiguous_order(
    response: ResponseEncoding, sd: np.ndarray, name: str, value_positions: list[int | None]
) -> None:
    """Refuse unlabelled sds whose meaning depends on whether they follow the values or the fit."""
    if None in value_positions:
        return
    in_order_of_values = sd[:, np.argsort(np.argsort(np.array(value_positions)))]
    if not np.array_equal(sd, in_order_of_values, equal_nan=True):
        raise DataError(
            f"{name} has no labels, and values has its outputs in another order than the fit's "
            f"({listing(response.names, 6)}), so either order could be meant. Label {name} too."
        )


def _checked_sd(
    response: ResponseEncoding, sd: np.ndarray, values: np.ndarray, name: str
) -> np.ndarray:
    """Require a usable sd for every observed value, and set any other that is unusable to 0."""
    sd = np.broadcast_to(sd, values.shape)
    usable = (sd >= 0) & (sd < np.inf)
    if len(unusable := np.argwhere(~np.isnan(values) & ~usable)):
        row, output = unusable[0]
        raise DataError(
            f"{name} is {sd[row, output]} for {response.names[output]!r} in experiment {row}, "
            "which was observed. It must be finite and at least 0."
        )
    return np.where(usable, sd, 0.0)


def _at_table(inputs: InputEncoding, at: Any, num_experiments: int) -> Table | None:
    """View the known inputs as a table with names, and check its number of rows."""
    if at is None:
        return None
    is_series = np.ndim(at) == 1 and hasattr(at, "to_frame") and hasattr(at, "index")
    if is_series and set(at.index) & set(inputs.names):
        at = dict(at)
    if isinstance(at, Mapping):
        at = {
            key: [part] * num_experiments if is_scalar(part) else part for key, part in at.items()
        }
    table = as_table(at, "at")
    if not table.named:
        raise DataError(
            "at must say which inputs it holds: give a frame or a mapping, with names among "
            f"{listing(inputs.names)}."
        )
    table.require_unique(table.names)
    if table.num_rows not in (1, num_experiments):
        raise DataError(
            f"at has {table.num_rows} rows, but values has {num_experiments} experiment(s). Give a "
            "row of each for every experiment."
        )
    return table


def _read_at(
    inputs: InputEncoding, filler: np.ndarray, at: Table | None, num_experiments: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return which inputs are known, and the experiments' codes, with `filler` for the others."""
    codes = np.tile(filler, (num_experiments, 1))
    if at is None:
        return np.zeros(len(filler), bool), codes
    for position, name in enumerate(at.names):
        try:
            column = inputs.index(name)
        except DataError as error:
            raise DataError(f"In at: {error}") from None
        codes[:, column] = inputs.features[column].read(at.column(position), inputs.imputes)
    known = np.isin(inputs.names, at.names)
    if known.all():
        raise DataError("at gives every input, which leaves none to find. Leave out the unknown.")
    return known, codes


def _check_experiments(table: Table, at: Table | None, values: np.ndarray) -> None:
    """Look for a row of totals or averages, by the row labels of `values` and of `at`."""
    indexes = [part.labels.index for part in (table, at) if part is not None]
    labels = [index for index in indexes if index is not None and len(index) == len(values)]
    check_summary_rows(values, labels, lambda row: f"{table.column(0).row(row)} of values")
