"""From a path to the bytes of its table and their format, within the limits on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from bppr_jax.data import limits
from bppr_jax.data.errors import DataError, listing

_CHUNK = 2**20
_COMPRESSED: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_TABLES = ("Parquet", "Feather", "xls")
# How each format begins.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d(1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\x00|FEA1.*\x00",
    "xls": rb"\xd0\xcf\x11\xe0",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "HDF5 or netCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
    "NumPy": rb"\x93NUMPY",
    "Python pickle": rb"\x80[\x02-\x05]",
    "R data": rb"(RD[XA]\d\n)?X\n\x00\x00\x00",
    "Stata": rb"<stata_dta>",
    "SPSS": rb"\$FL[23]@",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "SQLite": rb"SQLite format 3\x00",
    "PDF": rb"%PDF-",
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "tar": rb".{257}ustar(\x00|  \x00)",
}
USE_A_TABLE = "Save the table as CSV, Parquet, Feather or an Excel workbook."


def unpack(path: Path) -> tuple[bytes, str]:
    """A file's content, decompressed, and its format: text, Parquet, Feather, xlsx or xls."""
    try:
        with path.open("rb") as stream:
            content, kind = _read(stream, packing=None)
        if kind in _COMPRESSED:
            with _COMPRESSED[kind](io.BytesIO(content)) as stream:
                content, kind = _read(stream, packing=kind)
        if kind == "zip":
            content, kind = _unzip(content)
        if kind == "zip":  # a workbook is an archive itself
            content, kind = _unzip(content)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if kind == "zip" or kind in _COMPRESSED:
        raise DataError(f"this is a {kind} file that was compressed again. Unpack it first.")
    return content, kind


def check_unpacked_size(size: int, kind: str) -> None:
    """Refuse a compressed file that holds too much."""
    limit = limits.MAX_BZIP2_BYTES if kind == "bzip2" else limits.MAX_UNPACKED_BYTES
    if size > limit:
        raise DataError(
            f"this {kind} file unpacks to more than the limit of {limit / 1e6:g} MB. "
            "If the table is meant to be so large, give it as uncompressed CSV."
        )


def _read(stream: Any, *, packing: str | None) -> tuple[bytes, str]:
    """Read by chunks, so that a refusal comes before the rest of the file is in memory."""
    chunk = stream.read(_CHUNK)
    kind = _identify(chunk[:4096])
    content, line_start = io.BytesIO(), 0
    while chunk:
        offset = content.tell()
        content.write(chunk)
        if packing:
            check_unpacked_size(content.tell(), packing)
        if kind == "text":
            ends = [end for end in (chunk.find(b"\n"), chunk.find(b"\r")) if end >= 0]
            if offset + min(ends, default=len(chunk)) - line_start > limits.MAX_LINE_BYTES:
                line = content.getvalue().count(b"\n", 0, line_start) + 1
                raise DataError(
                    f"line {line} is longer than the limit of {limits.MAX_LINE_BYTES / 1e6:g} MB. "
                    "Give each row of the table a line of its own."
                )
            if ends:
                line_start = offset + max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
        chunk = stream.read(_CHUNK)
    return content.getvalue(), kind


def _identify(head: bytes) -> str:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            if kind in (*_COMPRESSED, *_TABLES, "zip"):
                return kind
            raise DataError(f"this file is in {kind} format, which is not read. {USE_A_TABLE}")
    return "text"


def _unzip(content: bytes) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), "zip")
        # macOS adds hidden files to an archive.
        names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.[^/.]|__MACOSX)", n)]
        if "xl/workbook.xml" in names:
            return content, "xlsx"
        if {"mimetype", "content.xml"} <= set(names):
            raise DataError(f"this is an OpenDocument file, which is not read. {USE_A_TABLE}")
        if len(names) != 1:
            raise DataError(
                f"this zip archive holds {len(names)} files ({listing(names, 5)}), not one table. "
                "Unpack it, and give the table's file."
            )
        try:
            stream = archive.open(names[0])
        except RuntimeError as error:  # a password, or an unknown method
            raise DataError(f"this zip archive cannot be opened: {error}.") from None
        with stream:
            return _read(stream, packing="zip")
