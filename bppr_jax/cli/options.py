"""The flags that several commands share, and the helpers that act on them."""

import io
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bppr_jax.cli.files import write_csv
from bppr_jax.config.presets import PRESETS
from bppr_jax.result import Fit
from bppr_jax.run.host.atomic import check_writable, write_atomically

Model = Annotated[Path, Argument(metavar="MODEL", help="A file written by bppr fit --out.")]
Preset = Annotated[str, Option(metavar="|".join(PRESETS), help="The model and its sampler.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
OptionalSeed = Annotated[
    int | None, Option(metavar="N", help="The random seed. Default: the model's.")
]
Folds = Annotated[int, Option(metavar="N", help="Cross-validation folds, if no test data.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Weights = Annotated[
    str | None,
    Option(metavar="COLUMN", help="Row weights, inversely proportional to the noise variance."),
]
NoiseSd = Annotated[
    str | None,
    Option(metavar="COLUMN|NUMBER", help="The noise's sd, if it is known. 0 means no noise."),
]
Bounds = Annotated[
    list[str] | None,
    Option(
        metavar="[NAME=]LOW:HIGH",
        help="The range of one input, or of all. Repeatable. Default: the space or training range.",
    ),
]
Csv = Annotated[Path | None, Option(metavar="PATH", help="The CSV file. Default: standard output.")]
Encoding = Annotated[
    str | None,
    Option(metavar="NAME", help="The code page of a file that is not Unicode, such as cp1252."),
]
Delimiter = Annotated[
    str | None, Option(metavar="CHAR", help="One character, tab or whitespace. Default: detected.")
]
Decimal = Annotated[
    str | None, Option(metavar="CHAR", help="The decimal point or comma. Default: detected.")
]
Header = Annotated[
    str | None,
    Option(metavar="N|none", help="The line of column names, counted from 1. Default: detected."),
]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help="A workbook's sheet, by name or by number from 1.")
]


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Check, before any work is done, that `path` is writable and is none of the input files."""
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"--out would overwrite {source}, which is an input. Choose another.")
    check_writable(path)


def write_table(table: Any, out: Path | None) -> None:
    """Write a frame as CSV to the file `out`, or to standard output if that is None."""
    if out:
        text = io.StringIO()
        write_csv(table, text)
        write_atomically(out, text.getvalue().encode(errors="backslashreplace"))
    else:
        write_csv(table, sys.stdout)


def make_folder(path: Path) -> Path:
    """Create a folder unless it exists, and return its path with any ~ expanded."""
    path = path.expanduser()
    if not path.exists():
        check_writable(path)
        path.mkdir()
    return path


def read_bounds(fit: Fit, values: list[str] | None) -> dict[str, Any] | None:
    """Convert the values of --bounds to a range (lower, upper) for each input that they cover.

    A value without a name covers every numeric input, and one with a name overrules it.
    """
    if not values:
        return None
    numeric = [feature.name for feature in fit._job.inputs.features if feature.kind == "numeric"]
    for_all, by_name = {}, {}
    for value in values:
        name, _, pair = value.rpartition("=")
        try:
            lower, upper = map(float, pair.split(":"))
        except ValueError:
            raise ValueError(f"--bounds must be like 0:1 or speed=0:1, not {value!r}.") from None
        if name:
            by_name[name.strip()] = lower, upper
        else:
            for_all = dict.fromkeys(numeric, (lower, upper))
    return for_all | by_name
