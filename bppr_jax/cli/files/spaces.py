"""A space in a TOML file, with one key for each input."""

import tomllib
from pathlib import Path
from typing import Any

from bppr_jax.cli.files.decoding import decode
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.space import Distribution, Marginal, Space
from bppr_jax.data.space.space import read_marginal

MAX_BYTES = 10_000_000
FORMS = (
    '[2.0, 5.0], { log = [1e-5, 0.1] }, { whole = [1, 4] }, ["none", "zinc"], '
    '{ levels = [1, 2, 4] } or { distribution = "norm", loc = 0, scale = 1 }'
)


def read_space(path: Path) -> Space:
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
    laws = {}
    for name, entry in entries.items():
        try:
            if name.strip() in laws:
                raise ValueError("it is given twice.")
            laws[name.strip()] = _read_entry(entry)
        except (TypeError, ValueError, OverflowError) as error:
            raise DataError(f"{path}, {name!r}: {error}") from None
    return Space.read(laws)


def _read_entry(entry: Any) -> Marginal:
    if isinstance(entry, list):
        if all(map(_is_number, entry)):
            return read_marginal(_ends(entry, " Numbers that are levels go in { levels = [...] }."))
        return read_marginal(entry)
    keys = set(entry) if isinstance(entry, dict) else set()
    if keys == {"levels"} and isinstance(entry["levels"], list):
        return read_marginal(entry["levels"])
    if keys == {"log"}:
        lower, upper = _ends(entry["log"])
        if not 0 < lower < upper:
            raise ValueError(f"the ends of a log must be positive and differ, not {entry['log']}.")
        return Distribution.named("loguniform", a=lower, b=upper)
    if keys - {"step"} == {"whole"}:
        (lower, upper), step = _ends(entry["whole"]), entry.get("step", 1)
        if not _is_number(step) or step < 1 or any(n % 1 for n in (lower, upper, step)):
            raise ValueError("its ends must be whole numbers, and its step a positive one.")
        return read_marginal(range(int(lower), int(upper) + 1, int(step)))
    if "distribution" in keys:
        parameters = {key: value for key, value in entry.items() if key != "distribution"}
        if others := [key for key, value in parameters.items() if not _is_number(value)]:
            raise ValueError(f"the parameter {listing(others)} must be a number.")
        return Distribution.named(str(entry["distribution"]), **parameters)
    hint = " A name with a dot goes in quotes, and no heading comes above the inputs." * bool(keys)
    raise ValueError(f"expected one of the forms {FORMS}, not {entry!r}.{hint}")


def _ends(pair: Any, hint: str = "") -> tuple[float, float]:
    if not (isinstance(pair, list) and len(pair) == 2 and all(map(_is_number, pair))):
        raise ValueError(f"a range is two numbers, [lower, upper], not {pair!r}.{hint}")
    read_marginal((pair[0], pair[1]))
    return pair[0], pair[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
