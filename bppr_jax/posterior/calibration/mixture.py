"""A Gaussian mixture that is fitted to the particles, and proposals that leave it invariant.

The *particles* are the sample that sequential Monte Carlo carries from the prior to the posterior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

MAX_COMPONENTS, NUM_EM_STEPS = 8, 6
# One more component covers the tails. It has this weight, and the covariance of all the particles
# with the sds widened by this factor.
TAIL_WEIGHT, TAIL_WIDENING = 0.05, 1.5
# The share of proposals that are independent of where they start, and so can pass between modes.
INDEPENDENT_SHARE = 0.4


class Mixture(NamedTuple):
    """A mixture of multivariate normal distributions."""

    log_heights: Float[Any, " components"]  # each log weight, less half the log determinant
    weights: Float[Any, " components"]
    means: Float[Any, "components d"]
    choleskys: Float[Any, "components d d"]  # of the covariances
    inverse_choleskys: Float[Any, "components d d"]

    @classmethod
    def fitted(cls, points: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """Fit the mixture by a few steps of EM, starting from centres that are far apart."""
        num_points, dim = points.shape
        overall = np.atleast_2d(np.cov(points.T)) + 1e-20 * np.eye(dim)
        # A component has dim * (dim + 3) / 2 parameters, and needs about two points for each.
        num_fitted = int(np.clip(num_points // (dim * (dim + 3)), 2, MAX_COMPONENTS))
        responsibilities = _nearest_centres(points / np.sqrt(np.diag(overall)), num_fitted, rng)
        for _ in range(NUM_EM_STEPS):
            counts = responsibilities.sum(axis=1) + 1e-9
            means = responsibilities @ points / counts[:, None]
            offsets = points - means[:, None]
            scatter = (offsets * responsibilities[..., None]).swapaxes(1, 2) @ offsets
            # Each covariance is shrunk towards the pooled one, which counts as `dim` points.
            pooled = scatter.sum(axis=0) / num_points + 1e-10 * np.diag(np.diag(overall))
            covariances = (scatter + dim * pooled) / (counts + dim)[:, None, None]
            mixture = cls._from_moments(counts / num_points, means, covariances)

            squared_distances = np.sum((offsets @ mixture.inverse_choleskys.mT) ** 2, axis=2)
            log_densities = mixture.log_heights[:, None] - squared_distances / 2
            responsibilities = np.exp(log_densities - log_densities.max(axis=0))
            responsibilities /= responsibilities.sum(axis=0)

        # The weights are moved halfway to equal, since a mode that is proposed only in proportion
        # to its particles can dwindle away.
        weights = (mixture.weights + 1 / num_fitted) / 2
        # Copies of the tail component fill the unused slots, so that the shapes never change.
        num_copies = MAX_COMPONENTS + 1 - num_fitted
        tail_weights = np.full(num_copies, TAIL_WEIGHT / num_copies)
        tail_means = np.tile(points.mean(axis=0), (num_copies, 1))
        tail_covariances = np.tile(TAIL_WIDENING**2 * overall, (num_copies, 1, 1))
        return cls._from_moments(
            np.concatenate([(1 - TAIL_WEIGHT) * weights, tail_weights]),
            np.vstack([means, tail_means]),
            np.vstack([mixture.choleskys @ mixture.choleskys.mT, tail_covariances]),
        )

    @classmethod
    def _from_moments(
        cls, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
    ) -> "Mixture":
        """Build a mixture by factorising its covariances, with a little jitter."""
        choleskys = np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(means.shape[1])))
        half_log_dets = np.log(np.diagonal(choleskys, axis1=1, axis2=2)).sum(axis=1)
        log_heights = np.log(weights) - half_log_dets
        return cls(log_heights, weights, means, choleskys, np.linalg.inv(choleskys))

    def log_densities(self, point: Array) -> Array:
        """Return the log of each component's weight times its density, up to a constant."""
        whitened = jnp.sum(self.inverse_choleskys * (point - self.means)[:, None], axis=2)
        return self.log_heights - jnp.sum(whitened**2, axis=1) / 2

    def propose(self, key: Array, point: Array, step_size: Array) -> tuple[Array, Array]:
        """Return a proposal that is reversible under the mixture, and its correlation with `point`.

        It is an independent draw from the mixture, or else a preconditioned Crank–Nicolson step
        within a component that is drawn by its responsibility for the point.
        """
        uniforms = jax.random.uniform(key, (3 + len(point),), minval=1e-300)
        u_kind, u_component, u_step = uniforms[:3]
        is_independent = u_kind < INDEPENDENT_SHARE
        responsibilities = jax.nn.softmax(self.log_densities(point))
        probabilities = jnp.where(is_independent, self.weights, responsibilities)
        component = jnp.sum(jnp.cumsum(probabilities)[:-1] < u_component)
        # The step size is jittered by up to a factor of 2. A step of 1 is an independent draw.
        step = jnp.where(is_independent, 1.0, jnp.minimum(step_size * 4 ** (u_step - 0.5), 1))
        correlation, mean = jnp.sqrt(1 - step**2), self.means[component]
        normals = jax.scipy.special.ndtri(uniforms[3:])
        innovation = jnp.sum(self.choleskys[component] * normals, axis=1)
        return mean + correlation * (point - mean) + step * innovation, correlation


def _nearest_centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (centre, point): 1 for each point's nearest centre, seeded as in k-means++."""
    distances = np.sum((points - points[rng.integers(len(points))]) ** 2, axis=1)[None]
    for _ in range(count - 1):
        nearest = distances.min(axis=0) + 1e-300
        centre = points[rng.choice(len(points), p=nearest / nearest.sum())]
        distances = np.vstack([distances, np.sum((points - centre) ** 2, axis=1)])
    return np.eye(count)[:, distances.argmin(axis=0)]
