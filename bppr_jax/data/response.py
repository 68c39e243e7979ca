"""From the user's response to standardised scores, one column for each component to be fitted.

A *component* is one of the responses that are fitted separately. It is y itself if there is one
output, and otherwise a direction among the outputs, by default a principal component. A row's
*score* is its standardised coordinate along it. The *trusted* rows are those from which the scales
and the components are computed, which may leave out outliers and very noisy rows.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from bppr_jax.data import components
from bppr_jax.data.censoring import Limits
from bppr_jax.data.errors import DataError, listing, warn
from bppr_jax.data.levels import find_levels, level_indices
from bppr_jax.data.links import Link
from bppr_jax.data.missing import absent_outputs
from bppr_jax.data.scaling import (
    EPSILON,
    center_and_scale,
    is_constant,
    root_mean_square,
    varies_by_rounding,
)
from bppr_jax.data.tables import Table, as_table
from bppr_jax.data.tables.labels import match_labels
from bppr_jax.data.tables.layout import Layout

# Up to this many outputs are taken to be separate targets, all of which matter. More are taken to
# be a curve or a field, whose parts of little variance do not.
_FEW_OUTPUTS = 20
# An output is small if its sd is under this share of the largest. It is lost if the components also
# miss over 1% of its variance.
_SMALL = 1 / 3
# Standardised outputs still share components if half as many hold this much of their variance.
_REDUNDANT = 0.999


@dataclass(frozen=True, eq=False)
class ResponseEncoding:
    """The map Y ≈ center + scores @ loadings, for D outputs and C components.

    On the trusted rows each score has mean 0 and variance 1, unless the response is constant:
    then there is one component, whose scores and loadings are zero. An output that is missing in
    every row is *absent*: its loadings are zero, and its center and truncation error are NaN.

    Attributes:
        names: One name per output.
        multivariate: Whether y had two dimensions, even with one column.
        center: (D,) The outputs' means.
        loadings: (C, D) The components, in Y's units.
        component_sd: (C,) Each component's standard deviation before it was normalised.
        origin: (C,) The mean that was removed from each score, in score units: mean(y) / sd(y)
            for one output, and 0 for components of several.
        truncation_sd: (D,) The standard deviation of what the components miss on new rows.
        explained: (C,) Each component's share of the variance.
        output_scale: (D,) What each output was divided by before the components were found.
        held_out_sd: (C,) The standard deviation of each score on new rows. It is near 1 for a
            real component, and less for one that has overfitted the training rows' noise.
        classes: The two labels of a yes/no response, in sorted order. Y and the scores are then
            both 0 for the first and 1 for the second.
        link: A transform of several outputs. All the other fields are then of the transformed Y.
        layout: The form of a y of more than two dimensions.
        limits: The lower and upper limits that y cannot pass.
    """

    names: tuple[str, ...]
    multivariate: bool
    center: np.ndarray
    loadings: np.ndarray
    component_sd: np.ndarray
    origin: np.ndarray
    truncation_sd: np.ndarray
    explained: np.ndarray
    output_scale: np.ndarray
    held_out_sd: np.ndarray
    classes: tuple[Any, ...] = ()
    link: Link | None = None
    layout: Layout | None = None
    limits: Limits | None = None

    @property
    def separate(self) -> bool:
        """Whether several outputs were standardised, and every component is one output."""
        alone = np.all(np.count_nonzero(self.loadings, axis=1) == 1)
        whole = not np.nan_to_num(self.truncation_sd).any()
        return bool(alone and whole and np.any(self.output_scale != 1))

    @property
    def absent(self) -> np.ndarray:
        """(D,) Whether each output has no value in any row."""
        return np.isnan(self.center)

    def require_present(self, output: int) -> None:
        """Refuse the choice of an absent output."""
        if self.absent[output]:
            raise ValueError(
                f"The output {self.names[output]!r} is missing in every training row, so nothing "
                "is known of it. Choose another."
            )

    def scores(self, Y: Any) -> np.ndarray:
        """The scores (m, C) of responses (m, D), or (m,) for one output, in training order."""
        table = as_table(Y, "y")
        if len(table.names) != len(self.names):
            raise DataError(
                f"y has {len(table.names)} column(s), but the model has {len(self.names)} "
                f"output(s). Give the columns {listing(self.names)}, in that order."
            )
        Y = _read_outputs(table, self.absent)
        centred = (self.link(Y) if self.link else Y) - np.nan_to_num(self.center)
        spread = np.where(self.component_sd > 0, self.component_sd, 1.0)
        directions = self.loadings / self.output_scale / spread[:, None]
        return (centred / self.output_scale) @ directions.T / spread

    def to_dict(self) -> dict[str, Any]:
        """Plain values and NumPy arrays."""
        return asdict(self) | {"names": list(self.names)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ResponseEncoding":
        """The inverse of `to_dict`."""
        arrays: Any = {
            f.name: np.array(stored[f.name], dtype=np.float64) for f in fields(cls)[2:-4]
        }
        names, classes = tuple(map(str, stored["names"])), tuple(stored["classes"])
        link, layout = stored["link"], stored["layout"]
        forms: Any = {"link": link and Link(**link), "layout": layout and Layout(**layout)}
        forms["limits"] = stored["limits"] and tuple(stored["limits"])
        return cls(names, bool(stored["multivariate"]), classes=classes, **arrays, **forms)


# From the outputs' scales, and a number of components or their directions, to an encoding.
Decomposer = Callable[[np.ndarray, int | float | None, np.ndarray | None], ResponseEncoding]


def fit_response(
    y: Any,
    num_rows: int,
    *,
    num_components: int | float | None = None,
    basis: Any = None,
    scale_outputs: bool = False,
    scale_rows: Callable[[np.ndarray], np.ndarray] | None = None,
    power: float | None = None,
    rescue: bool = False,
    noiseless: bool = False,
) -> tuple[ResponseEncoding, np.ndarray, np.ndarray]:
    """Check the training response, and return its encoding, Y (n, D) and the scores (n, C).

    Call `check_aligned(X, y)` as well: rows are paired by position here.

    Args:
        y: A vector, or an array or frame with one column per output.
        num_rows: The number of rows of X.
        num_components: A count of principal components, or the share of variance that they
            must reach. None means 0.99, or more if y is `noiseless`.
        basis: A (D, C) matrix with orthogonal columns to use instead of principal components.
        scale_outputs: Divide each output by its standard deviation before it is projected.
        scale_rows: A function of Y that picks the rows from which to find scales and components.
        power: The power by which several outputs are transformed, with 0 for the log.
        rescue: If the default components would lose one of a few outputs, standardise them, and
            fit them separately unless they are redundant.
        noiseless: y has no noise, so by default more components are kept.
    """
    components.check_num_components(num_components)
    if basis is not None and num_components is not None:
        raise DataError("Give basis or num_components, not both: every column of basis is used.")
    table = _training_table(y, num_rows)
    absent = absent_outputs(table)
    Y = _read_outputs(table, absent)
    directions = None
    if basis is not None:
        directions = components.orthonormal_rows(_in_output_order(basis, table), absent)
    link = None if power is None or Y.shape[1] == 1 else Link.for_outputs(Y, power)
    working = link(Y) if link else Y
    trusted = working[scale_rows(working)] if scale_rows else working
    trusted = working if is_constant(trusted).all() else trusted
    center, sd = center_and_scale(trusted)
    if len(sd) == 1 or not sd.any():
        components.count_components(np.ones(1), num_components)
        encoding = _single_component(table, center, sd)
    else:
        decompose = partial(_decompose, table, trusted, center, sd)
        scale = np.where(sd > 0, sd, 1.0) if scale_outputs else np.ones_like(sd)
        encoding = decompose(scale, num_components, directions)
        if basis is None and num_components is None:
            may_rescale = not scale_outputs and len(sd) <= _FEW_OUTPUTS
            if may_rescale and rescue:
                encoding = _without_lost_outputs(decompose, encoding, trusted)
            if noiseless and not encoding.separate:
                encoding = _with_finer_components(decompose, encoding, trusted)
            if may_rescale and not rescue:
                _warn_of_lost_outputs(encoding, _missed_shares(encoding, trusted))
    for array in (Y, encoding.center, encoding.truncation_sd):
        array[..., absent] = np.nan
    encoding = replace(encoding, link=link, layout=table.layout)
    return encoding, Y, encoding.scores(Y)


def fit_classes(y: Any, num_rows: int) -> tuple[ResponseEncoding, np.ndarray]:
    """Check a response of two labels, and return its encoding and Y (n, 1)."""
    table = _training_table(y, num_rows)
    if len(table.names) > 1:
        raise DataError(
            'likelihood="bernoulli" does not work with several outputs. Fit each alone.'
        )
    column = table.column(0)
    labels = sorted(set(column.read().tolist()))
    if len(labels) != 2:
        raise DataError(
            f'likelihood="bernoulli" needs two classes, but {column.label} has {len(labels)} '
            f"class{'es' * (len(labels) > 1)}: {listing(labels, 5)}."
        )
    classes = find_levels(column, listed=True, in_frame=True) or ()
    encoding = _single_component(table, np.zeros(1), np.ones(1))
    encoding = replace(encoding, classes=classes, layout=table.layout)
    return encoding, level_indices(column, classes)[:, None].astype(float)


def _training_table(y: Any, num_rows: int) -> Table:
    if y is None:
        raise DataError("A fit requires y to be passed, but the target y is None.")
    table = as_table(y, "y")
    if table.num_rows != num_rows:
        raise DataError(
            f"X and y have inconsistent numbers of samples: X has {num_rows} rows and y has "
            f"{table.num_rows}. Give one row of y for each row of X."
        )
    table.require_trainable()
    return table


def _in_output_order(basis: Any, outputs: Table) -> Any:
    """Match the rows of a basis to y's columns, if both have labels."""
    if not (hasattr(basis, "loc") and np.ndim(basis) == 2 and outputs.named):
        return basis
    index = as_table(basis, "basis").labels.index
    if index is None:
        return basis
    rows = match_labels(outputs.names, [str(label) for label in index], "basis")
    return basis if rows is None else np.asarray(basis)[np.array(rows)]


