"""What runs are for. A goal offers points of the domain, and chooses among those that remain.

A *run* is one evaluation of the simulator, and so one row of data. The *domain* is the inputs'
assumed distribution, and a *point* of the unit cube holds each input's cumulative probability under
it. *Codes* are rows of inputs, with numbers as they are and categories as level indices. *Loadings*
take the fitted principal components to the outputs. A goal's *reference points* are those at which
it judges f.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.reach import Reach
from bppr_jax.data.space.marginals import TAIL
from bppr_jax.posterior import condensing
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import matching, observations
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.design import constraints, contours, novelty
from bppr_jax.posterior.design.exploring import explore
from bppr_jax.posterior.design.optimising import best_by_expected_improvement, local_minima
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.host.cores import one_blas_thread

# The number of candidates that are sampled, and of reference points at which f is judged.
POOL_SIZE, REFERENCE_SIZE = 2048, 1024
# Half of the pool comes from a cube that is wider by this much on each side, and is moved back onto
# its faces, where f is least known.
OVERHANG = 0.15
# A contour is followed into an endless tail as far as this probability.
CONTOUR_TAIL = 1e-12
# One in this many of the runs for a contour is a scout.
RUNS_PER_SCOUT = 4
# Constraints are warned of if no candidate has this chance of meeting them.
MIN_FEASIBLE_CHANCE = 0.01


class Attempts(NamedTuple):
    """The runs that have no result, as codes, and the model of where runs fail."""

    pending: np.ndarray
    failed: np.ndarray
    failure_model: Posterior | None


@dataclass(frozen=True, eq=False)
class Goal(ABC):
    """A purpose of new runs. It proposes candidates, and chooses among them."""

    posterior: Posterior
    loadings: np.ndarray  # (component, output), in some unit, of the outputs that count
    # The codes at which f is judged, once `for_domain` or `for_candidates` has set them.
    reference: Any = field(default=None, kw_only=True)

    # The probability at which the domain's endless tails are cut off.
    tail = TAIL
    # Whether the goal is meant to reach beyond the runs, into the tails, and so is not warned of.
    seeks_tails = False
    # Within this share of every input's range, a point counts as a finished run.
    resolution = novelty.NEAR_FINISHED

    @abstractmethod
    def for_domain(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        """Return candidate points of the unit cube, and this goal with its reference points."""

    @abstractmethod
    def for_candidates(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        """Return this goal with its reference points, when the caller gives the candidates."""

    def shortlist(self, codes: np.ndarray, count: int) -> np.ndarray:
        """Return the positions of the rows that are worth a closer look; at least `count`."""
        return np.arange(len(codes))

    @abstractmethod
    def choose(self, codes: np.ndarray, count: int, attempts: Attempts) -> np.ndarray:
        """Return the positions of the `count` best rows, the best first."""

    def check_reach(self, runs: np.ndarray) -> None:
        """Warn if the codes of the chosen runs lie far from the runs that have been made."""
        Reach(self.posterior.inputs, self.posterior.codes).check_sample(runs, "The batch", 0.0)


class Explore(Goal):
    """Reduce the variance of f, summed over reference points that fill the domain."""

    reduce_sd = False
    seeks_tails = True

    def for_domain(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        points = _sample_with_faces(domain, max(POOL_SIZE, 2 * count), rng)
        return points, replace(self, reference=domain.codes(domain.sample(REFERENCE_SIZE, rng)))

    def for_candidates(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, reference=codes[rng.permutation(len(codes))[:REFERENCE_SIZE]])

    def choose(self, codes: np.ndarray, count: int, attempts: Attempts) -> np.ndarray:
        # Where runs fail there is no f to learn.
        safe = novelty.safe_rows(self.posterior, attempts.failure_model, self.reference, 1)
        weights = np.sum(self.loadings**2, axis=1)
        attempted = np.vstack([attempts.failed, attempts.pending])
        return explore(
            self.posterior, codes, self.reference[safe], count, weights, attempted, self.reduce_sd
        )


class Minimize(Goal):
    """Find a lower f than at the finished runs, which are the reference points.

    To maximise f, the loadings are negated.
    """

    def for_domain(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        points = _sample_with_faces(domain, max(POOL_SIZE, 2 * count), rng)
        finished = domain.locate(self.posterior.codes)
        minima = self.local_minima(domain, np.vstack([finished, points]))
        minima = novelty.without_near_duplicates(domain, minima, self.resolution)
        return np.vstack([minima, points]), replace(self, reference=domain.codes(finished))

    def local_minima(self, domain: Domain, starts: np.ndarray) -> np.ndarray:
        """Return further candidates, by local searches from the best of these points."""
        return local_minima(self.posterior, domain, starts, self.loadings[:, 0])

    def for_candidates(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, reference=self.posterior.codes)

    def choose(self, codes: np.ndarray, count: int, attempts: Attempts) -> np.ndarray:
        loadings = self.loadings[:, 0]
        return best_by_expected_improvement(
            self.posterior, codes, count, loadings, self.reference, attempts.pending
        )


@dataclass(frozen=True, eq=False)
class MinimizeWithin(Minimize):
    """Find a lower f than at the feasible finished runs, while other outputs keep within limits."""

    problem: constraints.ConstrainedProblem
    resolution = novelty.NEAR_FINISHED_CONSTRAINED

    def local_minima(self, domain: Domain, starts: np.ndarray) -> np.ndarray:
        with one_blas_thread():
            return constraints.feasible_minima(self.posterior, self.problem, domain, starts)

    def choose(self, codes: np.ndarray, count: int, attempts: Attempts) -> np.ndarray:
        rows = np.vstack([codes, self.reference, attempts.pending])
        values = self.problem.values(condensing.quick_draws(self.posterior), rows)
        chosen, feasible_chance = constraints.best_by_constrained_improvement(
            values[:, : len(codes)], values[:, len(codes) :], count
        )
        if feasible_chance < MIN_FEASIBLE_CHANCE:
            warn(
                "No input that was tried is likely to meet the constraints, so the runs are those "
                "that come nearest. Check the limits and their units, or widen the choice."
            )
        return chosen


@dataclass(frozen=True, eq=False)
class Contour(Explore):
    """Learn where f crosses a level, by reducing its sd at reference points along the contour.

    The probability that is put on the wrong side of a contour is in proportion to that sd, and to
    the domain's density. So the reference points follow that density.

    A failure region that no run has come near is often several sds from the emulator's mean. So the
    last runs of a batch are *scouts*, whose reference points allow for heavy tails in its error.
    """

    contour: contours.Contour
    scouts_reference: Any = field(default=None, kw_only=True)
    reduce_sd = True
    tail = CONTOUR_TAIL

    def for_domain(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        with one_blas_thread():
            points, weights = self.contour.points_around(domain, rng)
        return points, self._with_reference(domain.codes(points), weights, rng)

    def for_candidates(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        return self._with_reference(codes, np.ones(len(codes)), rng)

    def _with_reference(
        self, codes: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """Return this goal with reference points from among these weighted rows."""
        rows, scouts_rows = self.contour.sample_rows(codes, weights, REFERENCE_SIZE, rng)
        return replace(self, reference=codes[rows], scouts_reference=codes[scouts_rows])

    def shortlist(self, codes: np.ndarray, count: int) -> np.ndarray:
        """Return the rows that could lie on either side, and the scouts' reference points."""
        for_scouts = np.delete(
            np.arange(len(codes)), novelty.new_rows(codes, self.scouts_reference)
        )
        return np.union1d(self._uncertain_rows(codes, count), for_scouts)

    def choose(self, codes: np.ndarray, count: int, attempts: Attempts) -> np.ndarray:
        num_scouts, uncertain = count // RUNS_PER_SCOUT, self._uncertain_rows(codes, count)
        chosen = uncertain[super().choose(codes[uncertain], count - num_scouts, attempts)]
        if not num_scouts:
            return chosen
        others = np.delete(np.arange(len(codes)), chosen)
        attempts = attempts._replace(pending=np.vstack([attempts.pending, codes[chosen]]))
        scouting = replace(self, reference=self.scouts_reference)
        scouts = others[Explore.choose(scouting, codes[others], num_scouts, attempts)]
        return np.concatenate([chosen, scouts])

    def _uncertain_rows(self, codes: np.ndarray, count: int) -> np.ndarray:
        return self.contour.uncertain_rows(codes, 4 * count, POOL_SIZE // 2)


@dataclass(frozen=True, eq=False)
class Match(Explore):
    """Explore only the inputs that some observations do not rule out."""

    emulation: Emulation
    measurements: observations.Measurements
    seeks_tails = False

    def for_domain(
        self, domain: Domain, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Self]:
        rounds = max(3, count // 128)
        points = matching.not_ruled_out(self.emulation, self.measurements, domain, rounds, rng)
        # Each takes the known inputs of one of the experiments.
        experiments = self.measurements.codes[
            rng.integers(len(self.measurements.codes), size=len(points))
        ]
        experiment_points = domain.points(experiments)
        is_outside = self.measurements.known & np.isnan(experiment_points).any(axis=0)
        if is_outside.any():
            outside = [self.posterior.inputs.names[column] for column in np.flatnonzero(is_outside)]
            raise ValueError(
                f"at has values of {listing(outside)} outside the domain, where the runs would "
                "have to be. Give bounds that hold them."
            )
        points = np.where(self.measurements.known, experiment_points, points)
        return points, super().for_candidates(domain.codes(points), rng)

    def for_candidates(self, codes: np.ndarray, rng: np.random.Generator) -> Self:
        plausible, _ = self._least_implausible(codes, 1)
        return super().for_candidates(codes[plausible], rng)

    def shortlist(self, codes: np.ndarray, count: int) -> np.ndarray:
        chosen, num_plausible = self._least_implausible(codes, count)
        if num_plausible < count:
            warn(
                f"The observations rule out all but {num_plausible} of the inputs that were tried, "
                f"so {count - num_plausible} of the runs are only the least implausible. Check the "
                "observations' units and noise_sd, allow a discrepancy, or widen the choice."
            )
        return chosen

    def check_reach(self, runs: np.ndarray) -> None:
        reach = Reach(self.posterior.inputs, self.posterior.codes)
        if not reach.check_sample(runs, "The batch", 0.0):
            self.measurements.check_reach(reach, runs, "The batch, in the experiments,")

    def _least_implausible(self, codes: np.ndarray, min_count: int) -> tuple[np.ndarray, int]:
        """Return the positions of the plausible rows, and how many of them there are.

        If they are fewer than `min_count`, the positions include the next least implausible.
        """
        implausibility = matching.implausibility(self.emulation, self.measurements, codes)
        num_plausible = int(np.sum(implausibility <= matching.CUTOFF))
        best = np.argsort(implausibility, kind="stable")[: max(num_plausible, min_count)]
        return np.sort(best), num_plausible


def _sample_with_faces(domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sample the unit cube, with many of the points on its faces."""
    points = domain.sample(count, rng)
    half, numeric = len(points) // 2, domain.numeric
    widened = (1 + 2 * OVERHANG) * points[half:, numeric] - OVERHANG
    points[half:, numeric] = np.clip(widened, 0, 1)
    return domain.confine(points)
