"""`bppr suggest`: choose the inputs of a study's next runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bppr_jax import api
from bppr_jax.cli.columns import read_inputs
from bppr_jax.cli.messages import say
from bppr_jax.cli.observed import Discrepancy, ObservedNoise, read_labelled_rows, read_observations
from bppr_jax.cli.options import (
    At,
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
    read_at,
    read_bounds,
    split_at_name,
    write_table,
)
from bppr_jax.data.errors import DataError
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.design.goals import Contour, Goal
from bppr_jax.posterior.design.requests import GOALS
from bppr_jax.result import Fit


def suggest(
    model: Model,
    count: Annotated[int, Option(metavar="N", help="How many runs.")] = 1,
    goal: Annotated[
        str, Option(metavar="|".join(GOALS), help="What the runs are for.")
    ] = "explore",
    bounds: Bounds = None,
    at: At = None,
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
    subject_to: Annotated[
        list[str] | None,
        Option(
            metavar="TARGET=LOW:HIGH",
            help="To minimize or maximize, limits on a target. Leave a side empty if it is open, "
            "as in stress=:250. Repeatable.",
        ),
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
    if subject_to and goal not in ("minimize", "maximize"):
        raise ValueError("--subject-to works only with --goal minimize or --goal maximize.")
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
    ranges, fixed = read_bounds(fit, bounds), read_at(fit, at)
    runs = fit.suggest(
        count,
        goal=goal,
        bounds=ranges,
        at=fixed,
        output=target,
        level=level,
        subject_to=_read_constraints(fit, subject_to) if subject_to else None,
        seed=seed,
        **tables,
    )
    if not candidates:
        tail = Contour.tail if goal == "contour" else Goal.tail
        say(str(Domain.for_runs(fit._posterior, ranges, at=fixed, tail=tail)))
    if not hasattr(runs, "columns"):  # A model that was fitted to an array suggests an array.
        runs = pd.DataFrame(runs, columns=inputs.names)
    write_table(runs, out)


def _read_constraints(fit: Fit, values: list[str]) -> dict[str, Any]:
    """Convert the values of --subject-to to (lower, upper) by target, with None if open."""
    constraints = {}
    for text in values:
        name, pair = split_at_name("--subject-to", text, fit.output_names, "LOW:HIGH")
        if name in constraints:
            raise ValueError(f"--subject-to gives {name!r} twice. Give both limits as LOW:HIGH.")
        try:
            ends = (end.strip().lower() for end in pair.split(":"))
            lower, upper = (None if end in ("", "none") else float(end) for end in ends)
        except ValueError:
            raise ValueError(
                f"--subject-to must be like {name}=0:250, or {name}=:250 for an upper limit alone, "
                f"not {text!r}."
            ) from None
        constraints[name] = lower, upper
    return constraints