def _read_outputs(table: Table, absent: np.ndarray) -> np.ndarray:
    """Read Y as numbers. An absent output is read as the constant 0."""
    Y = np.zeros((table.num_rows, len(table.names)))
    for position in np.flatnonzero(~absent).tolist():
        Y[:, position] = table.column(position).numbers(
            "This is a regression model: correct the value, code the response as numbers, or for "
            'two classes pass likelihood="bernoulli".'
        )
    return Y


def _single_component(table: Table, center: np.ndarray, sd: np.ndarray) -> ResponseEncoding:
    """The encoding of one output, or of any number of constant ones."""
    varies = bool(sd[0] > 0)
    return ResponseEncoding(
        names=table.names,
        multivariate=not table.is_vector,
        center=center,
        loadings=sd[None, :],
        component_sd=sd[:1],
        origin=center / sd if varies else np.zeros(1),
        truncation_sd=np.zeros_like(sd),
        explained=np.array([float(varies)]),
        output_scale=np.ones_like(sd),
        held_out_sd=np.ones(1),
    )


def _decompose(
    table: Table,
    Y: np.ndarray,
    center: np.ndarray,
    sd: np.ndarray,
    scale: np.ndarray,
    num_components: int | float | None,
    directions: np.ndarray | None,
) -> ResponseEncoding:
    """Encode Y, divided by `scale`, by principal components or by the given directions."""
    varies = sd > 0
    # One common unit keeps the squares within float64's range.
    unit = float(np.max(sd / scale))
    centred = np.where(varies, Y - center, 0.0) / scale / unit
    # Outputs far from zero were rounded when stored, and that error must not count towards rank.
    # The median, since one output that is nearly all rounding says nothing of the others.
    size = np.median(root_mean_square(Y[:, varies]) / scale[varies] / unit)
    floor = EPSILON * float(size * np.sqrt(len(Y) * varies.sum()))
    if directions is None:
        basis = components.principal_components(centred, num_components, floor)
        basis = basis._replace(directions=basis.directions * varies)
    else:
        basis = components.given_components(centred, directions, floor)
    spread = root_mean_square(centred @ basis.directions.T)
    return ResponseEncoding(
        names=table.names,
        multivariate=True,
        center=center,
        loadings=unit * spread[:, None] * basis.directions * scale * varies,
        component_sd=unit * spread,
        origin=np.zeros_like(spread),
        truncation_sd=unit * basis.truncation_sd * scale * varies,
        explained=spread**2 / np.sum(np.mean(centred**2, axis=0)),
        output_scale=scale,
        held_out_sd=basis.held_out_sd,
    )


