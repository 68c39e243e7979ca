"""The flags that several commands share, and the helpers that act on them."""

import io
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bppr_jax.cli.files import write_csv
from bppr_jax.config.presets import PRESETS
from bppr_jax.data.errors import listing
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
At = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="Fix an input at one value. Repeatable."),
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


def split_at_name(flag: str, text: str, names: Sequence[str], example: str) -> tuple[str, str]:
    """Split NAME=VALUE, where NAME is one of `names`. Either part may hold a further =."""
    for match in re.finditer("=", text):
        if (name := text[: match.start()].strip()) in names:
            return name, text[match.end() :].strip()
    raise ValueError(
        f"{flag} must be like NAME={example}, where NAME is one of {listing(names)}, not {text!r}."
    )


def read_at(fit: Fit, values: list[str] | None) -> dict[str, Any] | None:
    """Convert the values of --at to a number, or to a level, for each input that they fix."""
    if not values:
        return None
    inputs = fit._job.inputs
    fixed: dict[str, Any] = {}
    for text in values:
        name, value = split_at_name("--at", text, fit.input_names, "1.5")
        if name in fixed:
            raise ValueError(f"--at gives {name!r} twice.")
        levels = {str(level): level for level in inputs.features[inputs.index(name)].known_levels}
        try:
            fixed[name] = levels[value] if value in levels else float(value)
        except ValueError:
            wanted = f"one of {listing(levels)}" if name in inputs.text_levels else "a number"
            raise ValueError(f"--at must give {name!r} {wanted}, not {value!r}.") from None
    return fixed
