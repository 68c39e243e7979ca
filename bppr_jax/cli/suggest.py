"""`bppr suggest`: the inputs of the next runs, as CSV."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bppr_jax import api
from bppr_jax.cli.columns import read_inputs
from bppr_jax.cli.messages import say
from bppr_jax.cli.observed import Discrepancy, ObservedNoise, read_observations
from bppr_jax.cli.options import (
    Bounds,
    Csv,
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Model,
    OwnSeed,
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
        str | None, Option(metavar="NAME", help="One of several targets to aim at.")
    ] = None,
    level: Annotated[
        float | None, Option(metavar="NUMBER", help="For a contour, the value that f crosses.")
    ] = None,
    observed: Annotated[
        Path | None, Option(metavar="DATA", help="To match, a table as for bppr calibrate.")
    ] = None,
    noise_sd: ObservedNoise = None,
    discrepancy: Discrepancy = None,
    out: Csv = None,
    seed: OwnSeed = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
) -> None:
    """Write the inputs of the next runs as CSV, the best first."""
    import pandas as pd

    for flag, given, wanted in (("--level", level, "contour"), ("--observed", observed, "match")):
        if (goal == wanted) != (given is not None):
            raise ValueError(f"--goal {wanted} and {flag} work only together.")
    if (noise_sd or discrepancy) and not observed:
        raise ValueError(
            "--noise-sd and --discrepancy describe observations, so they need --observed."
        )
    if out:
        out = out.expanduser()
        check_output(out, [model, *filter(None, [candidates, pending, observed])])
    fit = api.load(model)
    inputs = fit._posterior.inputs
    tables: dict[str, Any] = {}
    for name, path in (("candidates", candidates), ("pending", pending)):
        if path:
            tables[name] = read_inputs(fit, path, encoding, delimiter, decimal, header, sheet)
            try:
                inputs.codes(tables[name])
            except DataError as error:
                raise DataError(f"{path}: {error}") from None
    if observed:
        frame = read_inputs(
            fit, observed, encoding, delimiter, decimal, header, sheet, targets=True
        )
        tables["observations"] = read_observations(fit, observed, frame, noise_sd, discrepancy)
    limits = read_bounds(fit, bounds)
    runs = fit.suggest(
        count, goal=goal, bounds=limits, output=target, level=level, seed=seed, **tables
    )
    if not candidates:
        say(str(Domain.for_runs(fit._posterior, limits)))
    write_table(runs if hasattr(runs, "columns") else pd.DataFrame(runs, columns=inputs.names), out)
