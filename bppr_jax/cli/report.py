"""`bppr report`: held-out accuracy, the inputs' importance, summary, diagnostics and figures."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from bppr_jax import api
from bppr_jax.cli import page
from bppr_jax.cli.columns import read_inputs
from bppr_jax.cli.messages import in_flags, say
from bppr_jax.cli.options import (
    Decimal,
    Delimiter,
    Encoding,
    Folds,
    Header,
    Model,
    Quiet,
    Sheet,
    check_output,
    make_folder,
)
from bppr_jax.cli.page import Picture, Section
from bppr_jax.cli.validate import heading, on_file, score_table
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing
from bppr_jax.result import Fit
from bppr_jax.run.host.atomic import write_atomically

if TYPE_CHECKING:
    import xarray as xr

MAX_INPUTS_DRAWN = 12
MAX_OUTPUTS_DRAWN = 6
MAX_OUTLIERS = 40
INPUTS, MODEL, CONVERGENCE = "The inputs", "The model", "Convergence"


def report(
    model: Model,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write an HTML page, the text and figures here.")
    ] = None,
    test: Annotated[
        Path | None, Option(metavar="DATA", help="Test rows. Default: refit the model in folds.")
    ] = None,
    folds: Folds = 5,
    validate: Annotated[bool, Option(help="Measure the accuracy on held-out rows.")] = True,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
    quiet: Quiet = False,
) -> None:
    """Print a model's held-out accuracy, its inputs' importance, its summary and diagnostics.

    The table of inputs gives the probability that each is active, and its Sobol indices.
    """
    fit, folds = api.load(model), whole_number("--folds", folds, 2)
    if test and not validate:
        raise ValueError("--test does not work with --no-validate.")
    if out:
        out = make_folder(out)
        for name in ("report.txt", "report.html"):
            check_output(out / name, [model, *filter(None, [test])])
    checked, reason = None, "It was not measured, as --no-validate asks."
    if test:
        frame = read_inputs(fit, test, encoding, delimiter, decimal, header, sheet, targets=True)
        checked = on_file(fit, test, frame)
    elif validate:
        try:
            checked = fit.validate(folds=folds, progress_bar=not quiet)
        except ValueError as error:
            reason = f"It could not be measured. {in_flags(str(error))}"
    accuracy, inputs = _accuracy(checked, reason), _inputs(fit)
    sections = [
        accuracy,
        inputs,
        Section(MODEL, block=str(fit)),
        Section(CONVERGENCE, block=in_flags(str(fit.diagnose()))),
        *_outliers(fit),
    ]
    text = page.as_text(sections)
    print(text, end="", flush=True)
    if not out:
        say("Give --out FOLDER for the figures and an HTML page.")
        return
    write_atomically(out / "report.txt", text.encode(errors="backslashreplace"))
    pictures: dict[str, list[Picture]] = defaultdict(list)
    ranked = [] if inputs.table is None else list(inputs.table.index[:MAX_INPUTS_DRAWN])
    for section, name, caption, drawn in _figures(fit, checked, accuracy.title, ranked):
        pictures[section].append(Picture(caption, page.as_png(drawn.figure)))
        write_atomically(out / f"{name}.png", pictures[section][-1].png)
    html = page.as_html(f"A model of {listing(fit.output_names, 3)}", sections, pictures)
    write_atomically(out / "report.html", html.encode(errors="backslashreplace"))
    say(f"Saved the report in {out}. To pass it on, send report.html alone.")


def _accuracy(checked: "xr.Dataset | None", reason: str) -> Section:
    if checked is None:
        return Section("Held-out accuracy", reason)
    note = "Each row was predicted by a refit without its fold, so the whole fit may do better."
    table = score_table(checked)
    return Section(
        heading(checked), checked.attrs["verdict"], "", table, note * ("fold" in checked.coords)
    )


def _inputs(fit: Fit) -> Section:
    import pandas as pd

    indices = fit.sobol()
    means = indices.mean(("chain", "draw"))
    columns = {
        "inclusion": fit.inclusion(),
        "sobol_first_order": means["first_order"],
        "sobol_total": means["total"],
    }
    table = pd.DataFrame({k: v.values for k, v in columns.items()}, index=list(fit.input_names))
    table = table.sort_values("sobol_total", ascending=False, kind="stable").map("{:.3f}".format)
    return Section(INPUTS, table=table, note=indices.attrs["assumed"])


def _outliers(fit: Fit) -> Iterator[Section]:
    if fit._job.options.likelihood == "student":
        rows = fit.outliers().query("outlier").drop(columns="outlier").sort_values("weight")
        listed = rows.to_string(max_rows=MAX_OUTLIERS) * bool(len(rows))
        yield Section(f"{len(rows)} outlier(s); rows count from 0", block=listed)


def _figures(
    fit: Fit, checked: "xr.Dataset | None", accuracy: str, inputs: list[str]
) -> Iterator[tuple[str, str, str, Any]]:
    """Each figure's section, file name and caption, and its axes or itself."""
    import matplotlib

    matplotlib.use("Agg")  # there may be no display
    from bppr_jax import plots

    names, present = fit.output_names, np.flatnonzero(~fit._posterior.response.absent)
    places = np.linspace(0, len(present) - 1, min(len(present), MAX_OUTPUTS_DRAWN))
    # Files go by an output's position, since its name need not be a valid file name.
    outputs = {int(i): f"_{i}" * (len(names) > 1) for i in present[places.round().astype(int)]}
    if checked is not None:
        if len(names) > len(outputs):
            yield accuracy, "validation", "All the outputs together.", plots.validation(checked)
        for output, suffix in outputs.items():
            caption = f"Predictions of {names[output]} against what was observed."
            yield accuracy, f"validation{suffix}", caption, plots.validation(checked, output=output)
    yield INPUTS, "sobol", "Each input's share of the variance.", plots.sobol(fit)
    for output, suffix in outputs.items():
        caption = f"How {names[output]} changes with each input, averaged over the training rows."
        yield INPUTS, f"ale{suffix}", caption, plots.ale(fit, inputs, output=output)
    yield MODEL, "ridges", "The terms of one draw.", plots.ridges(fit)
    if len(names) > 1:
        yield MODEL, "basis", "The components of the outputs.", plots.basis(fit)
    if fit._job.options.likelihood == "heteroscedastic":
        yield MODEL, "noise", "The noise that was learnt.", plots.noise(fit)
    seen = "on the training rows, which say nothing of accuracy."
    yield MODEL, "predicted", f"Predictions {seen}", plots.predicted(fit)
    yield MODEL, "residuals", f"Residuals {seen}", plots.residuals(fit)
    yield CONVERGENCE, "trace", "The draws of each chain.", plots.trace(fit)
