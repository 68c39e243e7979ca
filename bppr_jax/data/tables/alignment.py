"""Whether the row labels of pandas and xarray objects agree with their pairing by position."""

from typing import Any, NamedTuple

from bppr_jax.data.errors import DataError


class RowLabels(NamedTuple):
    index: Any = None  # a pandas index, if the rows have labels
    dims: tuple[Any, ...] = ()  # those of an xarray object, with the rows' dimension first


NO_LABELS = RowLabels()


def check_labels(left: RowLabels, right: RowLabels, first: str, second: str) -> None:
    """Refuse labels that disagree, of the arguments named `first` and `second`.

    Rows are paired by position, while users of labels expect them to be paired by label. Where the
    two differ, neither can be assumed. A difference in length is left to the caller.
    """
    if left.dims and left.dims[0] in right.dims[1:]:
        raise DataError(
            f"The rows of {first} run along {left.dims[0]!r}, but those of {second} along "
            f"{right.dims[0]!r}. Pass {second}.transpose({left.dims[0]!r}, ...)."
        )
    if left.index is None or right.index is None or len(left.index) != len(right.index):
        return
    if left.index.equals(right.index):
        return
    # The expressions with which the caller can reorder the rows, or remove their labels.
    labels = f"{first}[{left.dims[0]!r}].values" if left.dims else f"{first}.index"
    reordered = f"sel({{{right.dims[0]!r}: {labels}}})" if right.dims else f"loc[{labels}]"
    unlabelled = f"drop_vars({right.dims[0]!r})" if right.dims else "to_numpy()"
    for row, (one, other) in enumerate(zip(left.index.tolist(), right.index.tolist(), strict=True)):
        if repr(one) != repr(other):
            raise DataError(
                f"{first} and {second} have different indexes: row {row} is {one!r} in {first} and "
                f"{other!r} in {second}. Pass {second}.{reordered} to pair rows by label, or "
                f"{second}.{unlabelled} to pair them by position."
            )
