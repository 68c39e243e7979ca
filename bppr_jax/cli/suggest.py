"""`bppr suggest`: choose the inputs of a study's next runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bppr_jax import api
from bppr_jax.cli.columns import read_inputs
from bppr_jax.cli.messages import say
from bppr_jax.cli.observed import Discrepancy, ObservedNoise, read_labelled_rows, read_observations
from bppr_jax.cli.options import (
    Bounds,
    Csv,
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Model,
    OptionalSeed,
    Sheet,
    check_output,
    read_bounds,
    write_table,
)
from bppr_jax.data.errors import DataError
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.design.goals import GOALS


def suggest(
    model: Model,
    count: Annotated[int, Option(metavar="N", help="How many runs.")] = 1,
    goal: Annotated[
        str, Option(metavar="|".join(GOALS), help="What the runs are for.")
    ] = "explore",
    bounds: Bounds = None,
    candidates: Annotated[
        Path | None, Option(metavar="DATA", help="A table of rows to choose from.")
    ] = None,
    pending: Annotated[
        Path | None, Option(metavar="DATA", help="A table of the runs that are under way.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="With several targets, the one to aim at.")
    ] = None,
    level: Annotated[
        float | None, Option(metavar="NUMBER", help="For --goal contour, the value of f.")
    ] = None,
    observed: Annotated[
        Path | None,
        Option(metavar="DATA", help="For --goal match, observations as for bppr calibrate."),
    ] = None,
    noise_sd: ObservedNoise = None,
    discrepancy: Discrepancy = None,
    out: Csv = None,
    seed: OptionalSeed = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
) -> None:
    """Write the inputs of the next runs as CSV, the best first."""
    import pandas as pd

    if (goal == "contour") != (level is not None):
        raise ValueError("--goal contour and --level work only together.")
    if (goal == "match") != (observed is not None):
        raise ValueError("--goal match and --observed work only together.")
    if (noise_sd or discrepancy) and not observed:
        raise ValueError(
            "--noise-sd and --discrepancy describe observations, so they need --observed."
        )
    if out:
        out = out.expanduser()
        check_output(out, [model, *filter(None, [candidates, pending, observed])])
    fit = api.load_one(model)
    inputs = fit._posterior.inputs
    tables: dict[str, Any] = {}
    for name, path in (("candidates", candidates), ("pending", pending)):
        if path:
            tables[name] = read_inputs(fit, path, encoding, delimiter, decimal, header, sheet)
            try:
                inputs.codes(tables[name])  # Checked here, so that an error names its file.
            except DataError as error:
                raise DataError(f"{path}: {error}") from None
    if observed:
        frame = read_labelled_rows(
            fit,
            observed,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            sheet=sheet,
        )
        tables["observations"] = read_observations(fit, observed, frame, noise_sd, discrepancy)
    ranges = read_bounds(fit, bounds)
    runs = fit.suggest(
        count, goal=goal, bounds=ranges, output=target, level=level, seed=seed, **tables
    )
    if not candidates:
        say(str(Domain.for_runs(fit._posterior, ranges)))
    if not hasattr(runs, "columns"):  # A model that was fitted to an array suggests an array.
        runs = pd.DataFrame(runs, columns=inputs.names)
    write_table(runs, out)
