"""`bppr predict`: means and intervals as CSV."""

import io
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from bppr_jax import api
from bppr_jax.cli.options import Decimal, Delimiter, Encoding, Header, Model, Sheet, check_output
from bppr_jax.data.errors import DataError
from bppr_jax.data.files import read_table, write_csv
from bppr_jax.storage.atomic import write_atomically

STATISTICS = ("mean", "lower", "upper")


def predict(
    model: Model,
    data: Annotated[Path, Argument(metavar="DATA", help="A table with the model's inputs.")],
    out: Annotated[
        Path | None, Option(metavar="PATH", help="The CSV file. Default: standard output.")
    ] = None,
    prob: Annotated[float, Option(metavar="P", help="The interval's probability.")] = 0.95,
    noise: Annotated[
        bool, Option(help="Bound a new observation, or without noise the function itself.")
    ] = True,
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
    fit = api.load(model)
    frame = read_table(
        data,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
        expected=fit.input_names,
        categories=fit._posterior.inputs.text_levels,
    )
    try:
        lower, upper = fit.predict_interval(frame, prob, noise)
    except DataError as error:
        raise DataError(f"{data}: {error}") from None
    names = fit.output_names
    columns = [f"{n}_{s}" if len(names) > 1 else s for n in names for s in STATISTICS]
    values = np.stack([fit.predict(frame), lower, upper], axis=-1)
    table = pd.DataFrame(values.reshape(len(frame), len(columns)), columns=columns)
    if out:
        text = io.StringIO()
        write_csv(table, text)
        write_atomically(out, text.getvalue().encode(errors="backslashreplace"))
    else:
        write_csv(table, sys.stdout)
