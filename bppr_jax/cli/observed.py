"""A table of observations, and the flags that say how far to trust it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bppr_jax.cli.columns import is_number, named_columns
from bppr_jax.cli.messages import say
from bppr_jax.data.errors import DataError, listing
from bppr_jax.posterior.calibration.observations import LEARN, Observations, read
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import pandas as pd

ObservedNoise = Annotated[
    list[str] | None,
    Option(
        metavar="[TARGET=]NUMBER|COLUMN",
        help="The sd of the observations' noise, for one target or for all. Repeatable. Required.",
    ),
]
Discrepancy = Annotated[
    list[str] | None,
    Option(
        metavar="[TARGET=]NUMBER|COLUMN|learn",
        help="The sd of the simulator's own error. Repeatable. Default: 0.",
    ),
]


def read_observations(
    fit: Fit,
    path: Path,
    frame: "pd.DataFrame",
    noise_sd: list[str] | None,
    discrepancy: list[str] | None,
) -> Observations:
    """The columns that are the model's inputs are known. It says how it took each column."""
    targets = [name for name in fit.output_names if name in frame]
    known = [name for name in fit.input_names if name in frame]
    if not targets:
        raise DataError(
            f"{path}: observations need a column for one or more of the model's targets, "
            f"{listing(fit.output_names, 6)}, but the columns are {listing(frame.columns, 6)}."
        )
    if not noise_sd:
        raise ValueError("Give the observations' --noise-sd, which may be 0.")
    if len(known) == len(fit.input_names):
        raise DataError(f"{path}: it gives every input. Remove the columns of those to be found.")
    used = {*targets, *known}

    def by_target(flag: str, texts: list[str], default: float | None) -> dict[str, Any]:
        named: dict[str, Any] = {}
        general: Any = default
        for text in texts:
            target, _, value = ("", "", text) if text in frame else text.rpartition("=")
            if value in frame or not is_number(value):
                column = named_columns(path, frame, flag, [value])
                if len(column) > 1:
                    raise ValueError(f"{flag} takes one column, not {listing(column)}.")
                used.update(column)
                sd = frame[column[0]].to_numpy()
            else:
                sd = [float(value)] * len(frame)
            if not target:
                general = sd
            elif target.strip() in targets:
                named[target.strip()] = sd
            else:
                raise ValueError(f"{flag} names {target!r}, but {path} has {listing(targets, 6)}.")
        if general is None and (lacking := [name for name in targets if name not in named]):
            raise ValueError(f"{flag} gives nothing for {listing(lacking, 6)}.")
        general = [general] * len(frame) if general is default else general
        return dict.fromkeys(targets, general) | named

    noise = by_target("--noise-sd", noise_sd, None)
    own = LEARN if discrepancy == [LEARN] else by_target("--discrepancy", discrepancy or [], 0.0)
    observations = Observations(frame[targets], noise, own, frame[known] if known else None)
    try:
        count = read(fit._posterior, observations).observed.sum()
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    ignored = [name for name in frame.columns if name not in used]
    say(
        f"{count} observed value(s) in {len(frame)} experiment(s)"
        + f", at known {listing(known)}" * bool(known)
        + "."
        + f" Not used: {listing(ignored)}." * bool(ignored)
    )
    return observations
