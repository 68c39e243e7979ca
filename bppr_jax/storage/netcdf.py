"""The container: one NetCDF group for each data set, and a checksum of the whole file.

NetCDF-4 is HDF5 with named dimension scales. They are written with h5py, since h5netcdf takes
several times as long over each array, which a batch of many data sets would feel.
"""

import hashlib
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bppr_jax._version import __version__
from bppr_jax.storage.legacy.migrations import FORMER_ARRAYS, migrate
from bppr_jax.storage.schema import FORMAT, FORMAT_VERSION, VARIABLES

_JSON = ("options", "method", "inputs", "outputs", "prediction", "dataset")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 has no checksum on some of its own records, and can hang on a damaged one. So the file ends
# with this mark and a digest, which NetCDF readers ignore and we check before HDF5 sees a byte.
_CHECKSUM_MARK = b"bppr_jax sha256:"
_TRAILER_SIZE = len(_CHECKSUM_MARK) + hashlib.sha256().digest_size


class Record(NamedTuple):
    """One data set's group: attributes that JSON can hold, and the arrays of the schema."""

    attributes: dict[str, Any]
    arrays: dict[str, np.ndarray]


class FormatError(ValueError):
    """The file is foreign, damaged, or from a later release."""


def damaged(path: Path, cause: object) -> FormatError:
    """Return the error to raise for a file that is damaged, with this cause in its message."""
    return FormatError(
        f"{path} is damaged or incomplete ({cause}). Copy it again from its source, or fit again."
    )


def to_bytes(records: Iterable[Record]) -> bytes:
    """Return the file's content.

    It is built in memory, and so needs no HDF5 lock, which network disks may lack.
    """
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs["title"] = "Bayesian projection pursuit regression; open with bppr_jax.load"
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["written_by"] = f"bppr_jax {__version__}"
        for position, record in enumerate(records):
            _write_group(file.create_group(f"fit_{position}", track_order=True), record)
        file.attrs["num_fits"] = len(file)
    buffer.seek(0, io.SEEK_END)
    buffer.write(_CHECKSUM_MARK + hashlib.sha256(buffer.getvalue()).digest())
    return buffer.getvalue()


def read_records(path: Path) -> list[Record]:
    """Return each data set's record from a file, converted to the present format."""
    import h5py

    content = _checked_content(path)
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            version = _checked_version(path, file.attrs)
            count = int(np.squeeze(file.attrs["num_fits"]))
            return [_read_group(file[f"fit_{position}"], version) for position in range(count)]
    except FormatError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise damaged(path, error) from error


def _write_group(group: Any, record: Record) -> None:
    """Write a record's attributes as JSON, and its arrays with their dimensions and labels."""
    for name, value in record.attributes.items():
        # Escaped to ASCII, JSON carries any name, even one with a NUL or half a surrogate pair.
        group.attrs[name] = json.dumps(value)
    sizes: dict[str, int] = {}
    present = {name: VARIABLES[name] for name in record.arrays}
    for name, variable in present.items():
        sizes.update(zip(variable.dimensions, record.arrays[name].shape, strict=True))
    scales = {name: _create_dimension(group, name, size) for name, size in sizes.items()}
    for name, variable in present.items():
        array = record.arrays[name]
        stored = group.create_dataset(
            name,
            data=array.astype(variable.dtype, copy=False),
            maxshape=tuple(size or None for size in array.shape),
            compression="gzip",
            compression_opts=1,
            fletcher32=True,
        )
        stored.attrs["long_name"] = variable.description
        for axis, dimension in zip(stored.dims, variable.dimensions, strict=True):
            axis.attach_scale(scales[dimension])


def _create_dimension(group: Any, name: str, size: int) -> Any:
    """Create a dimension under the exact label by which NetCDF knows one."""
    # NetCDF allows size 0 only for an unlimited dimension.
    scale = group.create_dataset(name, (size,), ">f4", maxshape=(size or None,))
    scale.make_scale(f"This is a netCDF dimension but not a netCDF variable.{size:10}")
    return scale


def _read_group(group: Any, version: int) -> Record:
    """Read one data set's group from a file of this version, and migrate it to the present one."""
    attributes = {name: json.loads(group.attrs[name]) for name in _JSON if name in group.attrs}
    arrays = {
        name: np.asarray(group[name][...]) for name in (*VARIABLES, *FORMER_ARRAYS) if name in group
    }
    attributes, arrays = migrate(version, attributes, arrays)
    typed = {name: np.asarray(array, VARIABLES[name].dtype) for name, array in arrays.items()}
    return Record(attributes, typed)


def _checked_content(path: Path) -> bytes:
    """Return the file's bytes, once its signature and its checksum have been checked."""
    with path.open("rb") as stream:
        start = stream.read(len(_HDF5_SIGNATURE))
        if not _HDF5_SIGNATURE.startswith(start):
            raise _foreign(path)
        if start != _HDF5_SIGNATURE:
            raise damaged(path, f"it holds {len(start)} bytes")
        content = start + stream.read()
    # A NetCDF tool that rewrites the file drops the trailer, which leaves the arrays' checksums.
    trailer = content[-_TRAILER_SIZE:]
    body = memoryview(content)[:-_TRAILER_SIZE]
    if (
        trailer.startswith(_CHECKSUM_MARK)
        and trailer != _CHECKSUM_MARK + hashlib.sha256(body).digest()
    ):
        raise damaged(path, "its checksum does not match")
    return content


def _checked_version(path: Path, attributes: Any) -> int:
    """Return the file's format version, or raise an error if it is not ours or is too new."""
    # Other NetCDF writers store text as bytes, and a number as an array of one.
    if np.asarray(attributes.get("format", ""), str).ravel().tolist() != [FORMAT]:
        raise _foreign(path)
    if (version := int(np.squeeze(attributes["format_version"]))) > FORMAT_VERSION:
        raise FormatError(
            f"{path} has format version {version}, from a newer release; bppr_jax {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade with: pip install --upgrade bppr_jax"
        )
    return version


def _foreign(path: Path) -> FormatError:
    """Return the error to raise for a file that this package did not write."""
    return FormatError(
        f"{path} is not a bppr_jax model or checkpoint. Those are written by Fit.save, "
        "checkpoint= and bppr fit --out."
    )
