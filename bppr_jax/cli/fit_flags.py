"""The flags of `bppr fit` that are derived from the options declared in `config/call.py`."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from bppr_jax.config.call import FLAGS, Call, Flag

Command = Callable[..., None]


def with_declared_flags(after: str) -> Callable[[Command], Command]:
    """Give a command the declared flags, which it receives in its `**` parameter.

    Typer finds a command's flags in its signature, so they are inserted there, following the
    parameter named `after`.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        parameters = list(signature.parameters.values())[:-1]  # without the `**` parameter
        position = list(signature.parameters).index(after) + 1
        parameters[position:position] = [_as_parameter(name, flag) for name, flag in FLAGS.items()]
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def parse_flags(values: dict[str, Any]) -> dict[str, Any]:
    """Convert the values of the declared flags to the arguments that `fit` takes."""
    parsers: dict[str, Callable[[str], Any]] = {
        "background": _parse_background,
        "limits": _parse_limits,
        "num_components": _parse_num_components,
    }
    options = dict(values)
    for name, parse in parsers.items():
        if values[name] is not None:
            options[name] = parse(values[name])
    return options


def flag_name(option: str) -> str:
    """Return the flag for an option, such as --num-chains for num_chains."""
    return "--" + option.replace("_", "-")


def _as_parameter(name: str, flag: Flag) -> inspect.Parameter:
    """Describe an option as the parameter from which Typer makes its flag."""
    default = getattr(Call, name)
    value_type = flag.type | None if default is None else flag.type
    annotation: Any = Annotated[
        value_type, Option(flag_name(name), metavar=flag.metavar, help=flag.help)
    ]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _parse_background(text: str) -> bool | str:
    """Read whether to fit a Gaussian process. `fit` checks any other text, such as "auto"."""
    return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def _parse_limits(text: str) -> tuple[float | None, ...]:
    """Convert text such as 0,none to the pair (0.0, None)."""
    try:
        lower, upper = (part.strip().lower() for part in text.split(","))
        return tuple(None if part in ("", "none") else float(part) for part in (lower, upper))
    except ValueError:
        raise ValueError(
            f"--limits must be LOWER,UPPER, each a number or none, such as 0,none; not {text!r}."
        ) from None


def _parse_num_components(text: str) -> int | float:
    """Convert text to a count or a share. As in Python, 1 is a count and 1.0 is a share."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(
            f"--num-components must be a count such as 5 or a share such as 0.99, not {text!r}."
        ) from None
