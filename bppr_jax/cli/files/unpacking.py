"""Read a file's bytes, decompressed and within the limits on size, and name their format."""

import bz2
import io
import re
import zipfile
from pathlib import Path
from typing import IO

from xopen import xopen

from bppr_jax.data import limits
from bppr_jax.data.errors import DataError, listing

_CHUNK_BYTES = 2**20
# The bytes with which each binary format begins.
_READABLE_FORMATS = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\x00|FEA1.*\x00",
    "xls": rb"\xd0\xcf\x11\xe0",
    "compressed": rb"\x1f\x8b|BZh\d(1AY&SY|\x17rE8P)|\xfd7zXZ\x00|\x28\xb5\x2f\xfd",
}
# These are recognised only so that the refusal can name them.
_REFUSED_FORMATS = {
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
    "PNG, JPEG or GIF": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "7-Zip or RAR": rb"7z\xbc\xaf|Rar!\x1a",
    "tar": rb".{257}ustar(\x00|  \x00)",
}
_ADVICE = "Save the table as CSV, Parquet, Feather or an Excel workbook."


def unpack(path: Path) -> tuple[bytes, str]:
    """Return a file's decompressed content and its format: text, Parquet, Feather, xlsx or xls."""
    try:
        with path.open("rb") as file:
            # Without a name to go by, xopen tells the compression from the content.
            file.raw.name = ""  # type: ignore[attr-defined]
            with xopen(file, "rb", threads=0) as stream:
                compression = "bzip2" if isinstance(stream, bz2.BZ2File) else "compressed"
                content, file_format = _read_stream(stream, None if stream is file else compression)
        if file_format == "zip":
            content, file_format = _unzip(content)
        if file_format == "zip":  # A workbook is itself a zip archive, and may be inside another.
            content, file_format = _unzip(content)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise DataError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if file_format in ("zip", "compressed"):
        raise DataError("this is a compressed file that was compressed again. Unpack it first.")
    return content, file_format


def check_unpacked_size(size: int, file_format: str) -> None:
    """Refuse a compressed file that unpacks to more bytes than the limit for its format."""
    limit = limits.MAX_BZIP2_BYTES if file_format == "bzip2" else limits.MAX_UNPACKED_BYTES
    if size > limit:
        raise DataError(
            f"this {file_format} file unpacks to more than the limit of {limit / 1e6:g} MB. "
            "If the table is meant to be so large, give it as uncompressed CSV."
        )


def _read_stream(stream: IO[bytes], compression: str | None) -> tuple[bytes, str]:
    """Return a stream's content and format. Reading stops as soon as a limit is passed."""
    chunk = stream.read(_CHUNK_BYTES)
    file_format = _identify_format(chunk[:4096])
    content, line_start = io.BytesIO(), 0
    while chunk:
        offset = content.tell()
        content.write(chunk)
        if compression:
            check_unpacked_size(content.tell(), compression)
        # A chunk is shorter than the limit on a line, so only its first line can pass that limit.
        breaks = [index for index in (chunk.find(b"\n"), chunk.find(b"\r")) if index >= 0]
        line_end = offset + min(breaks, default=len(chunk))
        if file_format == "text" and line_end - line_start > limits.MAX_LINE_BYTES:
            line = content.getvalue().count(b"\n", 0, line_start) + 1
            raise DataError(
                f"line {line} is longer than the limit of {limits.MAX_LINE_BYTES / 1e6:g} MB. "
                "Give each row of the table a line of its own."
            )
        if breaks:
            line_start = offset + max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
        chunk = stream.read(_CHUNK_BYTES)
    return content.getvalue(), file_format


def _identify_format(first_bytes: bytes) -> str:
    """Name the format of a file from its first bytes, and refuse one that is not read."""
    for name, signature in (_READABLE_FORMATS | _REFUSED_FORMATS).items():
        if re.match(signature, first_bytes, re.DOTALL):
            if name in _REFUSED_FORMATS:
                raise DataError(f"this file is in {name} format, which is not read. {_ADVICE}")
            return name
    return "text"


def _unzip(content: bytes) -> tuple[bytes, str]:
    """Return the content and format of a zip archive's only file. A workbook is left as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), "zip")
        # Folders do not count, and nor do the hidden files that macOS adds.
        ignored = re.compile(r"/$|(^|/)(\.[^/.]|__MACOSX)")
        names = [name for name in archive.namelist() if not ignored.search(name)]
        if "xl/workbook.xml" in names:
            return content, "xlsx"
        if {"mimetype", "content.xml"} <= set(names):
            raise DataError(f"this is an OpenDocument file, which is not read. {_ADVICE}")
        if len(names) != 1:
            raise DataError(
                f"this zip archive holds {len(names)} files ({listing(names, 5)}), not one table. "
                "Unpack it, and give the table's file."
            )
        with archive.open(names[0]) as stream:
            return _read_stream(stream, "zip")
