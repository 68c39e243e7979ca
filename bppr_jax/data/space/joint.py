"""The joint distribution of some inputs: a user's *space*, once it has been checked.

A *marginal* is one input's distribution, and a *run* is one setting of all the inputs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.data.limits import MAX_MAGNITUDE, check_levels
from bppr_jax.data.space.copula import Correlation, GaussianCopula, read_correlations
from bppr_jax.data.space.marginals import (
    Distribution,
    Levels,
    Marginal,
    Tabulated,
    Uniform,
    Whole,
    parameter_names,
)
from bppr_jax.data.tables import Column

if TYPE_CHECKING:
    import pandas as pd

FORMS = (
    "a pair such as (2.0, 5.0), a frozen SciPy distribution such as stats.loguniform(1e-5, 0.1), "
    "a range of whole numbers, or a list of levels"
)


@dataclass(frozen=True)
class JointDistribution:
    """A marginal for each name, and the correlations of a Gaussian copula that joins them.

    Until it is matched to a fit's inputs, a name may be a position.
    """

    names: tuple[Any, ...] = ()
    marginals: tuple[Marginal, ...] = ()
    correlations: tuple[Correlation, ...] = ()
    # The inputs that the caller gave as a list of two numbers, and probably meant as a range.
    suspected_ranges: tuple[Any, ...] = field(default=(), compare=False, repr=False)

    @classmethod
    def read(cls, given: Any) -> "JointDistribution":
        """Check what a user gave as `space`. None is the empty space."""
        if given is None or isinstance(given, JointDistribution):
            return given or cls()
        if not isinstance(given, Mapping):
            raise TypeError(
                f"space must be a mapping, not {type(given).__name__}. It gives each input {FORMS}."
            )
        marginals = []
        for name, entry in given.items():
            if isinstance(name, bool) or not isinstance(name, str | Integral):
                raise TypeError(f"In space: an input goes by its name or position, not {name!r}.")
            try:
                marginals.append(read_marginal(entry))
            except (TypeError, ValueError) as error:
                raise type(error)(f"In space, {name!r}: {error}") from None
        joint = cls(tuple(given), tuple(marginals), suspected_ranges=_suspected_ranges(given))
        return joint.with_correlations(getattr(given, "correlation", {}))  # as a `Space` has

    def with_correlations(self, given: Any) -> "JointDistribution":
        """Check a mapping from pairs of names to correlations, and use it in place of any other."""
        return replace(self, correlations=read_correlations(given, self.names, self.marginals))

    @property
    def correlation(self) -> dict[tuple[Any, Any], float]:
        """The correlations by pair of names, as `with_correlations` takes them."""
        return {
            (self.names[first], self.names[second]): value
            for first, second, value in self.correlations
        }

    @property
    def copula(self) -> GaussianCopula:
        return GaussianCopula.of(len(self), self.correlations)

    def __len__(self) -> int:
        return len(self.names)

    def items(self) -> Iterator[tuple[Any, Marginal]]:
        return zip(self.names, self.marginals, strict=True)

    def get(self, name: str) -> Marginal | None:
        return self.marginals[self.names.index(name)] if name in self.names else None

    def given(self) -> dict[str, Any]:
        """The marginals as the plain mapping that `read` takes."""
        return {name: marginal.given() for name, marginal in self.items()}

    def ppf(self, points: np.ndarray) -> "pd.DataFrame":
        """The runs at points (m, inputs) of the unit cube."""
        import pandas as pd

        columns = zip(self.items(), points.T, strict=True)
        return pd.DataFrame(
            {name: marginal.values(marginal.ppf(u)) for (name, marginal), u in columns}
        )

    def to_list(self) -> list[dict[str, Any]]:
        """Plain values that JSON holds exactly. A correlation goes with its first input."""
        entries = {name: {"input": name, **_pack(marginal)} for name, marginal in self.items()}
        for (name, other), value in self.correlation.items():
            entries[name].setdefault("correlations", []).append({"input": other, "value": value})
        return list(entries.values())

    @classmethod
    def from_list(cls, stored: list[dict[str, Any]]) -> "JointDistribution":
        """The inverse of `to_list`."""
        joint = cls(tuple(entry["input"] for entry in stored), tuple(map(_unpack, stored)))
        return joint.with_correlations(
            {
                (entry["input"], other["input"]): other["value"]
                for entry in stored
                for other in entry.get("correlations", [])
            }
        )


def read_marginal(entry: Any) -> Marginal:
    """Read one input's entry in a space: a pair, a range, a list of levels or a distribution."""
    if isinstance(entry, Marginal):
        return entry
    if isinstance(entry, tuple):
        if len(entry) != 2 or not all(isinstance(end, Real) for end in entry):
            raise ValueError(f"a tuple is (lower, upper), not {entry!r}. Levels go in a list.")
        if not -MAX_MAGNITUDE <= entry[0] <= entry[1] <= MAX_MAGNITUDE:
            raise ValueError(f"the ends must be finite, with the lower first, not {entry!r}.")
        return Uniform(float(entry[0]), float(entry[1]))
    if isinstance(entry, range):
        if not entry or max(abs(entry.start), abs(entry.stop)) > 2**53:
            raise ValueError(f"{entry!r} must hold at least one number, and none beyond 2**53.")
        rising = entry if entry.step > 0 else entry[::-1]
        return Whole(rising.start, rising.stop, rising.step)
    return _read_levels(entry) if isinstance(entry, list) else _read_distribution(entry)


