"""What runs are for. A goal offers points of the domain, and chooses among those that remain."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.reach import Reach
from bppr_jax.posterior.analysis import truncation
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.calibration import matching, observations
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.design import contours, novelty
from bppr_jax.posterior.design.exploring import explore
from bppr_jax.posterior.design.optimising import descents, improve
from bppr_jax.posterior.draws import Posterior

GOALS = ("explore", "minimize", "maximize", "contour", "match")
POOL, REFERENCE = 2048, 1024
# Half of the pool comes from a cube that is wider by this much on each side, and is moved back onto
# its faces, where f is least known.
OVERHANG = 0.15
# So many points are searched for those near a contour.
SEARCHED = 2**15


class Others(NamedTuple):
    """The runs that have no result, as codes, and the model of where runs fail."""

    pending: np.ndarray
    failed: np.ndarray
    failures: Posterior | None


@dataclass(frozen=True, eq=False)
class Goal(ABC):
    posterior: Posterior
    loadings: np.ndarray  # (component, output), in some unit, of the outputs that count
    # The codes at which f is judged, once `within` or `among` has set them.
    reference: Any = field(default=None, kw_only=True)

    @abstractmethod
    def within(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        """Points to try, and this goal for that domain."""

    @abstractmethod
    def among(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        """This goal, where these candidates are the domain."""

    def shortlist(self, codes: np.ndarray, count: int) -> np.ndarray:
        """The positions of the rows that are worth a closer look; at least `count` of them."""
        return np.arange(len(codes))

    @abstractmethod
    def choose(self, codes: np.ndarray, count: int, others: Others) -> np.ndarray:
        """Positions, the best first."""

    def check_reach(self, runs: np.ndarray) -> None:
        """Warn if the codes of the chosen runs lie far from the runs that have been made."""
        Reach(self.posterior.inputs, self.posterior.codes).check_sample(runs, "The batch", 0.0)


class Explore(Goal):
    in_sds = False

    def within(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        points = _towards_faces(domain, max(POOL, 2 * count), rng)
        return points, replace(self, reference=domain.codes(domain.sample(REFERENCE, rng)))

    def among(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, reference=codes[rng.permutation(len(codes))[:REFERENCE]])

    def choose(self, codes: np.ndarray, count: int, others: Others) -> np.ndarray:
        # Where runs fail there is no f to learn.
        reference = self.reference[novelty.safe(self.posterior, others.failures, self.reference, 1)]
        sizes, made = np.sum(self.loadings**2, axis=1), np.vstack([others.failed, others.pending])
        return explore(self.posterior, codes, reference, count, sizes, made, self.in_sds)


class Minimize(Goal):
    def within(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        points = _towards_faces(domain, max(POOL, 2 * count), rng)
        inside = domain.locate(self.posterior.codes)
        ends = descents(self.posterior, domain, np.vstack([inside, points]), self.loadings[:, 0])
        points = np.vstack([novelty.thinned(domain, ends), points])
        return points, replace(self, reference=domain.codes(inside))

    def among(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, reference=self.posterior.codes)

    def choose(self, codes: np.ndarray, count: int, others: Others) -> np.ndarray:
        loadings = self.loadings[:, 0]
        return improve(self.posterior, codes, count, loadings, self.reference, others.pending)


@dataclass(frozen=True, eq=False)
class Contour(Explore):
    """The volume on the wrong side of a contour is in proportion to the sd of f along it."""

    contour: contours.Contour
    in_sds = True

    def within(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        points = domain.sample(SEARCHED, rng)
        return points, self.among(domain.codes(points), rng)

    def among(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, reference=codes[self.contour.along(codes, REFERENCE, rng)])

    def shortlist(self, codes: np.ndarray, count: int) -> np.ndarray:
        return self.contour.near(codes, 4 * count, POOL)


@dataclass(frozen=True, eq=False)
class Match(Explore):
    emulation: Emulation
    measurements: observations.Measurements

    def within(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        rounds = max(3, count // 128)
        points = matching.not_ruled_out(self.emulation, self.measurements, domain, rounds, rng)
        # Each takes the known inputs of one of the experiments.
        experiments = self.measurements.codes[
            rng.integers(len(self.measurements.codes), size=len(points))
        ]
        places = domain.points(experiments)
        if outside := [
            dimension.feature.name
            for dimension, known, column in zip(
                domain.dimensions, self.measurements.known, places.T, strict=True
            )
            if known and np.isnan(column).any()
        ]:
            raise ValueError(
                f"at has values of {listing(outside)} outside the domain, where the runs would "
                "have to be. Give bounds that hold them."
            )
        points = np.where(self.measurements.known, places, points)
        return points, super().among(domain.codes(points), rng)

    def among(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return super().among(codes[self._least_implausible(codes, 1)[0]], rng)

    def shortlist(self, codes: np.ndarray, count: int) -> np.ndarray:
        chosen, kept = self._least_implausible(codes, count)
        if kept < count:
            warn(
                f"The observations rule out all but {kept} of the inputs that were tried, so "
                f"{count - kept} of the runs are only the least implausible. Check the "
                "observations' units and noise_sd, allow a discrepancy, or widen the choice."
            )
        return chosen

    def check_reach(self, runs: np.ndarray) -> None:
        reach = Reach(self.posterior.inputs, self.posterior.codes)
        if not reach.check_sample(runs, "The batch", 0.0):
            self.measurements.check_reach(reach, runs, "The batch, in the experiments,")

    def _least_implausible(self, codes: np.ndarray, least: int) -> tuple[np.ndarray, int]:
        distances = matching.implausibility(self.emulation, self.measurements, codes)
        num_plausible = int(np.sum(distances <= matching.CUTOFF))
        return np.sort(
            np.argsort(distances, kind="stable")[: max(num_plausible, least)]
        ), num_plausible


def read_goal(
    emulation: Emulation, name: str, output: str | int | None, level: Any, measurements: Any
) -> Goal:
    if not isinstance(name, str) or name not in GOALS:
        raise ValueError(f"goal must be one of {listing(GOALS)}, not {name!r}.")
    for goal, argument, given in (
        ("contour", "level", level),
        ("match", "observations", measurements),
    ):
        if name == goal and given is None:
            raise ValueError(f'goal="{goal}" needs {argument}.')
        if name != goal and given is not None:
            raise ValueError(f'{argument} works only with goal="{goal}", not with goal="{name}".')
    posterior = emulation.posterior
    response, counted = posterior.response, np.flatnonzero(~posterior.response.absent)
    if name == "match":
        measurements = observations.read(posterior, measurements)
        counted = np.flatnonzero(measurements.observed.any(axis=0))
    if output is not None:
        response.require_present(index := output_index(posterior, output))
        truncation.check_output(posterior, index, "the runs suggested for it are unreliable")
        counted = np.array([index])
    loadings = (response.loadings / response.output_scale)[:, counted]
    loadings /= np.abs(loadings).max() or 1.0
    if name == "explore":
        return Explore(posterior, loadings)
    if name == "match":
        return Match(posterior, loadings, emulation, measurements)
    if len(counted) > 1:
        raise ValueError(
            f'goal="{name}" needs one of the {len(response.names)} outputs. Choose it by name or '
            f"by position, such as output={response.names[0]!r}."
        )
    if name != "contour":
        return Minimize(posterior, -loadings if name == "maximize" else loadings)
    if isinstance(level, bool) or not isinstance(level, Real) or not np.isfinite(float(level)):
        raise ValueError(f"level must be a finite number, not {level!r}.")
    contour = contours.Contour.of(posterior, int(counted[0]), float(level))
    return Contour(posterior, loadings, contour)


def _towards_faces(domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    points = domain.sample(count, rng)
    wide = points[len(points) // 2 :]
    wide[:, domain.numeric] = np.clip((1 + 2 * OVERHANG) * wide - OVERHANG, 0, 1)[:, domain.numeric]
    return points
