"""Turn a file's bytes into text."""

import codecs
import math
import unicodedata
from typing import NoReturn

from bppr_jax.data.errors import DataError

# charset-normalizer takes bytes for the last two of these only if they have a byte-order mark.
_USUAL_UNICODE = ["utf_8", "utf_16", "utf_32"]
_UNMARKED_UNICODE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
# This is charset-normalizer's default limit on how garbled a text may look.
_MAX_GARBLING = 0.2


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a file as Unicode or, if it is not Unicode, as `encoding`.

    A code page is never guessed, because every one of them decodes any file, each differently.
    """
    from charset_normalizer import from_bytes

    reading = from_bytes(
        content,
        cp_isolation=_USUAL_UNICODE + ([_codec_name(encoding)] if encoding else _UNMARKED_UNICODE),
        threshold=math.inf if encoding else _MAX_GARBLING,
        preemptive_behaviour=False,
    ).best()
    if reading is None:
        _refuse_undecodable(content, encoding or "utf-8")
    # Old Windows tools end a file with Ctrl-Z, and joined files have byte-order marks inside.
    text = str(reading).rstrip("\x1a\0").replace("\ufeff", "")
    _refuse_binary(text)
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _codec_name(encoding: str) -> str:
    """Check the value of --encoding, and return Python's name for it."""
    try:
        b" ".decode(encoding, errors="ignore")
    except (LookupError, UnicodeError):
        raise DataError(
            f"--encoding {encoding} is unknown. Usual ones are utf-8, cp1252 and shift_jis."
        ) from None
    return codecs.lookup(encoding).name


def _refuse_undecodable(content: bytes, encoding: str) -> NoReturn:
    """Say on which line a file stops being text in this encoding."""
    text = content.decode(encoding, errors="replace")
    _refuse_binary(text[:4096])
    line = text.count("\n", 0, max(text.find("\ufffd"), 0)) + 1
    raise DataError(
        f"line {line} is not valid {encoding}. Name the file's encoding with --encoding, such as "
        "cp1252 for Western European Windows, or save it as UTF-8."
    )


def _refuse_binary(text: str) -> None:
    """Refuse text that holds a NUL character, as nearly every binary file does."""
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"line {line} holds a NUL character. Remove it or, if this is a binary file, save "
            "the table as CSV in UTF-8."
        )
