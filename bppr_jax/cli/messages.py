"""Show errors, warnings and interruptions as plain lines on standard error."""

import functools
import json
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from bppr_jax.cli.fit_flags import flag_name
from bppr_jax.config.call import FLAGS
from bppr_jax.run.fitting.runner import KEPT_IN_MEMORY

_ARGUMENTS_WITH_FLAGS = (*FLAGS, "preset", "noise_sd", "discrepancy", "goal", "num_points")
# Such an argument with its value, as in num_chains=16 or preset="paper".
_KEYWORD_ARGUMENT = re.compile(rf'\b({"|".join(_ARGUMENTS_WITH_FLAGS)})="?([\w.]*\w)"?')
_LIMITS_ARGUMENT = re.compile(r"\blimits=\((\S+), (\S+?)\)")
_CONTOUR_CALL = re.compile(
    r'fit\.suggest\((\d+), goal="contour", level=([^,)]+)(?:, output=("(?:[^"\\]|\\.)*"))?\)'
)
_ADVICE_IN_FLAGS = {
    "the column as categorical": "it in --categorical",
    "such as output=": "such as --target ",
    "Drop the column": "Leave it out with --drop",
}
# A shell reports a process that a signal ended as 128 plus the signal's number.
_EXIT_ON_CTRL_C, _EXIT_ON_SIGTERM = 130, 143


class Terminated(KeyboardInterrupt):
    """SIGTERM, which a cluster's scheduler sends at the time limit. It acts as Ctrl-C does."""


def say(text: str) -> None:
    """Print a message on standard error, which keeps standard output for results."""
    print(text, file=sys.stderr)


def in_flags(text: str) -> str:
    """Reword the library's advice for the command line: num_chains=16 becomes --num-chains 16."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name in FLAGS and FLAGS[name].type is bool:
            return flag_name(name)
        return f"{flag_name(name)} {value.lower()}"

    text = _CONTOUR_CALL.sub(_as_suggest_command, text)
    text = _KEYWORD_ARGUMENT.sub(as_flag, text)
    text = _LIMITS_ARGUMENT.sub(lambda match: f"--limits={match[1]},{match[2]}".lower(), text)
    for advice, reworded in _ADVICE_IN_FLAGS.items():
        text = text.replace(advice, reworded)
    return text


def _as_suggest_command(call: re.Match[str]) -> str:
    """Write a call that suggests runs for a contour as a command."""
    count, level, output = call.groups()
    target = f" --target {shlex.quote(json.loads(output))}" if output else ""
    return f"bppr suggest MODEL --count {count} --goal contour --level={level}{target}"


def plain_messages(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command end with a message and an exit code on any error that its user can mend.

    Other errors are bugs, and keep their tracebacks.
    """

    @functools.wraps(command)
    def run(**options: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(**options)
            except KeyboardInterrupt as error:
                notes = map(_reword_note, getattr(error, "__notes__", []))
                say(" ".join(["Interrupted.", *notes]))
                code = _EXIT_ON_SIGTERM if isinstance(error, Terminated) else _EXIT_ON_CTRL_C
                raise typer.Exit(code) from None
            except BrokenPipeError:
                raise  # This comes from `bppr predict ... | head`, which Typer ends quietly.
            except (ValueError, OSError, MemoryError) as error:
                say(f"Error: {_describe(error)}")
                raise typer.Exit(1) from None

    return run


def _reword_note(note: str) -> str:
    """Reword the library's note on where an interrupted fit's work was kept."""
    if note == KEPT_IN_MEMORY:  # The process is about to end, and its memory with it.
        return "The work so far was not saved."
    return note.replace("The same call", "The same command")


def _describe(error: Exception) -> str:
    """Return an error's message as the command line shows it."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return in_flags(str(error)) or type(error).__name__


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    """Print a warning without the file and line of source code that Python would add."""
    say(f"Warning: {in_flags(str(message))}")
