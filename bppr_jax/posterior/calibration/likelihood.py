"""The density of the observations given the unknown inputs, with every error integrated out.

The errors that do not depend on the inputs are whitened away once. The emulator's error and a
learnt discrepancy do depend on them, but lie in a small subspace, where they are factorised anew.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.draw import pad_axis
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import discrepancy
from bppr_jax.posterior.calibration.errors import Emulation, Spread
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.calibration.surrogate import OutputTransform, Surrogate
from bppr_jax.run.host.settings import double_precision

# The emulator's errors have longer tails than its draws. So their size has a log-normal factor
# of mean square 1, whose log has this sd, and which is one more unknown.
ERROR_LOG_SD = 0.4
# No value is matched more closely than this share of the outputs' variation.
RESOLUTION = 1e-6
# The most factors of what the components leave out, over all the experiments.
MAX_FACTORS = 512
# So many rows of a design stay in a CPU's cache, and so many numbers are the most in an array.
CACHED_ROWS, MAX_SIZE = 128, 2**22
# So many rows come from the host at once.
HEIGHT = 256


class Whitening(NamedTuple):
    """The inverse root of a diagonal covariance plus one of low rank."""

    sd: Float[Any, " values"]
    directions: Float[Any, "rank values"]
    shrinkage: Float[Any, " rank"]

    @classmethod
    def of(cls, sd: np.ndarray, factors: np.ndarray) -> "Whitening":
        _, values, directions = np.linalg.svd(factors / sd, full_matrices=False)
        return cls(sd, directions, 1 - 1 / np.hypot(1, values))

    def __call__(self, rows: Any) -> Any:
        rows = rows / self.sd
        return rows - (rows @ self.directions.T * self.shrinkage) @ self.directions


class Learnt(NamedTuple):
    shapes: Float[Any, "k shapes"]
    spectrum: Float[Any, " shapes"]
    white: Float[Any, ""]  # the whitened variance of a white discrepancy of the outputs' size


class Misfit(NamedTuple):
    mean: Float[Any, "m experiments components"]  # of the working response
    scales: Float[Any, "m components"]  # of its errors, over their usual size
    along: Float[Any, " m"]  # the sum of squares within the subspace,
    across: Float[Any, " m"]  # and outside it
    log_det: Float[Any, " m"]


class Likelihood(NamedTuple):
    surrogate: Surrogate
    spread: Spread
    coupling: Float[Any, "components components"]
    places: Int[Any, " values"]  # of the observed values among all the experiments' outputs
    values: Float[Any, " values"]
    whitening: Whitening
    basis: Float[Any, "k values"]  # of the subspace
    errors: Float[Any, "k components experiments"]  # in it, of the components' usual errors
    learnt: Learnt | None

    @classmethod
    def of(
        cls, emulation: Emulation, domain: Domain, measurements: Measurements, slack: float = 1.0
    ) -> "Likelihood":
        """Prepare the likelihood. `slack` multiplies the sd of what the components leave out."""
        spread, places = (
            emulation.spread(domain, measurements),
            np.flatnonzero(measurements.observed),
        )
        slopes, (factors, rest) = emulation.slopes(measurements.values), emulation.missed
        experiment, output = np.nonzero(measurements.observed)
        slopes, sizes = slopes[experiment, output], emulation.sizes[output]
        factors = (
            factors[: max(MAX_FACTORS // len(measurements.values), 1), output] * slopes * slack
        )
        missed = across_experiments(spread)[:, None, experiment] * factors
        sd = np.hypot(measurements.stated_sd[experiment, output], slack * rest[output] * slopes)
        whitening = Whitening.of(np.hypot(sd, RESOLUTION * sizes), missed.reshape(-1, len(sd)))
        loadings = emulation.surrogate.loadings[:, None, output] * slopes
        errors = spanning = whitening(loadings * spread.roots[..., experiment])
        spanning = spanning.reshape(-1, len(sd))
        if measurements.discrepancy is None:
            smooth = discrepancy.Shapes.of(emulation.posterior, measurements)
            shapes = whitening(smooth.values[:, experiment, output] * sizes)
            spanning = np.vstack([spanning, shapes])
        basis, learnt = _span(spanning), None
        if measurements.discrepancy is None:
            learnt = Learnt(basis @ shapes.T, smooth.spectrum, np.mean((sizes / whitening.sd) ** 2))
        inside = np.einsum("kv,cev->kce", basis, errors)
        parts = (
            emulation.surrogate,
            spread,
            emulation.coupling,
            places,
            measurements.values.flat[places],
        )
        return cls(*parts, whitening, basis, inside, learnt)

    @property
    def num_nuisance(self) -> int:
        """The unknowns that follow the inputs: the size of the errors, and any discrepancy's."""
        return 1 + discrepancy.NUM_UNKNOWNS * (self.learnt is not None)

    def misfit(
        self, transform: OutputTransform, design: Float[Array, "m experiments p"], nuisance: Array
    ) -> Misfit:
        """`nuisance` (m, num_nuisance) holds the scores of the unknowns that follow the inputs."""
        mean, variances = self.surrogate.moments(design)
        error_size = jnp.exp(ERROR_LOG_SD * (nuisance[:, :1] - ERROR_LOG_SD))
        scales = jnp.sqrt(self.spread.factors(variances)) * error_size
        predicted = self.surrogate.outputs(transform, mean).reshape(len(mean), -1)[:, self.places]
        residuals = self.whitening(self.values - predicted)
        inside, (count, size) = residuals @ self.basis.T, self.basis.shape
        outside = jnp.sum((residuals - inside @ self.basis) ** 2, axis=1)
        mixing = scales[:, :, None] * self.coupling
        roots = jnp.einsum("kce,mcd->mkde", self.errors, mixing).reshape(len(mean), count, -1)
        level = jnp.ones(len(mean))
        if self.learnt is not None:
            white, smooth = discrepancy.sds(nuisance, self.learnt.spectrum)
            roots = jnp.concatenate([roots, self.learnt.shapes * smooth[:, None]], axis=2)
            level += self.learnt.white * white**2
        covariance = roots @ roots.swapaxes(1, 2)
        # Rounding must not leave it indefinite where the emulator's error dwarfs the noise.
        least = level + 1e-14 * jnp.trace(covariance, axis1=1, axis2=2)
        lower = jnp.linalg.cholesky(covariance + least[:, None, None] * jnp.eye(count))
        solved = jax.scipy.linalg.solve_triangular(lower, inside[..., None], lower=True)[..., 0]
        log_det = 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        log_det += (size - count) * jnp.log(level)
        return Misfit(mean, scales, jnp.sum(solved**2, axis=1), outside / level, log_det)

    def misfits(self, transform: OutputTransform, design: Array, nuisance: Array) -> Misfit:
        """Evaluate `misfit` in blocks of rows that fit in the CPU's cache."""
        count, components, experiments = self.errors.shape
        size_per_row = experiments * max(len(self.surrogate.center), count * components)
        most = max(min(CACHED_ROWS // experiments, MAX_SIZE // size_per_row), 1)
        height = 1 << most.bit_length() - 1
        rows = np.arange(len(design) + -len(design) % height).reshape(-1, height) % len(design)
        blocks = lax.map(
            lambda block: self.misfit(transform, *block), (design[rows], nuisance[rows])
        )
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(design)], blocks)

    def at(self, transform: OutputTransform, design: np.ndarray, nuisance: np.ndarray) -> Misfit:
        """Evaluate `misfits` for NumPy arrays of any length, with one compiled function."""
        with double_precision():
            arrays, results = jax.device_put(self), []
            for start in range(0, max(len(design), 1), HEIGHT):
                block = (pad_axis(a[start : start + HEIGHT], 0, HEIGHT) for a in (design, nuisance))
                results.append(jax.device_get(_misfits(arrays, transform, *block)))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(design)], *results)


_misfits = jax.jit(Likelihood.misfits, static_argnums=1)


def across_experiments(spread: Spread) -> np.ndarray:
    """Return a square root of the truncation error's correlation over the experiments.

    It is taken to be that of the last component's error.
    """
    return spread.roots[-1] / np.linalg.norm(spread.roots[-1], axis=0)


def _span(rows: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the rows' span, with at least one vector."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(rows / np.maximum(lengths, 1e-300), full_matrices=False)
    return directions[: max(np.count_nonzero(values > 1e-9 * values[0]), 1)]
