"""`bppr fit`: from files of data to files of models."""

import hashlib
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bppr_jax import api
from bppr_jax.cli.columns import named_columns, possible_names, row_values
from bppr_jax.cli.files import read_space, read_table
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
from bppr_jax.config.call import Settings
from bppr_jax.config.presets import LIKELIHOODS
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.space import Levels, Space
from bppr_jax.run.host.atomic import check_writable
from bppr_jax.run.host.caching import cache_folder

if TYPE_CHECKING:
    import pandas as pd


def _count(text: str) -> Any:
    return Option(metavar="N", help=f"{text} Default: the preset's.")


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
        Path | None, Option(metavar="FILE", help="A TOML file of the inputs, as for bppr design.")
    ] = None,
    drop: Annotated[
        list[str] | None, Option(metavar="NAME", help="A column to leave out. Repeatable.")
    ] = None,
    categorical: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A column whose numbers are categories. Repeatable."),
    ] = None,
    missing: Annotated[
        str,
        Option(metavar="error|drop|impute", help="Refuse missing values, drop rows, or fill in."),
    ] = "error",
    preset: Preset = "default",
    background: Annotated[
        str | None,
        Option(metavar="auto|true|false", help="A Gaussian process behind the ridges."),
    ] = None,
    transform: Annotated[
        str | None,
        Option(metavar="auto|identity|log", help="Fit a learned power of the target, or its log."),
    ] = None,
    likelihood: Annotated[
        str, Option(metavar="|".join(LIKELIHOODS), help="The law of the target round f.")
    ] = "gaussian",
    weights: Weights = None,
    noise_sd: NoiseSd = None,
    limits: Annotated[
        str | None,
        Option(metavar="LOWER,UPPER", help="What the target cannot pass, such as 0,none or 0,1."),
    ] = None,
    num_chains: Annotated[int | None, _count("Independent chains.")] = None,
    num_warmup: Annotated[int | None, _count("Iterations a chain before any is kept.")] = None,
    num_samples: Annotated[int | None, _count("Iterations a chain after warm-up.")] = None,
    thinning: Annotated[int | None, _count("Keep one iteration in this many.")] = None,
    num_components: Annotated[
        str | None,
        Option(metavar="N", help="For several targets: a count, or a share of variance (0.99)."),
    ] = None,
    scale_outputs: Annotated[
        bool, Option("--scale-outputs", help="Standardise targets that are in different units.")
    ] = False,
    checkpoint: Annotated[
        Path | None,
        Option(metavar="PATH", help="Keep the work here. Default: a file removed on success."),
    ] = None,
    seed: Seed = 0,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    sheet: Sheet = None,
    quiet: Quiet = False,
) -> None:
    """Fit a model to each file and print its summary.

    Every column that is not named by a flag is an input. Several files run as one batch.
    After an interruption, the same command picks up where it stopped.
    """
    described = read_space(space) if space else Space()
    levels = {name: law.levels for name, law in described.items() if isinstance(law, Levels)}
    texts = {name: each if isinstance(each[0], str) else () for name, each in levels.items()}
    read = partial(
        read_table,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
        expected=possible_names([*target, *(drop or []), *(categorical or [])])
        | set(described.names),
        categories=dict.fromkeys(possible_names(categorical or []), ()) | texts,
        unused=possible_names(drop or []),
    )
    frames = [read(path) for path in data]
    files = list(zip(data, frames, strict=True))
    pairs = [_split(path, frame, target, drop, weights, noise_sd) for path, frame in files]
    listed = [named_columns(path, frame, "--categorical", categorical) for path, frame in files]
    options: dict[str, Any] = {
        "preset": preset,
        "num_chains": num_chains,
        "num_warmup": num_warmup,
        "num_samples": num_samples,
        "thinning": thinning,
        "num_components": _count_or_share(num_components),
        "scale_outputs": scale_outputs,
        "categorical": listed[0],
        "seed": seed,
    }
    # An option that is left out stays out of a checkpoint's name, and so an upgrade keeps the name.
    given = {
        "missing": missing,
        "background": _switch(background),
        "transform": transform,
        "likelihood": likelihood,
        "limits": _limits(limits),
    }
    options |= {name: value for name, value in given.items() if value != getattr(Settings, name)}
    options |= {"space": described} if described else {}
    models = _model_paths(data, out)
    for path in models if space else ():
        check_output(path, filter(None, [space]))
    own = None if checkpoint else _own_checkpoint(models, pairs, options)
    if own and own.exists() and not quiet:
        say(f"Picking up from {own}")

    with _naming_files(data):
        fits = api.fit_batch(pairs, checkpoint=checkpoint or own, progress_bar=not quiet, **options)
    for position, result in enumerate(fits):
        if models:
            result.save(models[position])
            if not quiet:
                say(f"Saved {models[position]}")
    for path, result in zip(data, fits, strict=True):
        print(f"{path}\n{result}\n" if len(data) > 1 else result)
    if own:
        own.unlink(missing_ok=True)


