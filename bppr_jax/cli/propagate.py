"""`bppr propagate`: the outputs' distribution under uncertain inputs, or a limit's probability."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from bppr_jax import api
from bppr_jax.cli.messages import say
from bppr_jax.cli.options import (
    At,
    Bounds,
    Model,
    OptionalSeed,
    check_output,
    read_at,
    read_bounds,
    write_table,
)
from bppr_jax.cli.page import MAX_TEXT_ROWS
from bppr_jax.posterior.intervals import check_prob

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def propagate(
    model: Model,
    above: Annotated[
        float | None, Option(metavar="NUMBER", help="Give the probability of exceeding this.")
    ] = None,
    below: Annotated[
        float | None, Option(metavar="NUMBER", help="Give the probability of falling below this.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="With several targets, the one to report.")
    ] = None,
    at: At = None,
    bounds: Bounds = None,
    prob: Annotated[float, Option(metavar="P", help="The intervals' probability.")] = 0.95,
    num_points: Annotated[
        int | None, Option(metavar="N", help="More points lower the sampling error.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="Write the table to this CSV file too.")
    ] = None,
    seed: OptionalSeed = None,
) -> None:
    """Print the targets' distribution under uncertain inputs, or the chance of passing a limit.

    The inputs vary as the model's space says. The columns lower and upper give the emulator's own
    uncertainty.
    """
    prob = check_prob(prob)
    if above is not None and below is not None:
        raise ValueError(
            "Give either --above or --below. For a target that must stay between two limits, add "
            "the probabilities of two commands."
        )
    if out:
        out = out.expanduser()
        check_output(out, [model])
    fit = api.load_one(model)
    options: dict[str, Any] = {"at": read_at(fit, at), "bounds": read_bounds(fit, bounds)}
    options |= {"output": target, "seed": seed}
    if num_points is not None:
        options["num_points"] = num_points
    if above is None and below is None:
        result = fit.propagate(**options)
        table = distribution_table(result, target or fit.output_names[0], prob)
    else:
        result = fit.probability(above=above, below=below, **options)
        table = _probability_table(result, prob)
    say(result.attrs["assumed"])
    print(table.to_string(index=False, float_format="{:.4g}".format, max_rows=MAX_TEXT_ROWS))
    if out:
        write_table(table, out)


def distribution_table(distribution: "xr.Dataset", only_output: str, prob: float) -> "pd.DataFrame":
    """Tabulate what `Fit.propagate` returned. `only_output` names its output, if it has but one."""
    import pandas as pd

    if "output" not in distribution.dims:
        distribution = distribution.expand_dims(output=[only_output], axis=-1)
    quantities = ["mean", "sd", *(f"{100 * p:g}% quantile" for p in distribution["prob"].values)]
    moments = np.stack([distribution["mean"], distribution["sd"]], axis=2)
    draws = np.concatenate([moments, distribution["quantile"]], axis=2).swapaxes(2, 3)
    rows = pd.MultiIndex.from_product(
        [distribution["output"].values, quantities], names=["target", "quantity"]
    )
    return pd.DataFrame(_median_and_interval(draws, prob), rows).reset_index()


def _probability_table(result: "xr.Dataset", prob: float) -> "pd.DataFrame":
    """Tabulate what `Fit.probability` returned."""
    import pandas as pd

    columns = _median_and_interval(result["probability"].values, prob)
    table = pd.DataFrame({"event": result.attrs["event"]} | columns)
    table["sampling_error"] = float(result["sampling_error"].median())
    return table.rename(columns={"estimate": "probability"})


def _median_and_interval(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Summarise draws of shape (chain, draw, ...) as three flat columns."""
    levels = {"estimate": 0.5, "lower": (1 - prob) / 2, "upper": (1 + prob) / 2}
    return {name: np.quantile(draws, level, axis=(0, 1)).ravel() for name, level in levels.items()}
