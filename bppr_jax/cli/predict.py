"""`bppr predict`: write posterior means and intervals for new rows."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from bppr_jax import api
from bppr_jax.cli.columns import read_inputs, row_values
from bppr_jax.cli.options import (
    Csv,
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Model,
    NoiseSd,
    Sheet,
    Weights,
    check_output,
    write_table,
)
from bppr_jax.data.errors import DataError

STATISTICS = ("mean", "lower", "upper")


def predict(
    model: Model,
    data: Annotated[Path, Argument(metavar="DATA", help="A table with the model's inputs.")],
    out: Csv = None,
    prob: Annotated[float, Option(metavar="P", help="The interval's probability.")] = 0.95,
    noise: Annotated[
        bool | None,
        Option(
            help="Give the interval of a new observation, or with --no-noise that of f itself. "
            "Default: --noise, except for two classes."
        ),
    ] = None,
    weights: Weights = None,
    noise_sd: NoiseSd = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
) -> None:
    """Write the mean and an interval for each row, as CSV.

    Columns are matched by name, and extra ones are ignored. The output has one row for each row of
    DATA, in order, with the columns mean, lower and upper; for several targets, NAME_mean etc.
    """
    import pandas as pd

    if out:
        out = out.expanduser()
        check_output(out, [model, data])
    fit = api.load_one(model)
    frame = read_inputs(fit, data, encoding, delimiter, decimal, header, sheet)
    row_options, _ = row_values(data, frame, weights, noise_sd)
    if noise is None:
        noise = not fit.classes
    try:
        lower, upper = fit.predict_interval(frame, prob, noise, **row_options)
    except DataError as error:
        raise DataError(f"{data}: {error}") from None
    columns = list(STATISTICS)
    if len(fit.output_names) > 1:
        columns = [f"{name}_{statistic}" for name in fit.output_names for statistic in STATISTICS]
    values = np.stack([fit.predict(frame), lower, upper], axis=-1)
    table = pd.DataFrame(values.reshape(len(frame), len(columns)), columns=columns)
    write_table(table, out)
