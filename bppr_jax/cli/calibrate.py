"""`bppr calibrate`: the inputs that agree with a table of observations."""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

from bppr_jax import api
from bppr_jax.cli.messages import say
from bppr_jax.cli.observed import Discrepancy, ObservedNoise, read_labelled_rows, read_observations
from bppr_jax.cli.options import (
    Bounds,
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Model,
    OptionalSeed,
    Quiet,
    Sheet,
    check_output,
    make_folder,
    read_bounds,
    write_table,
)
from bppr_jax.cli.page import as_png
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.run.host.atomic import write_atomically

if TYPE_CHECKING:
    import pandas as pd


def calibrate(
    model: Model,
    observed: Annotated[
        Path,
        Argument(
            metavar="OBSERVED", help="A row for each experiment: targets, and any known inputs."
        ),
    ],
    noise_sd: ObservedNoise = None,
    discrepancy: Discrepancy = None,
    bounds: Bounds = None,
    prob: Annotated[float, Option(metavar="P", help="The intervals' probability.")] = 0.95,
    out: Annotated[
        Path | None,
        Option(metavar="PATH", help="Write the draws as CSV or, to a .nc file, all for ArviZ."),
    ] = None,
    figures: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write pairs.png and agreement.png here.")
    ] = None,
    seed: OptionalSeed = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
    quiet: Quiet = False,
) -> None:
    """Print the posterior of the inputs that the observations leave unknown."""
    prob = check_prob(prob)
    if out:
        out = out.expanduser()
        check_output(out, [model, observed])
    fit = api.load_one(model)
    frame = read_labelled_rows(
        fit,
        observed,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
    )
    observations = read_observations(fit, observed, frame, noise_sd, discrepancy)
    limits = read_bounds(fit, bounds)
    folder = figures and make_folder(figures)
    calibrated = fit.calibrate(observations, bounds=limits, seed=seed, progress_bar=not quiet)
    say(calibrated.posterior.attrs["assumed"])
    draws = _draws(calibrated.posterior)
    print(_summary(draws, prob))
    if out and out.suffix.lower() == ".nc":
        with tempfile.TemporaryDirectory() as scratch:
            calibrated.to_netcdf(path := Path(scratch, "calibration.nc"), engine="h5netcdf")
            write_atomically(out, path.read_bytes())
    elif out:
        write_table(draws, out)
    if folder:
        import matplotlib

        matplotlib.use("Agg")  # there may be no display
        from bppr_jax import plots

        write_atomically(folder / "pairs.png", as_png(plots.pairs(calibrated)))
        write_atomically(folder / "agreement.png", as_png(plots.agreement(calibrated, prob=prob)))


def _draws(posterior: Any) -> "pd.DataFrame":
    """Return the draws as a table, with levels as text so that `bppr predict` can read it."""
    import pandas as pd

    columns = {}
    for variable, values in posterior.data_vars.items():
        name = values.attrs.get("input", variable)
        if "output" in values.dims:
            for output in values["output"].values:
                columns[f"{name} of {output}"] = values.sel(output=output).values.ravel()
        elif levels := values.attrs.get("levels"):
            columns[name] = np.array(json.loads(levels), object)[values.values.ravel()]
        else:
            columns[name] = values.values.ravel()
    return pd.DataFrame(columns)


def _summary(draws: "pd.DataFrame", prob: float) -> str:
    """Return as text each number's mean, sd and central interval, and each category's shares."""
    import pandas as pd

    numbers, rows, lines = draws.select_dtypes("number"), {}, []
    for name, values in numbers.items():
        ends = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], method="inverted_cdf")
        # Enough digits to tell the ends of a narrow interval apart.
        digits = 3 + int(np.log10(max(abs(values.mean()) / (values.std() or np.inf), 1)))
        mean, lower, upper = (f"{number:.{min(digits, 12)}g}" for number in (values.mean(), *ends))
        rows[name] = mean, f"{values.std():.2g}", lower, upper
    if rows:
        names = ["mean", "sd", f"{50 - 50 * prob:.4g}%", f"{50 + 50 * prob:.4g}%"]
        lines.append(pd.DataFrame(rows, names).T.to_string())
    for name in draws.columns.difference(numbers.columns, sort=False):
        shares = draws[name].value_counts(normalize=True)
        lines.append(f"{name}: " + ", ".join(f"{level} {p:.0%}" for level, p in shares.items()))
    return "\n".join(lines)
