"""Name the checkpoint that `bppr fit` keeps when it is given no --checkpoint."""

import hashlib
import warnings
from collections import namedtuple
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bppr_jax.config.call import Call
from bppr_jax.run.host.caching import cache_folder

# The name is a hash of the options, in this order. It must survive an upgrade, or an interrupted
# fit would start again. So any option outside the first list counts only if it is not its default.
_ALWAYS_HASHED = (
    "preset",
    "num_chains",
    "num_warmup",
    "num_samples",
    "thinning",
    "num_components",
    "scale_outputs",
    "categorical",
    "seed",
)
_HASHED_NEXT = ("missing", "background", "transform", "likelihood", "limits", "space")
# This is written as earlier releases wrote a space, which had no correlations.
_EarlierSpace = namedtuple("Space", ["names", "marginals"])  # type: ignore[name-match]


def default_checkpoint(
    model_paths: Sequence[Path], datasets: Sequence[tuple[Any, ...]], options: dict[str, Any]
) -> Path | None:
    """Return a path that depends on the data and the options, so a changed command starts afresh.

    It lies beside the models or, if none will be saved, in the cache folder. If there is no such
    folder, the result is None.
    """
    folder = model_paths[0].parent if model_paths else cache_folder("checkpoints")
    if folder is None:
        warnings.warn(
            "There is no writable cache folder, so an interruption would lose the work. "
            "Give --out or --checkpoint to keep it.",
            stacklevel=1,
        )
        return None
    options = _options_to_hash(options)
    path = folder / _file_name(datasets, options)
    # The release that wrote format 1 took only pairs (X, y), and hashed them in another way.
    is_pair = len(datasets[0]) == 2
    if is_pair and not path.exists() and any(folder.glob("bppr-*.ckpt")):
        old_path = folder / _file_name_in_format_1(datasets, options)
        if old_path.exists():
            return old_path
    return path


def _options_to_hash(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that the name depends on, in their fixed order."""
    hashed = {name: options[name] for name in _ALWAYS_HASHED}
    for name in (*_HASHED_NEXT, *sorted(options)):
        # The work may be picked up on another device.
        if name in options and name != "device" and options[name] != getattr(Call, name):
            hashed[name] = options[name]
    if (space := hashed.get("space")) and not space.correlations:
        hashed["space"] = _EarlierSpace(space.names, space.marginals)
    return hashed


def _file_name(datasets: Sequence[tuple[Any, ...]], options: dict[str, Any]) -> str:
    """Hash the options, and every column's name, type and values."""
    import pandas as pd

    digest = hashlib.sha256(ascii(options).encode())
    for dataset in datasets:
        for table in dataset:
            for name, column in pd.DataFrame(table).items():
                values = column.to_numpy()
                is_numeric = values.dtype.kind in "biuf"
                digest.update(ascii((name, column.dtype)).encode())
                digest.update(values.tobytes() if is_numeric else ascii(values.tolist()).encode())
    return f"bppr-{digest.hexdigest()[:16]}.ckpt"


def _file_name_in_format_1(datasets: Sequence[tuple[Any, ...]], options: dict[str, Any]) -> str:
    """Hash the options, and the data as CSV, as release 0.1.0 did."""
    digest = hashlib.sha256(ascii(("0.1.0", options)).encode())
    for dataset in datasets:
        for table in dataset:
            digest.update(table.to_csv(index=False).encode(errors="backslashreplace"))
    return f"bppr-{digest.hexdigest()[:16]}.ckpt"