def _without_lost_outputs(
    decompose: Decomposer, encoding: ResponseEncoding, Y: np.ndarray
) -> ResponseEncoding:
    """Standardise the outputs if a small one is lost, and fit each alone unless they are alike."""
    sd = center_and_scale(Y)[1]
    is_missed = _missed_shares(encoding, Y) > 1 - components.DEFAULT_SHARE
    if not np.any((sd < _SMALL * sd.max()) & is_missed):
        return encoding
    scale = np.where(sd > 0, sd, 1.0)
    encoding = decompose(scale, _REDUNDANT, None)
    if 2 * len(encoding.loadings) > np.count_nonzero(sd):
        return decompose(scale, None, np.eye(len(sd))[sd > 0])
    return encoding


def _with_finer_components(
    decompose: Decomposer, encoding: ResponseEncoding, Y: np.ndarray
) -> ResponseEncoding:
    """Add the components that outputs without noise need."""
    center, sd = center_and_scale(Y)
    matters = (sd > 0) & ~varies_by_rounding(Y)
    if not matters.any():
        return encoding
    centred = np.where(matters, Y - center, 0.0) / encoding.output_scale
    count = components.count_without_noise(centred / np.abs(centred).max(), matters)
    if count <= len(encoding.loadings):
        return encoding
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*num_components=")  # the caller asked for no count
        return decompose(encoding.output_scale, count, None)


def _missed_shares(encoding: ResponseEncoding, Y: np.ndarray) -> np.ndarray:
    """Return the share of each output's variance that the components miss, rounding apart."""
    sd = center_and_scale(Y)[1]
    varies = (sd > 0) & ~varies_by_rounding(Y)
    kept = np.sum((encoding.loadings / np.where(varies, sd, np.inf)) ** 2, axis=0)
    return varies * (1 - kept)


def _warn_of_lost_outputs(encoding: ResponseEncoding, missed: np.ndarray) -> None:
    if lost := [encoding.names[i] for i in np.flatnonzero(missed > 0.5)]:
        warn(
            f"The components miss most of the variance of {listing(lost)}, because other outputs "
            "are on a larger scale. Pass scale_outputs=True, or num_components=1.0 to keep every "
            "component."
        )
