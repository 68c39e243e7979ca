"""The shape and labels of a response of more than two dimensions, whose outputs are kept flat.

Such a response is a *field*: each of its rows is an array, such as a grid of times and places.
"""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The form of a field, in values that JSON can hold. A plain array has only a shape."""

    shape: list[int]  # of one row
    dims: list[str] = field(default_factory=list)  # the first is that of the rows
    coords: dict[str, dict[str, Any]] = field(default_factory=dict)
    name: str | None = None
    attrs: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_labelled(cls, data: Any) -> "Layout":
        """Return the layout of an xarray DataArray."""
        shared = {str(k): v for k, v in data.coords.items() if data.dims[0] not in v.dims}
        coords = {name: _pack(coordinate) for name, coordinate in shared.items()}
        name = None if data.name is None else str(data.name)
        return cls(list(data.shape[1:]), list(map(str, data.dims)), coords, name, _texts(data))

    @property
    def has_labels(self) -> bool:
        """Whether any dimension has a coordinate, so that `names` are more than positions."""
        return bool(set(self.coords) & set(self.dims))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the flattened outputs, such as "y[2,0]" or "time=0.5 place=north"."""
        if not self.dims:
            return tuple(f"y[{','.join(map(str, place))}]" for place in np.ndindex(*self.shape))
        axes = []
        for dim, size in zip(self.dims[1:], self.shape, strict=True):
            labels = list(map(str, _unpack(self.coords[dim])[1])) if dim in self.coords else []
            axes.append(
                [f"{dim}={v}" for v in (labels if len(set(labels)) == size else range(size))]
            )
        return tuple(map(" ".join, itertools.product(*axes)))

    def restore(self, values: np.ndarray, leading: tuple[str, ...] = (), index: Any = None) -> Any:
        """Give values (*leading, rows, outputs) the form that y had. `index` labels the rows."""
        values = values.reshape(*values.shape[:-1], *self.shape)
        if not self.dims:
            return values
        import xarray as xr

        coords: dict[str, Any] = {name: _unpack(stored) for name, stored in self.coords.items()}
        if index is not None:
            coords[self.dims[0]] = self.dims[0], index.to_numpy()
        taken = {*self.dims, *coords}
        dims = [f"{dim}_" if dim in taken else dim for dim in leading] + self.dims
        return xr.DataArray(values, coords, dims, self.name, dict(self.attrs))


def _texts(data: Any) -> dict[str, str]:
    """Return those attributes of an xarray object that are text."""
    return {str(key): value for key, value in data.attrs.items() if isinstance(value, str)}


def _pack(coordinate: Any) -> dict[str, Any]:
    """Store a coordinate. Labels that are neither numbers nor NumPy's times become text."""
    values = np.asarray(coordinate.values)
    if values.dtype.kind not in "biufmM":
        values = np.array([str(label) for label in values.flat], str).reshape(values.shape)
    plain = values.astype(np.int64) if values.dtype.kind in "mM" else values
    return {
        "dims": list(map(str, coordinate.dims)),
        "dtype": values.dtype.str,
        "values": plain.tolist(),
        "attrs": _texts(coordinate),
    }


def _unpack(stored: dict[str, Any]) -> tuple[list[str], np.ndarray, dict[str, str]]:
    return stored["dims"], np.array(stored["values"]).astype(stored["dtype"]), dict(stored["attrs"])