def _limits(text: str | None) -> tuple[float | None, ...] | None:
    if text is None:
        return None
    try:
        lower, upper = (part.strip().lower() for part in text.split(","))
        return tuple(None if part in ("", "none") else float(part) for part in (lower, upper))
    except ValueError:
        raise ValueError(
            f"--limits must be LOWER,UPPER, each a number or none, such as 0,none; not {text!r}."
        ) from None


def _split(
    path: Path,
    frame: "pd.DataFrame",
    target: list[str],
    drop: list[str] | None,
    weights: str | None,
    noise_sd: str | None,
) -> tuple[Any, ...]:
    """An item for `fit_batch`."""
    targets = named_columns(path, frame, "--target", target)
    own, taken = row_values(path, frame, weights, noise_sd)
    X = frame.drop(columns=targets + taken + named_columns(path, frame, "--drop", drop))
    if not len(X.columns):
        raise DataError(f"{path}: no column is left as an input, once targets are set aside.")
    y = frame[targets[0] if len(targets) == 1 else targets]
    return (X, y, own) if own else (X, y)


def _switch(text: str | None) -> bool | str | None:
    words: dict[str | None, bool] = {"true": True, "yes": True, "false": False, "no": False}
    return words.get(text and text.lower(), text)


def _count_or_share(text: str | None) -> int | float | None:
    """As in Python, 1 is one component and 1.0 is all of the variance."""
    if text is None:
        return None
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(
            f"--num-components must be a count such as 5 or a share such as 0.99, not {text!r}."
        ) from None


def _model_paths(data: Sequence[Path], out: Path | None) -> list[Path]:
    if out is None:
        return []
    out = out.expanduser()
    paths = [out]
    if len(data) > 1 or out.is_dir():
        stems = [Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem for path in data]
        paths = [out / f"{stem}.nc" for stem in stems]
        names = [path.name.casefold() for path in paths]
        if clashes := [str(p) for p, n in zip(data, names, strict=True) if names.count(n) > 1]:
            raise ValueError(f"{listing(clashes)} would share a model file. Rename one of them.")
        if not out.is_dir():
            if out.exists() or out.suffix == ".nc":
                raise ValueError(f"With several data files --out is a folder, and {out} is not.")
            check_writable(out)
            out.mkdir()
    for path in paths:
        check_output(path, data)
    return paths


def _own_checkpoint(models: Sequence[Path], pairs: Sequence[Any], options: Any) -> Path | None:
    """A name that only the same data and options lead to, so a changed command starts afresh."""
    import pandas as pd

    digest = hashlib.sha256(ascii(options).encode())
    for X, y, *own in pairs:
        for table in (X, y, *own):
            for name, column in pd.DataFrame(table).items():
                values = column.to_numpy()
                is_plain = values.dtype.kind in "biuf"
                digest.update(ascii((name, column.dtype)).encode())
                digest.update(values.tobytes() if is_plain else ascii(values.tolist()).encode())
    folder = models[0].parent if models else cache_folder("checkpoints")
    if folder is None:
        warnings.warn(
            "There is no writable cache folder, so an interruption would lose the work. "
            "Give --out or --checkpoint to keep it.",
            stacklevel=1,
        )
        return None
    path = folder / f"bppr-{digest.hexdigest()[:16]}.ckpt"
    if not path.exists() and len(pairs[0]) == 2 and any(folder.glob("bppr-*.ckpt")):
        earlier = folder / _name_in_format_1(pairs, options)
        return earlier if earlier.exists() else path
    return path


def _name_in_format_1(pairs: Sequence[Any], options: Any) -> str:
    digest = hashlib.sha256(ascii(("0.1.0", options)).encode())
    for table in itertools.chain.from_iterable(pairs):
        digest.update(table.to_csv(index=False).encode(errors="backslashreplace"))
    return f"bppr-{digest.hexdigest()[:16]}.ckpt"


@contextmanager
def _naming_files(data: Sequence[Path]) -> Iterator[None]:
    """The library numbers a batch's data sets, while the user knows them as files."""

    def named(message: object, prefix: bool = True) -> str:
        return re.sub(
            r"^Data set (\d+): ", lambda m: f"{data[int(m[1])]}: " if prefix else "", str(message)
        )

    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest: show(named(message), *rest)  # type: ignore
        try:
            yield
        except DataError as error:
            raise DataError(named(error)) from None
        except ValueError as error:
            raise ValueError(named(error, prefix=False)) from None
