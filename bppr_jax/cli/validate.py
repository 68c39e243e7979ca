"""`bppr validate`: a model's scores on rows that it has not seen."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

from bppr_jax import api
from bppr_jax.cli.columns import named_columns, read_inputs, row_values
from bppr_jax.cli.observed import refuse_summary_rows
from bppr_jax.cli.options import (
    Decimal,
    Delimiter,
    Encoding,
    Folds,
    Header,
    Model,
    NoiseSd,
    OptionalSeed,
    Quiet,
    Sheet,
    Weights,
    check_output,
    write_table,
)
from bppr_jax.data.errors import DataError, listing
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

BY_ROW = ("y", "mean", "lower", "upper", "z")
MAX_OUTPUTS_LISTED = 20


def validate(
    model: Model,
    data: Annotated[
        Path | None,
        Argument(metavar="[DATA]", help="Test rows, with the model's inputs and targets."),
    ] = None,
    folds: Folds = 5,
    groups: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Rows that agree in these inputs share a fold. For another column, such as a "
            "run's number, give the training table as DATA. Repeatable.",
        ),
    ] = None,
    prob: Annotated[float, Option(metavar="P", help="The intervals' probability.")] = 0.95,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="Write each row's prediction to this CSV file.")
    ] = None,
    weights: Weights = None,
    noise_sd: NoiseSd = None,
    seed: OptionalSeed = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
    quiet: Quiet = False,
) -> None:
    """Print a model's held-out scores, and whether its intervals can be trusted.

    Without DATA, or with --groups, the training rows are refitted in folds.
    """
    if out:
        out = out.expanduser()
        check_output(out, [model, *filter(None, [data])])
    fit = api.load_one(model)
    options: dict[str, Any] = {"folds": folds, "prob": prob, "seed": seed}
    frame = None
    if data:
        frame = read_inputs(fit, data, encoding, delimiter, decimal, header, sheet, targets=True)
    if data and frame is not None and not groups:
        options |= row_values(data, frame, weights, noise_sd)[0]
        checked = on_file(fit, data, frame, **options)
    elif weights or noise_sd:
        raise ValueError(
            "--weights and --noise-sd describe test rows, so they need DATA, and no --groups."
        )
    else:
        labels = _read_groups(fit, groups, data, frame) if groups else None
        checked = fit.validate(**options, groups=labels, progress_bar=not quiet)
    print(f"{heading(checked)}\n{checked.attrs['verdict']}\n\n{score_table(checked).to_string()}")
    if out:
        write_table(_by_row(checked, fit.output_names), out)


def _read_groups(
    fit: Fit, given: list[str], path: Path | None, frame: "pd.DataFrame | None"
) -> Any:
    """Return the names of some inputs, or else columns of the training table at `path`."""
    job = fit._job
    if path is None or frame is None:
        names = [
            n for text in given for n in ([text] if text in fit.input_names else text.split(","))
        ]
        if others := [name for name in names if name.strip() not in fit.input_names]:
            raise DataError(
                f"--groups names {listing(others)}, but the model's inputs are "
                f"{listing(fit.input_names)}. For another column, give the training table as DATA."
            )
        return [name.strip() for name in names]
    columns = named_columns(path, frame, "--groups", given)
    positions = job.rows.positions(len(job.codes))
    num_rows = len(positions) if job.rows.uses is None else len(job.rows.uses)
    if len(frame) != num_rows or not np.allclose(
        job.inputs.codes(frame.iloc[positions]), job.codes, atol=0, equal_nan=True
    ):
        raise DataError(
            f"{path}: with --groups, DATA must hold the {num_rows} rows that the model was fitted "
            "to, in the same order. Test rows need no groups."
        )
    return frame[columns]


def on_file(fit: Fit, path: Path, frame: "pd.DataFrame", **options: Any) -> "xr.Dataset":
    """Validate a fit on the test rows in `frame`, and name their file in any error."""
    if absent := [name for name in fit.output_names if name not in frame]:
        raise DataError(f"{path}: test rows need the model's target(s) {listing(absent)}.")
    refuse_summary_rows(fit, path, frame)
    try:
        return fit.validate(frame, frame[list(fit.output_names)], **options)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def heading(checked: "xr.Dataset") -> str:
    """Return the title of a validation's scores, which says if training rows were among them."""
    if checked.attrs.get("num_seen"):
        return "Scores on rows that include training rows"
    return f"Held-out accuracy ({checked.attrs['method']})"


def score_table(checked: "xr.Dataset") -> "pd.DataFrame":
    """Return the scores as text, by output or, for many, as each one's range and median."""
    import pandas as pd

    names = ["log_loss", "crps"] if "log_loss" in checked else ["rmse", "crps", "r2", "coverage"]
    outputs = checked["output"].values if "output" in checked.dims else [checked.attrs["output"]]
    table = pd.DataFrame({name: np.atleast_1d(checked[name]) for name in names}, outputs).dropna()
    if len(table) > MAX_OUTPUTS_LISTED:
        table = table.quantile([0, 0.5, 1]).set_axis(["least", "median", "greatest"])
    formats = {"coverage": "{:.1%}", "r2": "{:.4f}"}
    table = table.apply(lambda column: column.map(formats.get(column.name, "{:.4g}").format))
    return table.rename(columns={"crps": "brier"} if "log_loss" in checked else {})


def _by_row(checked: "xr.Dataset", names: tuple[str, ...]) -> "pd.DataFrame":
    """Return each held-out row's value, prediction, interval and z-score, for every output."""
    import pandas as pd

    columns = [f"{n}_{s}" if len(names) > 1 else s for n in names for s in BY_ROW]
    values = np.stack([checked[name].values for name in BY_ROW], axis=-1)
    table = pd.DataFrame(values.reshape(len(values), -1), columns=columns)
    table.insert(0, "row", checked["row"].values)
    return table
