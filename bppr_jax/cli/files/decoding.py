"""Turn a file's bytes into text."""

import json
import unicodedata

from bppr_jax.data.errors import DataError

_MARKED_ENCODINGS = ("utf-8-sig", "utf-16", "utf-32")
_WIDE_ENCODINGS = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a file as its byte-order mark says, or else as `encoding`, or else as Unicode.

    A code page is never guessed, because every one of them decodes any file, each differently.
    """
    codec: str = json.detect_encoding(content)  # This knows the byte-order marks.
    if codec not in _MARKED_ENCODINGS:
        codec = encoding or _unmarked_encoding(content[:65536])
    try:
        text = content.decode(codec)
    except LookupError:
        raise DataError(
            f"--encoding {encoding} is unknown. Usual ones are utf-8, cp1252 and shift_jis."
        ) from None
    except UnicodeDecodeError as error:
        _refuse_binary(content[:4096].decode(codec, errors="replace"))
        line = error.object[: error.start].decode(codec, errors="replace").count("\n") + 1
        raise DataError(
            f"line {line} is not valid {codec} (byte 0x{error.object[error.start]:02x}). Name the "
            "file's encoding with --encoding, such as cp1252 for Western European Windows, or "
            "save it as UTF-8."
        ) from None
    # Old Windows tools end a file with Ctrl-Z, and joined files have byte-order marks inside.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    _refuse_binary(text)
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _unmarked_encoding(head: bytes) -> str:
    """Name the form of Unicode in which a file without a byte-order mark begins."""
    if b"\0" not in head:  # UTF-16 and UTF-32 pad every digit and line break with zeros.
        return "utf-8"
    from charset_normalizer import from_bytes

    # Nearly any bytes are valid UTF-16, so a reading counts only if it has lines.
    readings = from_bytes(head, cp_isolation=_WIDE_ENCODINGS, threshold=1.0)
    return next((text.encoding for text in readings if {"\n", "\r"} & set(str(text))), "utf-8")


def _refuse_binary(text: str) -> None:
    """Refuse text that holds a NUL character, as nearly every binary file does."""
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"line {line} holds a NUL character. Remove it or, if this is a binary file, save "
            "the table as CSV in UTF-8."
        )
