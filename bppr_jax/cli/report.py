"""`bppr report`: held-out accuracy, the inputs' importance, summary, diagnostics and figures."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bppr_jax import api
from bppr_jax.cli import page, report_figures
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
from bppr_jax.cli.propagate import distribution_table
from bppr_jax.cli.validate import heading, on_file, score_table
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing
from bppr_jax.result import Fit
from bppr_jax.run.host.atomic import write_atomically

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

SOBOL_COLUMNS = {"first_order": "sobol_first_order", "total": "sobol_total"}
MAX_INPUTS_DRAWN = 12
MAX_OUTLIERS_LISTED = 40
# The titles of the sections that have figures, other than the first two.
DISTRIBUTION, MODEL, CONVERGENCE = "Under uncertain inputs", "The model", "Convergence"


def report(
    model: Model,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write an HTML page, the text and figures here.")
    ] = None,
    test: Annotated[
        Path | None, Option(metavar="DATA", help="Test data. Default: cross-validation.")
    ] = None,
    folds: Folds = 5,
    validate: Annotated[bool, Option(help="Measure the accuracy on held-out rows.")] = True,
    sobol_groups: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=INPUT,INPUT",
            help="Also give the Sobol indices of these inputs as one group. Repeatable.",
        ),
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
    quiet: Quiet = False,
) -> None:
    """Print a model's held-out accuracy, its inputs' importance, its summary and diagnostics.

    The table of inputs gives the probability that each is active, and its Sobol indices or, if some
    inputs are correlated, its Shapley effect. A model with a space also gets its targets'
    distribution.
    """
    fit, folds = api.load_one(model), whole_number("--folds", folds, 2)
    if test and not validate:
        raise ValueError("--test does not work with --no-validate.")
    group_sections = [_groups_section(fit, sobol_groups)] if sobol_groups else []
    if out:
        out = make_folder(out)
        for name in ("report.txt", "report.html"):
            check_output(out / name, [model, *filter(None, [test])])
    validation, why_unmeasured = None, "It was not measured, as --no-validate asks."
    if test:
        frame = read_inputs(fit, test, encoding, delimiter, decimal, header, sheet, targets=True)
        validation = on_file(fit, test, frame)
    elif validate:
        try:
            validation = fit.validate(folds=folds, progress_bar=not quiet)
        except ValueError as error:
            why_unmeasured = f"It could not be measured. {in_flags(str(error))}"
    sections = [
        _accuracy_section(validation, why_unmeasured),
        _inputs_section(fit),
        *group_sections,
        *([_distribution_section(fit)] if fit.space else []),
        Section(MODEL, block=str(fit)),
        Section(CONVERGENCE, block=in_flags(str(fit.diagnose()))),
    ]
    if fit._job.options.likelihood == "student":
        sections.append(_outliers_section(fit))
    text = page.as_text(sections)
    print(text, end="", flush=True)
    if not out:
        say("Give --out FOLDER for the figures and an HTML page.")
        return
    write_atomically(out / "report.txt", text.encode(errors="backslashreplace"))
    pictures = _save_figures(fit, validation, sections, out)
    html = page.as_html(f"A model of {listing(fit.output_names, 3)}", sections, pictures)
    write_atomically(out / "report.html", html.encode(errors="backslashreplace"))
    say(f"Saved the report in {out}. To pass it on, send report.html alone.")


def _accuracy_section(validation: "xr.Dataset | None", why_unmeasured: str) -> Section:
    """Give the held-out scores, or the reason why there are none."""
    if validation is None:
        return Section("Held-out accuracy", lead=why_unmeasured)
    note = ""
    if "fold" in validation.coords:
        note = "Each row was predicted by a refit without its fold, so the whole fit may do better."
    verdict = validation.attrs["verdict"]
    return Section(heading(validation), lead=verdict, table=score_table(validation), note=note)


def _inputs_section(fit: Fit) -> Section:
    """Tabulate each input's inclusion probability and share of the variance, the largest first."""
    if fit._job.inputs.space.correlations:
        indices, names = fit.shapley(), {"effect": "shapley_effect"}
    else:
        indices, names = fit.sobol(), SOBOL_COLUMNS
    table = _mean_shares(indices, names)
    table.insert(0, "inclusion", fit.inclusion().values)
    table = table.sort_values(table.columns[-1], ascending=False, kind="stable")
    return Section("The inputs", table=table.map("{:.3f}".format), note=indices.attrs["assumed"])


def _groups_section(fit: Fit, values: list[str]) -> Section:
    """Tabulate the Sobol indices of the groups that --sobol-groups names."""
    groups: dict[str, list[str]] = {}
    for text in values:
        name, _, members = (part.strip() for part in text.partition("="))
        if not name or not members:
            raise ValueError(f"--sobol-groups must be like wind=speed,angle, not {text!r}.")
        listed = [members] if members in fit.input_names else members.split(",")
        groups.setdefault(name, []).extend(member.strip() for member in listed)
    indices = fit.sobol(groups=groups)
    table = _mean_shares(indices, SOBOL_COLUMNS).map("{:.3f}".format)
    return Section("Groups of inputs", table=table, note=indices.attrs["assumed"])


def _mean_shares(indices: "xr.Dataset", names: dict[str, str]) -> "pd.DataFrame":
    """Return the posterior means of some sensitivity indices by feature, under new names."""
    means = indices[list(names)].mean(("chain", "draw")).to_dataframe()
    return means.rename(columns=names).rename_axis(None)


def _distribution_section(fit: Fit) -> Section:
    """Tabulate the distribution of a few outputs when the inputs vary as the space says."""
    import pandas as pd

    tables = []
    for output in report_figures.outputs_to_draw(fit):
        distribution = fit.propagate(output=output)
        tables.append(distribution_table(distribution, fit.output_names[output], 0.95))
    table = pd.concat(tables).set_index(["target", "quantity"]).map("{:.4g}".format)
    note = (
        "The columns lower and upper are the emulator's 95% interval, and noise is left out. "
        + distribution.attrs["assumed"]
    )
    return Section(DISTRIBUTION, table=table.rename_axis([None, None]), note=note)


def _outliers_section(fit: Fit) -> Section:
    """List the training rows that a Student-t fit takes for outliers, the most extreme first."""
    rows = fit.outliers().query("outlier").drop(columns="outlier").sort_values("weight")
    listed = rows.to_string(max_rows=MAX_OUTLIERS_LISTED) if len(rows) else ""
    return Section(f"{len(rows)} outlier(s); rows count from 0", block=listed)


def _save_figures(
    fit: Fit, validation: "xr.Dataset | None", sections: list[Section], folder: Path
) -> dict[str, list[Picture]]:
    """Save the report's figures as PNG files, and return them by the titles of their sections."""
    import matplotlib

    matplotlib.use("Agg")  # There may be no display.
    accuracy, inputs, *_ = sections
    top_inputs = [] if inputs.table is None else list(inputs.table.index[:MAX_INPUTS_DRAWN])
    plots_by_section = {
        accuracy.title: report_figures.accuracy_plots(fit, validation),
        inputs.title: report_figures.input_plots(fit, top_inputs),
        DISTRIBUTION: report_figures.distribution_plots(fit),
        MODEL: report_figures.model_plots(fit),
        CONVERGENCE: report_figures.convergence_plots(fit),
    }
    pictures: dict[str, list[Picture]] = {title: [] for title in plots_by_section}
    for title, plots in plots_by_section.items():
        for plot in plots:
            png = page.as_png(plot.drawn.figure)
            write_atomically(folder / f"{plot.file_stem}.png", png)
            pictures[title].append(Picture(plot.caption, png))
    return pictures
