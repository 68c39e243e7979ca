"""Errors, warnings and interruptions as plain lines on standard error."""

import functools
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from bppr_jax.run.fitting.runner import KEPT_IN_MEMORY

_KEYWORD = re.compile(
    r"\b(background|discrepancy|goal|likelihood|missing|noise_sd|transform|"
    r'num_chains|num_warmup|num_components|preset|scale_outputs|thinning)="?([\w.]*\w)"?'
)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which a cluster's scheduler sends at the time limit. It acts as Ctrl-C does."""


def say(text: str) -> None:
    print(text, file=sys.stderr)


def in_flags(text: str) -> str:
    """Respell the library's advice, such as num_chains=16, for the command line."""

    def flag(match: re.Match[str]) -> str:
        value = "" if match[1] == "scale_outputs" else f" {match[2].lower()}"
        return f"--{match[1].replace('_', '-')}{value}"

    text = _KEYWORD.sub(flag, text).replace("the column as categorical", "it in --categorical")
    text = re.sub(r"\blimits=\((\S+), (\S+?)\)", lambda m: f"--limits={m[1]},{m[2]}".lower(), text)
    text = text.replace("such as output=", "such as --target ")
    return text.replace("Drop the column", "Leave it out with --drop")


def plain_messages(command: Callable[..., None]) -> Callable[..., None]:
    """Turn what a user can put right into a message and an exit code. A bug keeps its traceback."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(**options)
            except KeyboardInterrupt as error:
                say(" ".join(["Interrupted.", *map(_reword_note, getattr(error, "__notes__", []))]))
                raise typer.Exit(143 if isinstance(error, Terminated) else 130) from None
            except BrokenPipeError:
                raise  # as in `bppr predict ... | head`, which typer ends quietly
            except (ValueError, OSError, MemoryError) as error:
                say(f"Error: {_describe(error)}")
                raise typer.Exit(1) from None

    return run


def _reword_note(note: str) -> str:
    if note == KEPT_IN_MEMORY:
        return "The work so far was not saved."
    return note.replace("The same call", "The same command")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return in_flags(str(error)) or type(error).__name__


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    say(f"Warning: {in_flags(str(message))}")
