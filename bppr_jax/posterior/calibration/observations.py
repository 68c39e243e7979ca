"""What was observed, as the caller gives it and as a fit reads it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data import DataError, InputEncoding, ResponseEncoding, check_aligned
from bppr_jax.data.appending import new_outputs, read_outputs
from bppr_jax.data.errors import listing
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
            output or for each value.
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
        for name in ("noise_sd", "discrepancy")[: 2 - isinstance(self.discrepancy, str)]:
            given = getattr(self, name)
            if given is None or isinstance(given, str | bool):
                raise TypeError(f"{name} must be a number, or one for each value, not {given!r}.")
            if is_scalar(given) and not 0 <= given < np.inf:
                raise ValueError(f"{name} must be finite and at least 0, not {given}.")


class Seen(NamedTuple):
    """Observations in a fit's terms. The first three are (experiment, output)."""

    values: np.ndarray  # NaN where not observed
    noise_sd: np.ndarray
    discrepancy: np.ndarray | None  # None if it is to be learnt
    known: np.ndarray  # (features,): whether `at` gives each input
    codes: np.ndarray  # (experiment, features), with a training row's for the unknown inputs

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def stated_sd(self) -> np.ndarray:
        """Of all the errors that the caller has put a number on."""
        return np.hypot(self.noise_sd, 0.0 if self.discrepancy is None else self.discrepancy)

    def in_experiments(self, codes: np.ndarray) -> np.ndarray:
        """(m, experiment, features): these rows, with each experiment's known inputs."""
        return np.where(self.known, self.codes, codes[:, None])


def read(posterior: Posterior, observations: Observations) -> Seen:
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
    values = _by_output(response, table, "values")
    if np.isnan(values).all():
        raise DataError("values holds only NaN, so nothing was observed.")
    for output in np.flatnonzero(~np.isnan(values).all(axis=0)):
        response.require_present(int(output))
    known, codes = _read_at(posterior.inputs, posterior.codes[0], observations.at, table)
    noise, own = observations.noise_sd, observations.discrepancy
    discrepancy = None if isinstance(own, str) else _read_sd(response, own, values, "discrepancy")
    return Seen(values, _read_sd(response, noise, values, "noise_sd"), discrepancy, known, codes)


def read_unknown(posterior: Posterior, seen: Seen, X: Any) -> np.ndarray:
    """The codes of rows that need to hold only the unknown inputs."""
    inputs, unknown = posterior.inputs, np.flatnonzero(~seen.known)
    plain = not isinstance(X, Mapping) and not hasattr(X, "columns")
    whole = plain and np.shape(X)[-1:] == seen.known.shape and max(np.ndim(X), len(unknown)) > 1
    if whole or not seen.known.any():
        return inputs.codes(X)
    short = InputEncoding(tuple(inputs.features[i] for i in unknown), inputs.named, inputs.imputes)
    part = short.codes(X)
    codes = np.tile(seen.codes[0], (len(part), 1))
    codes[:, unknown] = part
    return codes


def _as_rows(response: ResponseEncoding, given: Any, name: str) -> Table:
    """Under one output a vector has a value for each experiment. Under several it is one row."""
    labels = getattr(given, "index", None) if hasattr(given, "to_frame") else None
    if labels is not None and np.ndim(given) == 1 and tuple(labels) == response.names:
        given = dict(given)
    try:
        whole = isinstance(given, Mapping) or np.ndim(given) > len(_row_shape(response))
        return new_outputs(response, given, 2 if whole else 1)
    except ValueError as error:
        raise DataError(f"In {name}: {error}") from None


def _row_shape(response: ResponseEncoding) -> list[int]:
    several = len(response.names) > 1
    return response.layout.shape if response.layout else [len(response.names)] * several


def _by_output(response: ResponseEncoding, table: Table, name: str) -> np.ndarray:
    names = response.names
    shared = set(table.names) & set(names) if table.named and not table.is_vector else set()
    if shared and len(shared) < len(names):
        if strange := [each for each in table.names if each not in shared]:
            raise DataError(
                f"{name} has {listing(strange)}, but the fit's outputs are {listing(names)}."
            )
        table.require_unique(table.names)
        places, own = {each: i for i, each in enumerate(table.names)}, table
        blank = as_table(np.full(table.num_rows, np.nan), "y").column(0)

        def column(place: int) -> Any:
            return own.column(places[names[place]]) if names[place] in places else blank

        table = Table("y", names, True, table.num_rows, False, column)
    elif not shared and len(table.names) != len(names):
        raise DataError(
            f"{name} has {len(table.names)} value(s) for each experiment, but the fit has "
            f"{len(names)} output(s): {listing(names, 6)}. Give NaN for one that was not observed."
        )
    try:
        return read_outputs(response, table, table.num_rows, lenient=True)
    except DataError as error:
        raise type(error)(f"In {name}: {error}") from None


def _read_sd(response: ResponseEncoding, given: Any, values: np.ndarray, name: str) -> np.ndarray:
    if is_scalar(given):
        return np.full(values.shape, float(given))
    plain = not isinstance(given, Mapping) and not hasattr(given, "columns")
    if plain and np.shape(given) == (len(values), 1):
        sd = np.asarray(given, float)
    else:
        sd = _by_output(response, _as_rows(response, given, name), name)
    if len(sd) not in (1, len(values)):
        raise DataError(f"{name} has {len(sd)} rows, but values has {len(values)}.")
    sd = np.broadcast_to(sd, values.shape)
    if (bad := ~np.isnan(values) & ~((sd >= 0) & (sd < np.inf))).any():
        row, output = np.argwhere(bad)[0]
        raise DataError(
            f"{name} is {sd[row, output]} for {response.names[output]!r} in experiment {row}, "
            "which was observed. It must be finite and at least 0."
        )
    return np.where((sd >= 0) & (sd < np.inf), sd, 0.0)


def _read_at(
    inputs: InputEncoding, filler: np.ndarray, at: Any, values: Table
) -> tuple[np.ndarray, np.ndarray]:
    codes = np.tile(filler, (values.num_rows, 1))
    if at is None:
        return np.zeros(len(filler), bool), codes
    if np.ndim(at) == 1 and hasattr(at, "to_frame") and set(at.index) <= set(inputs.names):
        at = dict(at)
    if isinstance(at, Mapping):
        at = {key: [part] * len(codes) if is_scalar(part) else part for key, part in at.items()}
    table = as_table(at, "at")
    if not table.named:
        raise DataError(
            "at must say which inputs it holds: give a frame or a mapping, with names among "
            f"{listing(inputs.names)}."
        )
    table.require_unique(table.names)
    if table.num_rows not in (1, len(codes)):
        raise DataError(
            f"at has {table.num_rows} rows, but values has {len(codes)} experiment(s). Give a row "
            "of each for every experiment."
        )
    if table.num_rows == len(codes) > 1:
        check_aligned(table, values, "values", "at")
    for position, name in enumerate(table.names):
        try:
            place = inputs.index(name)
        except DataError as error:
            raise DataError(f"In at: {error}") from None
        codes[:, place] = inputs.features[place].read(table.column(position), inputs.imputes)
    known = np.isin(inputs.names, table.names)
    if known.all():
        raise DataError("at gives every input, which leaves none to find. Leave out the unknown.")
    return known, codes
