"""`bppr report`: summary, diagnostics, the inputs' importance and figures."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from bppr_jax import api
from bppr_jax.cli.messages import in_flags, say
from bppr_jax.cli.options import Model, check_output
from bppr_jax.host.atomic import check_writable, write_atomically
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import pandas as pd

MAX_INPUTS_DRAWN = 12
MAX_OUTPUTS_DRAWN = 6


def report(
    model: Model,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write the text and PNG figures here.")
    ] = None,
) -> None:
    """Print a model's summary and diagnostics, and draw figures.

    The table of inputs gives the probability that each is active, and its Sobol indices.
    """
    fit = api.load(model)
    if out:
        out = out.expanduser()
        if not out.exists():
            check_writable(out)
            out.mkdir()
        check_output(out / "report.txt", [model])
    inputs = _rank_inputs(fit)
    table = inputs.to_string(float_format="{:.3f}".format)
    text = f"{fit}\n\n{in_flags(str(fit.diagnose()))}\n\n{table}\n"
    if fit._job.options.likelihood == "student":
        rows = fit.outliers().query("outlier").drop(columns="outlier").sort_values("weight")
        text += f"\n{len(rows)} outlier(s); rows count from 0\n"
        text += f"{rows.to_string(max_rows=40)}\n" * bool(len(rows))
    print(text, end="", flush=True)
    if not out:
        say("Give --out FOLDER for the figures.")
        return
    write_atomically(out / "report.txt", text.encode(errors="backslashreplace"))
    for name, drawn in _figures(fit, list(inputs.index[:MAX_INPUTS_DRAWN])):
        _save_figure(drawn.figure, out / f"{name}.png")
    say(f"Saved the report and its figures in {out}")


def _rank_inputs(fit: Fit) -> "pd.DataFrame":
    import pandas as pd

    indices = fit.sobol().mean(("chain", "draw"))
    columns = {
        "inclusion": fit.inclusion(),
        "sobol_first_order": indices["first_order"],
        "sobol_total": indices["total"],
    }
    table = pd.DataFrame({k: v.values for k, v in columns.items()}, index=list(fit.input_names))
    return table.sort_values("sobol_total", ascending=False, kind="stable")


def _figures(fit: Fit, inputs: list[str]) -> Iterator[tuple[str, Any]]:
    """Each figure's name, and its axes or itself."""
    import matplotlib

    matplotlib.use("Agg")  # there may be no display
    from bppr_jax import plots

    yield "trace", plots.trace(fit)
    yield "predicted", plots.predicted(fit)
    yield "residuals", plots.residuals(fit)
    yield "sobol", plots.sobol(fit)
    yield "ridges", plots.ridges(fit)
    if fit._job.options.likelihood == "heteroscedastic":
        yield "noise", plots.noise(fit)
    outputs = len(fit.output_names)
    # Files go by an output's position, since its name need not be a valid file name.
    for output in np.linspace(0, outputs - 1, min(outputs, MAX_OUTPUTS_DRAWN)).round().astype(int):
        name = "ale" if outputs == 1 else f"ale_{output}"
        yield name, plots.ale(fit, inputs, output=int(output))
    if outputs > 1:
        yield "basis", plots.basis(fit)


def _save_figure(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    plt.close(figure)
    write_atomically(path, image.getvalue())
