"""From a file's bytes to its text."""

import codecs
import re
import unicodedata

from bppr_jax.cli.files.unpacking import USE_A_TABLE
from bppr_jax.data.errors import DataError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")


def decode(content: bytes, encoding: str | None) -> str:
    """Decode by the byte-order mark, else as `encoding`, else as Unicode.

    A code page is never guessed, because every one of them decodes any file, each differently.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_encoding(content)
    if not (marked or encoding) and _is_binary(content[:4096].decode(chosen, errors="replace")):
        raise DataError(f"this is a binary file of an unknown format, not text. {USE_A_TABLE}")
    try:
        text = content.decode(chosen)
    except LookupError:
        raise DataError(
            f"--encoding {encoding} is unknown. Usual ones are utf-8, cp1252 and shift_jis."
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(chosen, errors="replace").count("\n") + 1
        raise DataError(
            f"line {line} is not valid {chosen} (byte 0x{content[error.start]:02x}). Name the "
            "file's encoding with --encoding, such as cp1252 for Western European Windows, or "
            "save it as UTF-8."
        ) from None
    # Old Windows tools end a file with Ctrl-Z, and joined files carry marks in the middle.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(
            f"line {line} holds a NUL character, so this is not {chosen} text. Give a CSV or "
            "Parquet file, or name its --encoding."
        )
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _is_binary(head: str) -> bool:
    """Whether control characters abound. One alone may be a delimiter, or a blemish in text."""
    controls = _CONTROLS.findall(head.rstrip("\x00") or head)
    return len(set(controls)) > 2 or controls.count("\x00") > len(head) / 20


def _unmarked_encoding(content: bytes) -> str:
    """UTF-32 or UTF-16 if zeros pad the bytes of digits and delimiters; else UTF-8."""
    head = content[:4096]
    for name in ("utf-32-le", "utf-32-be"):
        if "\n".encode(name) in head and "\ufffd" not in head.decode(name, errors="replace"):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