def _suspected_ranges(given: Mapping[Any, Any]) -> tuple[Any, ...]:
    """Return the inputs that are written as [lower, upper], which is a range in TOML only.

    Two whole numbers are often levels. They are suspected only if others lie between them, and if
    no tuple shows that the caller knows how a range is written.
    """
    knows_tuples = any(isinstance(form, tuple) for form in given.values())

    def is_suspect(form: Any) -> bool:
        if type(form) is not list or len(form) != 2:
            return False
        if any(isinstance(end, str | bool | np.bool_) for end in form) or form[0] > form[1]:
            return False
        if all(isinstance(end, Integral) for end in form):
            return not knows_tuples and form[1] - form[0] > 1 and form != [-1, 1]
        return True

    return tuple(name for name, form in given.items() if is_suspect(form))


def _read_levels(given: list[Any]) -> Levels:
    levels = [level.item() if isinstance(level, np.generic) else level for level in given]
    is_text = all(isinstance(level, str) and level.strip() for level in levels)
    are_numbers = all(isinstance(v, int | float) and abs(v) <= MAX_MAGNITUDE for v in levels)
    if not levels or not (is_text or are_numbers):
        raise ValueError(f"levels must be all text or all finite numbers, not {given!r}.")
    check_levels(levels, "it")
    if is_text:  # as a table's are read
        levels = Column("it", np.array(levels, object)).read().tolist()
    if repeated := [level for level in levels if levels.count(level) > 1]:
        raise ValueError(f"the level {listing(repeated[:1])} is listed twice.")
    return Levels(tuple(levels))


def _read_distribution(distribution: Any) -> Marginal:
    """Read a frozen SciPy distribution, or one of SciPy's newer random variables."""
    from scipy import stats

    if (
        hasattr(distribution, "icdf")
        and hasattr(distribution, "iccdf")
        and not isinstance(distribution, type)
    ):
        return _read_random_variable(distribution)
    family = getattr(distribution, "dist", distribution.__class__)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(f"expected {FORMS}, not {type(distribution).__name__}.")
    name = str(getattr(family, "name", None))
    if type(getattr(stats, name, None)) is not type(family):
        raise TypeError("only a distribution that scipy.stats has by name can be saved with a fit.")
    parameters = (
        dict(zip(parameter_names(family), distribution.args, strict=False)) | distribution.kwds
    )
    if any(np.ndim(value) for value in parameters.values()):
        raise ValueError("each parameter of the distribution must be one number.")
    plain = {key: np.asarray(value).item() for key, value in parameters.items()}
    return replace(Distribution.named(name, **plain), frozen=distribution)


def _read_random_variable(variable: Any) -> Marginal:
    """Read one of SciPy's newer distributions, as its named equivalent if it has one."""
    from scipy import stats

    if np.ndim(variable.median()):
        raise ValueError("each parameter of the distribution must be one number.")
    kind = type(variable)
    if issubclass(kind, stats.Normal):
        return Distribution.named("norm", loc=float(variable.mu), scale=float(variable.sigma))
    if kind is stats.Uniform:
        return read_marginal((float(variable.a), float(variable.b)))
    if kind is getattr(stats, "Binomial", None):
        return Distribution.named("binom", n=int(variable.n), p=float(variable.p))
    if any(base.__name__ == "DiscreteDistribution" for base in kind.__mro__):
        raise TypeError(
            "a discrete distribution is saved by its name, so give it as a frozen one, such as "
            "stats.poisson(3)."
        )
    return Tabulated.of(variable)


def _pack(marginal: Any) -> dict[str, Any]:
    """Return a marginal as plain values that JSON can hold."""
    if isinstance(marginal, Distribution):
        return {"kind": "scipy", "name": marginal.name, "parameters": dict(marginal.parameters)}
    if isinstance(marginal, Levels):
        return {"kind": "levels", "levels": marginal.given()}
    if isinstance(marginal, Tabulated):
        return {"kind": "tabulated", **asdict(marginal), "quantiles": list(marginal.quantiles)}
    return {"kind": "whole" if marginal.whole else "uniform", **asdict(marginal)}


def _unpack(stored: dict[str, Any]) -> Marginal:
    if stored["kind"] == "scipy":
        return Distribution.named(stored["name"], **stored["parameters"])
    if stored["kind"] == "levels":
        return Levels(tuple(stored["levels"]))
    if stored["kind"] == "tabulated":
        quantiles = tuple(stored["quantiles"])
        return Tabulated(stored["description"], quantiles, stored["lower"], stored["upper"])
    if stored["kind"] == "whole":
        return Whole(stored["start"], stored["stop"], stored["step"])
    return Uniform(stored["lower"], stored["upper"])
