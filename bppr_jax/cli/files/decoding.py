"""Turn a file's bytes into text."""

import json
import unicodedata

from bppr_jax.data.errors import DataError


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a file as Unicode or, if it shows no sign of that, as `encoding`.

    A code page is never guessed, because every one of them decodes any file, each differently.
    """
    # This knows the byte-order marks, and UTF-16 and UTF-32 without one. Its default is UTF-8.
    codec: str = json.detect_encoding(content)
    if encoding and codec == "utf-8":
        codec = encoding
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


def _refuse_binary(text: str) -> None:
    """Refuse text that holds a NUL character, as nearly every binary file does."""
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"line {line} holds a NUL character. Remove it or, if this is a binary file or UTF-16 "
            "without a byte-order mark, save the table as CSV in UTF-8."
        )
