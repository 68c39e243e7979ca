"""`bppr fit`: fit a model to each file of data, and save it.

A *target* is a column to predict. The *space* holds the distributions that the user declared for
the inputs.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bppr_jax import api
from bppr_jax.cli.checkpoints import default_checkpoint
from bppr_jax.cli.columns import named_columns, possible_names, row_values
from bppr_jax.cli.files import read_space, read_table
from bppr_jax.cli.fit_flags import parse_flags, with_declared_flags
from bppr_jax.cli.messages import say
from bppr_jax.cli.options import (
    Decimal,
    Delimiter,
    Encoding,
    Header,
    NoiseSd,
    Preset,
    Quiet,
    Seed,
    Sheet,
    Weights,
    check_output,
)
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.space import JointDistribution, Levels
from bppr_jax.run.host.atomic import check_writable

if TYPE_CHECKING:
    import pandas as pd


@with_declared_flags(after="preset")
def fit(
    data: Annotated[
        list[Path],
        Argument(metavar="DATA", help="Delimited text, Excel, Parquet or Feather files."),
    ],
    target: Annotated[
        list[str],
        Option(metavar="NAME", help="The column to predict. Repeat it, or give a,b for several."),
    ],
    out: Annotated[
        Path | None,
        Option(metavar="PATH", help="The model file; for several DATA files, a folder for them."),
    ] = None,
    space: Annotated[
        Path | None,
        Option(metavar="FILE", help="A TOML file that describes the inputs, as for bppr design."),
    ] = None,
    drop: Annotated[
        list[str] | None, Option(metavar="NAME", help="A column to leave out. Repeatable.")
    ] = None,
    categorical: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A column whose numbers are categories. Repeatable."),
    ] = None,
    preset: Preset = "default",
    weights: Weights = None,
    noise_sd: NoiseSd = None,
    checkpoint: Annotated[
        Path | None,
        Option(metavar="PATH", help="Save progress here. Default: a file removed on success."),
    ] = None,
    seed: Seed = 0,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
    quiet: Quiet = False,
    **declared_flags: Any,
) -> None:
    """Fit a model to each file and print its summary.

    Every column that is not named by a flag is an input. Several files run as one batch.
    After an interruption, the same command picks up where it stopped.
    """
    input_space = read_space(space) if space else JointDistribution()
    drop, categorical = drop or [], categorical or []
    frames = [
        read_table(
            path,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            sheet=sheet,
            expected=possible_names([*target, *drop, *categorical]) | set(input_space.names),
            categories=_categorical_columns(categorical, input_space),
            unused=possible_names(drop),
        )
        for path in data
    ]
    datasets = []
    for path, frame in zip(data, frames, strict=True):
        datasets.append(_as_dataset(path, frame, target, drop, weights, noise_sd))
        named_columns(path, frame, "--categorical", categorical)  # Every file must have them.

    options = parse_flags(declared_flags)
    options.update(preset=preset, seed=seed)
    options["categorical"] = named_columns(data[0], frames[0], "--categorical", categorical)
    model_paths = _model_paths(data, out)
    if space:
        options["space"] = input_space
        for model_path in model_paths:
            check_output(model_path, [space])
    temporary = None if checkpoint else default_checkpoint(model_paths, datasets, options)
    if temporary and temporary.exists() and not quiet:
        say(f"Picking up from {temporary}")

    with _messages_name_files(data):
        fits = api.fit_batch(
            datasets, checkpoint=checkpoint or temporary, progress_bar=not quiet, **options
        )
    for result, model_path in zip(fits, model_paths, strict=False):  # Without --out there are none.
        result.save(model_path)
        if not quiet:
            say(f"Saved {model_path}")
    for path, result in zip(data, fits, strict=True):
        print(f"{path}\n{result}\n" if len(data) > 1 else result)
    if temporary:
        temporary.unlink(missing_ok=True)


def _categorical_columns(flagged: list[str], space: JointDistribution) -> dict[str, Any]:
    """Map each categorical column to its levels, if the space gives them as text, or else to ()."""
    columns: dict[str, Any] = dict.fromkeys(possible_names(flagged), ())
    for name, marginal in space.items():
        if isinstance(marginal, Levels):
            columns[name] = marginal.levels if isinstance(marginal.levels[0], str) else ()
    return columns


def _as_dataset(
    path: Path,
    frame: "pd.DataFrame",
    target: list[str],
    drop: list[str],
    weights: str | None,
    noise_sd: str | None,
) -> tuple[Any, ...]:
    """Split a file's table into X, y and any weights or known noise, as `fit_batch` takes them."""
    targets = named_columns(path, frame, "--target", target)
    row_options, row_columns = row_values(path, frame, weights, noise_sd)
    X = frame.drop(columns=targets + row_columns + named_columns(path, frame, "--drop", drop))
    if not len(X.columns):
        raise DataError(f"{path}: no column is left as an input, once targets are set aside.")
    y = frame[targets[0] if len(targets) == 1 else targets]
    return (X, y, row_options) if row_options else (X, y)


def _model_paths(data: Sequence[Path], out: Path | None) -> list[Path]:
    """Return where each data file's model will be saved, after checking that it can be."""
    if out is None:
        return []
    out = out.expanduser()
    paths = _paths_in_folder(data, out) if len(data) > 1 or out.is_dir() else [out]
    for path in paths:
        check_output(path, data)
    return paths


def _paths_in_folder(data: Sequence[Path], folder: Path) -> list[Path]:
    """Name a model after each data file, as a.nc for a.csv.gz, and make the folder if need be."""
    stems = [Path(re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", path.name)).stem for path in data]
    # Some file systems ignore case.
    folded = [stem.casefold() for stem in stems]
    clashes = [str(path) for path, stem in zip(data, folded, strict=True) if folded.count(stem) > 1]
    if clashes:
        raise ValueError(f"{listing(clashes)} would share a model file. Rename one of them.")
    if not folder.is_dir():
        if folder.exists() or folder.suffix == ".nc":
            raise ValueError(f"With several data files --out is a folder, and {folder} is not.")
        check_writable(folder)
        folder.mkdir()
    return [folder / f"{stem}.nc" for stem in stems]


@contextmanager
def _messages_name_files(data: Sequence[Path]) -> Iterator[None]:
    """Replace "Data set 0: " in the library's errors and warnings with the name of that file."""
    label = re.compile(r"^Data set (\d+): ")
    show_warning = warnings.showwarning

    def with_file_name(message: object) -> str:
        return label.sub(lambda match: f"{data[int(match[1])]}: ", str(message))

    def show_with_file_name(message: object, *details: Any) -> None:
        show_warning(with_file_name(message), *details)

    with warnings.catch_warnings():
        warnings.showwarning = show_with_file_name  # type: ignore[assignment]
        try:
            yield
        except DataError as error:
            raise DataError(with_file_name(error)) from None
        except ValueError as error:
            # A bad option is the fault of no file in particular.
            raise ValueError(label.sub("", str(error))) from None
