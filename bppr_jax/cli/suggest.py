"""`bppr suggest`: the inputs of the next runs, as CSV."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bppr_jax import api
from bppr_jax.cli.columns import read_inputs
from bppr_jax.cli.messages import say
from bppr_jax.cli.options import (
    Csv,
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Model,
    OwnSeed,
    Sheet,
    check_output,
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
    bounds: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]LOW:HIGH",
            help="For one input, or for all. Repeatable. Default: the space or training range.",
        ),
    ] = None,
    candidates: Annotated[
        Path | None, Option(metavar="DATA", help="A table of rows to choose from.")
    ] = None,
    pending: Annotated[
        Path | None, Option(metavar="DATA", help="A table of the runs that are under way.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="One of several targets to aim at.")
    ] = None,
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

    if out:
        out = out.expanduser()
        check_output(out, [model, *filter(None, [candidates, pending])])
    fit = api.load(model)
    inputs, tables = fit._posterior.inputs, {}
    for name, path in (("candidates", candidates), ("pending", pending)):
        if path:
            tables[name] = read_inputs(fit, path, encoding, delimiter, decimal, header, sheet)
            try:
                inputs.codes(tables[name])
            except DataError as error:
                raise DataError(f"{path}: {error}") from None
    numeric = [feature.name for feature in inputs.features if feature.kind == "numeric"]
    limits = _read_bounds(bounds, numeric) if bounds else None
    runs = fit.suggest(count, goal=goal, bounds=limits, output=target, seed=seed, **tables)
    if not candidates:
        say(str(Domain.for_runs(fit._posterior, limits)))
    write_table(runs if hasattr(runs, "columns") else pd.DataFrame(runs, columns=inputs.names), out)


def _read_bounds(texts: list[str], numeric: list[str]) -> dict[str, Any]:
    """Bounds for one input overrule those for all."""
    general, named = {}, {}
    for text in texts:
        name, _, pair = text.rpartition("=")
        try:
            lower, upper = map(float, pair.split(":"))
        except ValueError:
            raise ValueError(f"--bounds must be like 0:1 or speed=0:1, not {text!r}.") from None
        if name:
            named[name.strip()] = lower, upper
        else:
            general = dict.fromkeys(numeric, (lower, upper))
    return general | named
