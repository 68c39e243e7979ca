"""Read the inputs' ranges, distributions, levels and correlations from a TOML file.

Together they are a *space*, and one input's distribution is its *marginal*.
"""

import tomllib
from pathlib import Path
from typing import Any

from bppr_jax.cli.files.decoding import decode
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.space import Distribution, JointDistribution, Marginal
from bppr_jax.data.space.joint import read_marginal

MAX_BYTES = 10_000_000
FORMS = (
    '[2.0, 5.0], { log = [1e-5, 0.1] }, { whole = [0, 9], step = 3 }, ["none", "zinc"], '
    '{ levels = [1, 2, 4] } or { distribution = "norm", loc = 0, scale = 1 }'
)
# An input that is described by a table has one of these keys.
_KEYS_OF_AN_INPUT = ("log", "whole", "levels", "distribution")


def read_space(path: Path) -> JointDistribution:
    """Read a space from a TOML file that has a key for each input, and perhaps correlations."""
    with path.expanduser().open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise DataError(f"{path}: a space is a short TOML file, and this is over 10 MB.")
    try:
        entries = tomllib.loads(decode(content, None))
    except DataError:
        raise DataError(f"{path}: a space is a TOML file. Save it as UTF-8 text.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"{path} is not valid TOML: {error}. A line is such as load = [2.0, 5.0], and a name "
            "goes in quotes unless it has only ASCII letters, digits, _ and -."
        ) from None
    correlation_table = entries.pop("correlation") if _has_correlations(entries) else {}
    if not entries:
        raise DataError(
            f"{path} describes no input. Give each a line such as load = [2.0, 5.0], "
            "above any heading."
        )
    marginals = {}
    for name, entry in entries.items():
        try:
            if name.strip() in marginals:
                raise ValueError("it is given twice.")
            marginals[name.strip()] = _read_entry(entry)
        except (TypeError, ValueError, OverflowError) as error:
            raise DataError(f"{path}, {name!r}: {error}") from None
    try:
        correlations = _read_correlations(correlation_table)
        return JointDistribution.read(marginals).with_correlations(correlations)
    except ValueError as error:
        raise DataError(f"{path}, under [correlation]: {error}") from None


def _has_correlations(entries: dict[str, Any]) -> bool:
    """Return whether the key `correlation` heads correlations, rather than naming an input."""
    table = entries.get("correlation")
    if not isinstance(table, dict):
        return False
    return all(isinstance(table.get(key, {}), dict) for key in _KEYS_OF_AN_INPUT)


def _read_correlations(table: dict[str, Any]) -> dict[tuple[str, str], Any]:
    """Convert lines such as load.span = 0.6 to a mapping from pairs of inputs."""
    correlations = {}
    for name, others in table.items():
        if not isinstance(others, dict) or not all(map(_is_number, others.values())):
            raise ValueError(
                f"{name!r} must name two inputs and give a number, as in load.span = 0.6. The "
                "inputs themselves go above this heading."
            )
        for other, value in others.items():
            correlations[name.strip(), other.strip()] = value
    return correlations


def _read_entry(entry: Any) -> Marginal:
    """Convert one input's TOML value, in any of the `FORMS`, to its marginal distribution."""
    if isinstance(entry, list):
        if all(map(_is_number, entry)):
            hint = " Numbers that are levels go in { levels = [...] }."
            return read_marginal(_read_range(entry, hint))
        return read_marginal(entry)
    keys = set(entry) if isinstance(entry, dict) else set()
    if keys == {"levels"} and isinstance(entry["levels"], list):
        return read_marginal(entry["levels"])
    if keys == {"log"}:
        lower, upper = _read_range(entry["log"])
        if not 0 < lower < upper:
            raise ValueError(f"the ends of a log must be positive and differ, not {entry['log']}.")
        return Distribution.named("loguniform", a=lower, b=upper)
    if keys - {"step"} == {"whole"}:
        (lower, upper), step = _read_range(entry["whole"]), entry.get("step", 1)
        if not _is_number(step) or step < 1 or any(n % 1 for n in (lower, upper, step)):
            raise ValueError("its ends must be whole numbers, and its step a positive one.")
        return read_marginal(range(int(lower), int(upper) + 1, int(step)))
    if "distribution" in keys:
        parameters = {key: value for key, value in entry.items() if key != "distribution"}
        if others := [key for key, value in parameters.items() if not _is_number(value)]:
            raise ValueError(f"the parameter {listing(others)} must be a number.")
        return Distribution.named(str(entry["distribution"]), **parameters)
    message = f"expected one of the forms {FORMS}, not {entry!r}."
    if keys:
        message += " A name with a dot goes in quotes, and no heading comes above the inputs."
        message += " Correlations go under [correlation]."
    raise ValueError(message)


def _read_range(pair: Any, hint: str = "") -> tuple[float, float]:
    """Return the ends of a range [lower, upper]. `hint` is added to the message if it is none."""
    if not (isinstance(pair, list) and len(pair) == 2 and all(map(_is_number, pair))):
        raise ValueError(f"a range is two numbers, [lower, upper], not {pair!r}.{hint}")
    read_marginal((pair[0], pair[1]))  # This checks that the ends are finite and in order.
    return pair[0], pair[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
