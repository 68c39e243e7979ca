"""A mixture of normals, as the proposal of importance sampling for a standard normal vector."""

from typing import NamedTuple

import numpy as np

from bppr_jax.data.space.copula import to_scores
from bppr_jax.posterior.analysis.domain import sobol_points

# A fitted mixture has at most this many clusters. Each needs this many effective points, and twice
# as many as there are dimensions, or else the error of its mean would make the weights uneven.
MAX_CLUSTERS, MIN_CLUSTER_POINTS = 16, 24
# The clusters are fitted to a resample of this size.
NUM_RESAMPLED = 2048
# A variance that is fitted is multiplied by this, since too narrow a proposal does the more harm.
INFLATION = 1.5
# This share of each cluster's weight keeps the standard normal's variances, at least. It bounds the
# importance weights on the cluster's far side.
WIDE_SHARE = 0.25


class NormalMixture(NamedTuple):
    """A mixture of multivariate normal distributions."""

    weights: np.ndarray  # (component,), which add up to 1
    means: np.ndarray  # (component, dimension)
    axes: np.ndarray  # (component, dimension, axis): the eigenvectors of each covariance
    sds: np.ndarray  # (component, axis): along those

    @classmethod
    def centred(cls, size: int, sd: float) -> "NormalMixture":
        """Return one spherical normal about the origin, in `size` dimensions."""
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None], np.full((1, size), sd))

    @classmethod
    def joining(cls, mixtures: list["NormalMixture"], shares: list[float]) -> "NormalMixture":
        """Return the mixture of several mixtures, with weights in proportion to `shares`."""
        weights = [share * mixture.weights for mixture, share in zip(mixtures, shares, strict=True)]
        joined = cls(*map(np.concatenate, zip(*mixtures, strict=True)))
        return joined._replace(weights=np.concatenate(weights) / sum(shares))

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "NormalMixture":
        """Fit a mixture to weighted points, with two components for each of their clusters."""
        components, shares = [], []
        for share, members, count in clusters(points, weights, rng):
            variances, axes = _significant_variances(members, count)
            for sds, part in (
                (np.sqrt(variances), 1 - WIDE_SHARE),
                (np.sqrt(np.maximum(variances, 1)), WIDE_SHARE),
            ):
                components.append(
                    cls(np.ones(1), members.mean(axis=0)[None], axes[None], sds[None])
                )
                shares.append(share * part)
        return cls.joining(components, shares)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return 2ᵏ ≥ `count` points, from a scrambled Sobol sequence."""
        uniforms = sobol_points(1 + self.means.shape[1], count, rng)
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], uniforms[:, 0], side="right")
        points = to_scores(uniforms[:, 1:])
        for component, (mean, axes, sds) in enumerate(zip(*self[1:], strict=True)):
            rows = chosen == component
            points[rows] = mean + (points[rows] * sds) @ axes.T
        return points

    def density_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return the mixture's density over the standard normal's: 1 over the importance weight."""
        squared_norms, ratio = np.sum(points**2, axis=1), np.zeros(len(points))
        for weight, mean, axes, sds in zip(*self, strict=True):
            squared_distances = np.sum(((points - mean) @ (axes / sds)) ** 2, axis=1)
            log_ratio = (squared_norms - squared_distances) / 2 - np.log(sds).sum()
            ratio += weight * np.exp(np.minimum(log_ratio, 600))  # A float ends at exp(709).
        return ratio


class Cluster(NamedTuple):
    """A group of neighbouring points, from a weighted sample."""

    share: float  # of the sample's weight
    members: np.ndarray  # (m, dimension): resampled, and so of equal weight
    effective_count: float


def clusters(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> list[Cluster]:
    """Divide weighted points into as many clusters as their effective number supports."""
    from scipy.cluster.vq import kmeans, vq

    weights = weights / weights.sum()
    chosen = systematic_resample(weights, NUM_RESAMPLED, rng)
    effective_count = min(1 / np.sum(weights**2), len(np.unique(chosen)))
    points_needed = max(MIN_CLUSTER_POINTS, 2 * points.shape[1])
    num_clusters = int(np.clip(effective_count / points_needed, 1, MAX_CLUSTERS))
    resampled = points[chosen]
    labels, _ = vq(resampled, kmeans(resampled, num_clusters, iter=1, thresh=1e-3, rng=rng)[0])
    shares = np.bincount(labels) / len(labels)
    return [
        Cluster(shares[label], resampled[labels == label], shares[label] * effective_count)
        for label in np.flatnonzero(shares)
    ]


def systematic_resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` positions, in order, each about as often as its weight says."""
    cumulative = np.cumsum(weights)
    levels = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return np.searchsorted(cumulative[:-1], levels, side="right")


def _significant_variances(members: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a cluster's variances along its principal axes, and those axes.

    A variance is left at 1 if `count` standard normal points could have given it by chance, which
    the edges of the Marchenko–Pastur distribution decide. So inputs that do not matter keep their
    own distribution, however many they are.
    """
    size = members.shape[1]
    if count <= size + 2:
        return np.ones(size), np.eye(size)
    deviations = members - members.mean(axis=0)
    variances, axes = np.linalg.eigh(deviations.T @ deviations / len(members))
    chance_spread = np.sqrt(size / count)
    is_chance = np.abs(np.sqrt(np.abs(variances)) - 1) <= chance_spread
    return np.where(is_chance, 1.0, INFLATION * np.maximum(variances, 1e-8)), axes
