"""A table of observations, and the flags that say how far to trust it.

Each row is an *experiment*: one setting of the known inputs, at which some of the model's *targets*
(its outputs) were measured. The *discrepancy* is the simulator's own error.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bppr_jax.cli.columns import is_number, named_columns
from bppr_jax.cli.files import read_table
from bppr_jax.cli.messages import say
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.summary_rows import check_summary_rows
from bppr_jax.data.tables import as_table
from bppr_jax.data.tables.labels import label_key
from bppr_jax.posterior.calibration.observations import LEARN, Observations, read
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import pandas as pd

# The name that the reader gives a first column that has none.
ROW_LABELS = "column 1"

ObservedNoise = Annotated[
    list[str] | None,
    Option(
        metavar="[TARGET=]NUMBER|COLUMN",
        help="The sd of the observations' noise, for one target or for all. Repeatable. Required.",
    ),
]
Discrepancy = Annotated[
    list[str] | None,
    Option(
        metavar="[TARGET=]NUMBER|COLUMN|learn",
        help="The sd of the simulator's own error. Repeatable. Default: 0.",
    ),
]


def read_labelled_rows(fit: Fit, path: Path, **dialect: str | None) -> "pd.DataFrame":
    """Read a table of observations. Its row labels are kept, since one may say "Total"."""
    expected = (*fit.input_names, *fit.output_names, ROW_LABELS)
    return read_table(path, **dialect, expected=expected, categories=fit._job.inputs.text_levels)


def read_observations(
    fit: Fit,
    path: Path,
    frame: "pd.DataFrame",
    noise_sd: list[str] | None,
    discrepancy: list[str] | None,
) -> Observations:
    """Read a row for each experiment, and say how the columns were used.

    A column that is named after an input makes that input known.
    """
    targets = [name for name in fit.output_names if name in frame]
    known = [name for name in fit.input_names if name in frame]
    if not targets:
        raise DataError(
            f"{path}: observations need a column for one or more of the model's targets, "
            f"{listing(fit.output_names, 6)}, but the columns are {listing(frame.columns, 6)}."
        )
    if not noise_sd:
        raise ValueError("Give the observations' --noise-sd, which may be 0.")
    if len(known) == len(fit.input_names):
        raise DataError(f"{path}: it gives every input. Remove the columns of those to be found.")
    refuse_summary_rows(fit, path, frame)
    noise, noise_columns = _sds_by_target(path, frame, targets, "--noise-sd", noise_sd, None)
    used = {*targets, *known, *noise_columns, ROW_LABELS}
    simulator_error: Any = LEARN
    if discrepancy != [LEARN]:
        simulator_error, columns = _sds_by_target(
            path, frame, targets, "--discrepancy", discrepancy or [], 0.0
        )
        used.update(columns)
    ignored = [name for name in frame.columns if name not in used]
    _refuse_misspelt_columns(fit, path, ignored, used)
    at = frame[known] if known else None
    observations = Observations(frame[targets], noise, simulator_error, at)
    try:
        count = read(fit._posterior, observations).observed.sum()
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    where = f", at known {listing(known)}" if known else ""
    unused = f" Not used: {listing(ignored)}." if ignored else ""
    say(f"{count} observed value(s) in {len(frame)} experiment(s){where}.{unused}")
    return observations


def refuse_summary_rows(fit: Fit, path: Path, frame: "pd.DataFrame") -> None:
    """Refuse a row that a column of text labels as the total or the average of the others."""
    targets = [name for name in fit.output_names if name in frame]
    others = frame.drop(columns=[*fit.input_names, *fit.output_names], errors="ignore")
    labels = [column for _, column in others.select_dtypes(exclude="number").items()]
    numbers = frame[targets].select_dtypes("number").to_numpy(float)
    rows = as_table(frame, "y").column(0)
    check_summary_rows(numbers, labels, lambda row: f"{path}: {rows.row(row)}", unlabelled=False)


def _refuse_misspelt_columns(fit: Fit, path: Path, ignored: list[str], used: set[str]) -> None:
    """Refuse an unused column whose name is an input's or a target's but for case or spacing."""
    names = (*fit.input_names, *fit.output_names)
    lacking = {label_key(name): name for name in names if name not in used}
    for column in ignored:
        if name := lacking.get(label_key(str(column))):
            raise DataError(
                f"{path}: it has the column {column!r}, where the model has {name!r}. Spell them "
                "alike, or rename the column if it is something else."
            )


def _sds_by_target(
    path: Path,
    frame: "pd.DataFrame",
    targets: list[str],
    flag: str,
    texts: list[str],
    default: float | None,
) -> tuple[dict[str, Any], list[str]]:
    """Return each target's sds, by row, and the columns that the flag's `texts` named."""
    by_target: dict[str, Any] = {}
    general: Any = None if default is None else [default] * len(frame)
    used = []
    for text in texts:
        target, _, value = ("", "", text) if text in frame else text.rpartition("=")
        if value in frame or not is_number(value):
            columns = named_columns(path, frame, flag, [value])
            if len(columns) > 1:
                raise ValueError(f"{flag} takes one column, not {listing(columns)}.")
            used += columns
            sd = frame[columns[0]].to_numpy()
        else:
            sd = [float(value)] * len(frame)
        if not target:
            general = sd
        elif target.strip() in targets:
            by_target[target.strip()] = sd
        else:
            raise ValueError(f"{flag} names {target!r}, but {path} has {listing(targets, 6)}.")
    if general is None and (lacking := [name for name in targets if name not in by_target]):
        raise ValueError(f"{flag} gives nothing for {listing(lacking, 6)}.")
    return dict.fromkeys(targets, general) | by_target, used
