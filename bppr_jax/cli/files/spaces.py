"""Read the inputs' ranges, distributions and levels from a TOML file.

Together they are a *space*, and one input's distribution is its *marginal*.
"""

import tomllib
from pathlib import Path
from typing import Any

from bppr_jax.cli.files.decoding import decode
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.space import Distribution, Marginal, Space
from bppr_jax.data.space.space import read_marginal

MAX_BYTES = 10_000_000
FORMS = (
    '[2.0, 5.0], { log = [1e-5, 0.1] }, { whole = [0, 9], step = 3 }, ["none", "zinc"], '
    '{ levels = [1, 2, 4] } or { distribution = "norm", loc = 0, scale = 1 }'
)


def read_space(path: Path) -> Space:
    """Read a space from a TOML file that has one key for each input."""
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
    if not entries:
        raise DataError(f"{path} describes no input. Give each a line such as load = [2.0, 5.0].")
    marginals = {}
    for name, entry in entries.items():
        try:
            if name.strip() in marginals:
                raise ValueError("it is given twice.")
            marginals[name.strip()] = _read_entry(entry)
        except (TypeError, ValueError, OverflowError) as error:
            raise DataError(f"{path}, {name!r}: {error}") from None
    return Space.read(marginals)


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
    raise ValueError(message)


def _read_range(pair: Any, hint: str = "") -> tuple[float, float]:
    """Return the ends of a range [lower, upper]. `hint` is added to the message if it is none."""
    if not (isinstance(pair, list) and len(pair) == 2 and all(map(_is_number, pair))):
        raise ValueError(f"a range is two numbers, [lower, upper], not {pair!r}.{hint}")
    read_marginal((pair[0], pair[1]))  # This checks that the ends are finite and in order.
    return pair[0], pair[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
