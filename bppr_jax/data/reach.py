"""The region that a fit's runs cover, and the warning for whatever goes beyond it.

Predictions, analyses, calibration and suggestions all use this one check.

The *runs* are the training rows. *Codes* are rows of inputs, with numbers as they are and
categories as level indices. A *tie* is a relation among inputs that holds in every run, such as a
fixed sum.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding
from bppr_jax.data.ties import Ties, find_ties

# How far beyond its training range an input may go, in training ranges. For an input that the model
# sees on its log, both are on the log.
MARGIN = 0.5
# The share of a sample from a distribution that may lie further out, as its tails will.
TAIL_SHARE = 0.05
MAX_NAMED = 3


class Excursion(NamedTuple):
    """One way in which some rows leave the region of the runs."""

    key: int  # the input's position, or -1 for a tie among several
    rows: np.ndarray  # whether each row does
    what: str  # such as "'load' is 9"
    runs: str  # what the runs did instead


class Reach:
    """The inputs' training ranges and levels, and any ties among them."""

    def __init__(self, inputs: InputEncoding, codes: np.ndarray) -> None:
        self._inputs, self._codes = inputs, codes
        self._low, self._high = np.array(list(map(_limits, inputs.features))).T.copy()
        self._reported: set[int] = set()

    def check(self, codes: np.ndarray) -> None:
        """Warn of rows of X that leave the region. Each input is reported once in a fit's life."""
        excursions = [e for e in self._excursions(codes) if e.key not in self._reported]
        if excursions:
            self._reported.update(excursion.key for excursion in excursions)
            cases = [f"{e.what} in row {e.rows.argmax()}, {e.runs}" for e in excursions]
            warn(_message("X", cases, "Neither predictions nor intervals can be trusted there."))

    def check_sample(
        self, codes: np.ndarray, subject: str, tail_share: float | np.ndarray = TAIL_SHARE
    ) -> str:
        """Warn if the points on which a result rests leave the region, and return the warning.

        Args:
            subject: What the points are, as the start of a sentence.
            tail_share: The share of the points that may lie far out, for all inputs or for each.
                No point may have a level or a constant's value that the runs lack.
        """
        cases = []
        for excursion in self._excursions(codes, tail_share):
            share = excursion.rows.mean()
            where = f" in {share:.0%} of it" if 0.005 < share < 0.995 else ""
            cases.append(f"{excursion.what}{where}, {excursion.runs}")
        if not cases:
            return ""
        message = _message(subject, cases, "The result rests on extrapolation.")
        warn(message)
        return message

    @cached_property
    def _ties(self) -> Ties | None:
        return find_ties(self._inputs, self._codes)

    def _excursions(
        self, codes: np.ndarray, tail_share: float | np.ndarray = 0.0
    ) -> Iterator[Excursion]:
        """Yield each way in which the rows leave the region, allowing `tail_share` to lie out."""
        features = self._inputs.features
        far = (codes < self._low) | (codes > self._high)
        if not far.any() and self._ties is None:
            return
        allowed = np.broadcast_to(tail_share, len(features)) * len(codes)
        for place in np.flatnonzero(far.any(axis=0)).tolist():
            feature, rows = features[place], far[:, place]
            has_range = feature.kind == "numeric" or feature.interpolates
            if not has_range or rows.sum() > allowed[place]:
                yield Excursion(place, rows, *_describe(feature, codes[rows, place]))
        if self._ties is None:
            return
        broken = self._ties.broken(codes)
        rows, tied = broken.any(axis=1), self._ties.involved[broken.any(axis=0)].any(axis=0)
        if rows.any() and rows.sum() > allowed[tied].max():
            names = listing((features[place].name for place in np.flatnonzero(tied)), 6)
            runs = "but were tied in the runs, by a constraint such as a fixed sum"
            yield Excursion(-1, rows, f"{names} vary apart", runs)


def _describe(feature: Feature, far_codes: np.ndarray) -> tuple[str, str]:
    """Say what value an input takes, and what values it had in the runs."""
    if feature.levels and not feature.interpolates:
        levels = [feature.known_levels[int(code)] for code in np.unique(far_codes)]
        return f"{feature.name!r} is {listing(levels, 4)}", "a level that no run has"
    what = f"{feature.name!r} is {feature.values(far_codes[0]):.4g}"
    if feature.kind == "constant":
        return what, f"but was constant at {feature.lower:.7g} in the runs"
    return what, f"and ran from {feature.lower:.4g} to {feature.upper:.4g}"


def _message(subject: str, cases: list[str], consequence: str) -> str:
    more = f"; and so for {len(cases) - MAX_NAMED} more inputs" if len(cases) > MAX_NAMED else ""
    return (
        f"{subject} lies far outside the training range: {'; '.join(cases[:MAX_NAMED])}{more}. "
        f"{consequence} Check the units, keep to where the runs are, or add runs."
    )


def _limits(feature: Feature) -> tuple[float, float]:
    """Return the least and the greatest code that need no warning."""
    if feature.interpolates:
        return -MARGIN, 1 + MARGIN
    if feature.levels:
        return 0, len(feature.levels) - 1  # the codes of levels without runs come after these
    lower, upper = feature.lower, feature.upper
    if feature.logarithmic and lower > 0:
        factor = (upper / lower) ** MARGIN
        return lower / factor, upper * factor
    slack = max(MARGIN * (upper - lower), 1e-6 * abs(upper))
    return lower - slack, upper + slack
