"""`Space`: how a user declares the inputs' distributions when some of them are correlated."""

from collections.abc import Iterator, Mapping
from typing import Any

from bppr_jax.data.space.joint import JointDistribution


class Space(Mapping[Any, Any]):
    """The inputs' distributions, with correlations among them. It serves wherever a dict does.

    Args:
        inputs: For each input, by name: a pair (lower, upper), a frozen SciPy distribution, a
            `range` of whole numbers, or a list of levels.
        correlation: A mapping from pairs of inputs to the correlation of their normal scores, such
            as {("load", "span"): 0.6}. The inputs then follow a Gaussian copula, in which any other
            pair is uncorrelated. It replaces the correlations of `inputs`, if that is a `Space`.
    """

    def __init__(
        self, inputs: Mapping[Any, Any], correlation: Mapping[tuple[Any, Any], float] | None = None
    ) -> None:
        joint = JointDistribution.read(inputs)
        if correlation is not None:
            joint = joint.with_correlations(correlation)
        self._inputs, self._joint = dict(inputs), joint

    @property
    def correlation(self) -> dict[tuple[Any, Any], float]:
        """The correlations that are not zero, by pair of inputs."""
        return self._joint.correlation

    def __getitem__(self, name: Any) -> Any:
        return self._inputs[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __or__(self, changes: Mapping[Any, Any]) -> "Space":
        """Return a space with some inputs added or replaced, which keeps the correlations."""
        correlation = self.correlation | getattr(changes, "correlation", {})
        return Space(self._inputs | dict(changes), correlation)

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Mapping) and self._joint == JointDistribution.read(other)
        except (TypeError, ValueError):  # The other mapping is no space.
            return False

    def __repr__(self) -> str:
        inputs = ", ".join(f"{name!r}: {marginal}" for name, marginal in self._joint.items())
        return f"Space({{{inputs}}}, correlation={self.correlation})"
