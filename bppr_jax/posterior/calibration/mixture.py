"""A Gaussian mixture that is fitted to the particles, and proposals that leave it invariant."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

PARTS, ROUNDS = 8, 6
# A last part has the covariance of all the particles, widened by this factor, to cover the tails.
WIDENING, WIDE_SHARE = 1.5, 0.05
# The share of proposals that forget where they start, and so pass between modes.
LEAPS = 0.4


class Mixture(NamedTuple):
    log_weights: Float[Any, " parts"]  # over each part's volume
    shares: Float[Any, " parts"]
    means: Float[Any, "parts d"]
    roots: Float[Any, "parts d d"]
    inverses: Float[Any, "parts d d"]

    @classmethod
    def fitted(cls, points: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """Fit the mixture by a few rounds of EM, starting from centres that are far apart."""
        count, size = points.shape
        whole = np.atleast_2d(np.cov(points.T)) + 1e-20 * np.eye(size)
        # A part needs some points for each of its parameters. Those not in use have no weight.
        used = int(np.clip(count // (size * (size + 3)), 2, PARTS))
        responsibilities = _nearest_centres(points / np.sqrt(np.diag(whole)), used, rng)
        for _ in range(ROUNDS):
            counts = responsibilities.sum(axis=1) + 1e-9
            means = responsibilities @ points / counts[:, None]
            offsets = points - means[:, None]
            scatter = (offsets * responsibilities[..., None]).swapaxes(1, 2) @ offsets
            # Each borrows from the others, as many points as it has dimensions.
            within = scatter.sum(axis=0) / count + 1e-10 * np.diag(np.diag(whole))
            mixture = cls._of(
                counts / count, means, (scatter + size * within) / (counts + size)[:, None, None]
            )
            logs = (
                mixture.log_weights[:, None]
                - np.sum((offsets @ mixture.inverses.mT) ** 2, axis=2) / 2
            )
            responsibilities = np.exp(logs - logs.max(axis=0))
            responsibilities /= responsibilities.sum(axis=0)
        # A mode that is proposed only in proportion to its particles can dwindle away.
        shares, spare = (mixture.shares + 1 / used) / 2, PARTS + 1 - used
        return cls._of(
            np.r_[(1 - WIDE_SHARE) * shares, np.full(spare, WIDE_SHARE / spare)],
            np.vstack([means, np.tile(points.mean(axis=0), (spare, 1))]),
            np.vstack(
                [mixture.roots @ mixture.roots.mT, np.tile(WIDENING**2 * whole, (spare, 1, 1))]
            ),
        )

    @classmethod
    def _of(cls, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> "Mixture":
        roots = np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(means.shape[1])))
        volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        return cls(np.log(shares) - volumes, shares, means, roots, np.linalg.inv(roots))

    def logs(self, point: Array) -> Array:
        """The log of each part's term in the density."""
        scores = jnp.sum(self.inverses * (point - self.means)[:, None], axis=2)
        return self.log_weights - jnp.sum(scores**2, axis=1) / 2

    def propose(self, key: Array, point: Array, step: Array) -> tuple[Array, Array]:
        """A move that is reversible under the mixture, and its correlation with its start.

        It is a draw from the whole, or a Crank–Nicolson step within the point's own part.
        """
        numbers = jax.random.uniform(key, (3 + len(point),), minval=1e-300)
        leaps = numbers[0] < LEAPS
        chances = jnp.where(leaps, self.shares, jax.nn.softmax(self.logs(point)))
        part = jnp.sum(jnp.cumsum(chances)[:-1] < numbers[1])
        fresh = jnp.where(leaps, 1.0, jnp.minimum(step * 4 ** (numbers[2] - 0.5), 1))
        kept, mean = jnp.sqrt(1 - fresh**2), self.means[part]
        noise = jnp.sum(self.roots[part] * jax.scipy.special.ndtri(numbers[3:]), axis=1)
        return mean + kept * (point - mean) + fresh * noise, kept


def _nearest_centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (centre, point): 1 for each point's nearest centre, seeded as in k-means++."""
    distances = np.sum((points - points[rng.integers(len(points))]) ** 2, axis=1)[None]
    for _ in range(count - 1):
        chances = distances.min(axis=0) + 1e-300
        centre = points[rng.choice(len(points), p=chances / chances.sum())]
        distances = np.vstack([distances, np.sum((points - centre) ** 2, axis=1)])
    return np.eye(count)[:, distances.argmin(axis=0)]
