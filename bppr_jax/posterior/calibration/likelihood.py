"""The density of the observations given the unknown inputs, with every error integrated out.

The observed values are jointly normal. Part of their covariance does not depend on the inputs: the
measurement noise, a stated discrepancy and the truncation error. The residuals are whitened by that
part, which is factorised once. The emulator's error and a learnt discrepancy do depend on the
inputs, but they lie in a subspace of few dimensions, k. So each evaluation factorises only a k × k
matrix.

Besides the inputs, the sampler has nuisance parameters: the size of the emulator's error, and the
three of a learnt discrepancy. Each is held as a standard normal score.

An *experiment* is one setting of the known inputs at which outputs were measured; the unknown
inputs are the same in all. The emulator predicts a few principal *components* of the outputs, on a
*working* scale where any transform of y has not been undone, and the *truncation error* is what
they leave out. The *surrogate* gives their mean and variance at rows of the *design*, the matrix of
standardised inputs and dummies.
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
from bppr_jax.posterior.calibration.errors import Emulation, ErrorCovariance
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.calibration.surrogate import OutputTransform, Surrogate
from bppr_jax.run.host.settings import double_precision

# The emulator's errors have longer tails than its draws. So their size is multiplied by an unknown
# lognormal factor, whose mean square is 1 and whose log has this sd.
ERROR_LOG_SD = 0.4
# Every value gets an error of at least this share of the outputs' sd, so that none is exact.
RESOLUTION = 1e-6
# The largest rank of the truncation error's covariance, over all the experiments together.
MAX_TRUNCATION_RANK = 512
# A block has at most this many design rows, which fit in a CPU's cache, and its largest array has
# at most this many elements.
MAX_BLOCK_ROWS, MAX_BLOCK_ELEMENTS = 128, 2**22
# NumPy arrays are padded to batches of this many rows, so that one compiled function serves all.
HOST_BATCH_SIZE = 256


class Whitening(NamedTuple):
    """A map that makes errors of covariance diag(sd²) + F'F independent and standard normal."""

    sd: Float[Any, " values"]
    directions: Float[Any, "rank values"]
    shrinkage: Float[Any, " rank"]

    @classmethod
    def of(cls, sd: np.ndarray, factors: np.ndarray) -> "Whitening":
        """Factorise the covariance, given the factors F (rank, values) of its low-rank part."""
        _, singular_values, directions = np.linalg.svd(factors / sd, full_matrices=False)
        return cls(sd, directions, 1 - 1 / np.hypot(1, singular_values))

    def __call__(self, rows: Any) -> Any:
        """Whiten errors of shape (..., values)."""
        rows = rows / self.sd
        return rows - (rows @ self.directions.T * self.shrinkage) @ self.directions


class LearntDiscrepancy(NamedTuple):
    """A discrepancy of unknown size, after whitening, when its sd is that of the outputs."""

    smooth_basis: Float[Any, "k functions"]  # the smooth part's basis functions, in the subspace
    spectrum: Float[Any, " functions"]  # their eigenvalues
    white_variance: Float[Any, ""]  # of the white part, averaged over the observed values


class Misfit(NamedTuple):
    """How the observations compare with the emulator at m values of the unknowns.

    The last three fields sum to minus twice the log likelihood, up to a constant.
    """

    mean: Float[Any, "m experiments components"]  # of the working response
    scales: Float[Any, "m components"]  # the sd of the emulator's error, over its average sd
    inside_squares: Float[Any, " m"]  # the squared Mahalanobis distance within the subspace
    outside_squares: Float[Any, " m"]  # the same for the rest of the residuals
    log_det: Float[Any, " m"]  # of the whitened residuals' covariance


class Likelihood(NamedTuple):
    """The arrays from which the likelihood is computed. Its methods can be traced by JAX."""

    surrogate: Surrogate
    error_covariance: ErrorCovariance
    component_cholesky: Float[Any, "components components"]  # of their errors' covariance
    positions: Int[Any, " values"]  # of the observed values in the flattened (experiment, output)
    values: Float[Any, " values"]
    whitening: Whitening
    basis: Float[Any, "k values"]  # orthonormal rows that span the subspace
    error_factors: Float[Any, "k components experiments"]  # the emulator's error in that basis
    learnt_discrepancy: LearntDiscrepancy | None

    @classmethod
    def of(
        cls,
        emulation: Emulation,
        domain: Domain,
        measurements: Measurements,
        truncation_factor: float = 1.0,
    ) -> "Likelihood":
        """Prepare the likelihood. `truncation_factor` multiplies the sd of the truncation error."""
        error_covariance = emulation.error_covariance(domain, measurements)
        experiment, output = np.nonzero(measurements.observed)
        num_values, output_sds = len(output), emulation.output_sds[output]
        # The emulator's errors are on the working scale. These slopes take them to y's units.
        slopes = emulation.slopes(measurements.values)[experiment, output]

        factors, independent_sd = emulation.truncation_error
        rank = max(MAX_TRUNCATION_RANK // len(measurements.values), 1)
        factors = factors[:rank, output] * slopes * truncation_factor
        factors = truncation_correlation_root(error_covariance)[:, None, experiment] * factors
        independent_sd = truncation_factor * independent_sd[output] * slopes
        sd = np.hypot(measurements.stated_sd[experiment, output], independent_sd)
        sd = np.hypot(sd, RESOLUTION * output_sds)
        whitening = Whitening.of(sd, factors.reshape(-1, num_values))

        loadings = emulation.surrogate.loadings[:, None, output] * slopes
        error_factors = whitening(loadings * error_covariance.square_roots[..., experiment])
        error_directions = error_factors.reshape(-1, num_values)
        if measurements.discrepancy is None:
            smooth = discrepancy.SmoothBasis.of(emulation.posterior, measurements)
            functions = whitening(smooth.values[:, experiment, output] * output_sds)
            basis = _orthonormal_basis(np.vstack([error_directions, functions]))
            white_variance = np.mean((output_sds / whitening.sd) ** 2)
            learnt = LearntDiscrepancy(basis @ functions.T, smooth.spectrum, white_variance)
        else:
            basis, learnt = _orthonormal_basis(error_directions), None

        positions = np.flatnonzero(measurements.observed)
        return cls(
            surrogate=emulation.surrogate,
            error_covariance=error_covariance,
            component_cholesky=emulation.component_cholesky,
            positions=positions,
            values=measurements.values.flat[positions],
            whitening=whitening,
            basis=basis,
            error_factors=np.einsum("kv,cev->kce", basis, error_factors),
            learnt_discrepancy=learnt,
        )

    @property
    def num_nuisance(self) -> int:
        """The number of nuisance parameters, which follow the inputs among the unknowns."""
        return 1 if self.learnt_discrepancy is None else 1 + discrepancy.NUM_UNKNOWNS

    def misfit(
        self,
        transform: OutputTransform,
        design: Float[Array, "m experiments p"],
        nuisance: Float[Array, "m nuisance"],
    ) -> Misfit:
        """Compare the observations with the emulator at m values of the unknowns."""
        num_points, (rank, num_values) = len(design), self.basis.shape
        mean, variances = self.surrogate.moments(design)
        predicted = self.surrogate.outputs(transform, mean).reshape(num_points, -1)
        residuals = self.whitening(self.values - predicted[:, self.positions])
        inside = residuals @ self.basis.T
        outside_squares = jnp.sum((residuals - inside @ self.basis) ** 2, axis=1)

        # Within the subspace, the covariance is factors @ factors' + white_variance * I.
        error_size = jnp.exp(ERROR_LOG_SD * (nuisance[:, :1] - ERROR_LOG_SD))
        scales = jnp.sqrt(self.error_covariance.variance_ratios(variances)) * error_size
        mixing = scales[:, :, None] * self.component_cholesky
        factors = jnp.einsum("kce,mcd->mkde", self.error_factors, mixing)
        factors = factors.reshape(num_points, rank, -1)
        white_variance = jnp.ones(num_points)
        if (learnt := self.learnt_discrepancy) is not None:
            white_sd, smooth_sds = discrepancy.sds(nuisance, learnt.spectrum)
            factors = jnp.concatenate([factors, learnt.smooth_basis * smooth_sds[:, None]], axis=2)
            white_variance += learnt.white_variance * white_sd**2
        covariance = factors @ factors.swapaxes(1, 2)
        # Add jitter in proportion to the trace. Where the emulator's error dwarfs the noise,
        # rounding could otherwise leave the matrix indefinite.
        diagonal = white_variance + 1e-14 * jnp.trace(covariance, axis1=1, axis2=2)
        cholesky = jnp.linalg.cholesky(covariance + diagonal[:, None, None] * jnp.eye(rank))

        solved = jax.scipy.linalg.solve_triangular(cholesky, inside[..., None], lower=True)[..., 0]
        log_det = 2 * jnp.log(jnp.diagonal(cholesky, axis1=1, axis2=2)).sum(axis=1)
        log_det += (num_values - rank) * jnp.log(white_variance)
        inside_squares = jnp.sum(solved**2, axis=1)
        return Misfit(mean, scales, inside_squares, outside_squares / white_variance, log_det)

    def misfit_in_blocks(
        self, transform: OutputTransform, design: Array, nuisance: Array
    ) -> Misfit:
        """Evaluate `misfit` in blocks of points that fit in the CPU's cache."""
        rank, num_components, num_experiments = self.error_factors.shape
        num_points, num_outputs = len(design), len(self.surrogate.center)
        elements_per_point = num_experiments * max(num_outputs, rank * num_components)
        limit = min(MAX_BLOCK_ROWS // num_experiments, MAX_BLOCK_ELEMENTS // elements_per_point)
        block_size = 2 ** (max(limit, 1).bit_length() - 1)  # rounded down to a power of two
        # The last block is filled by repeating the first points.
        padding = -num_points % block_size
        rows = np.arange(num_points + padding).reshape(-1, block_size) % num_points
        blocks = lax.map(
            lambda block: self.misfit(transform, *block), (design[rows], nuisance[rows])
        )
        return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:num_points], blocks)

    def misfit_on_host(
        self, transform: OutputTransform, design: np.ndarray, nuisance: np.ndarray
    ) -> Misfit:
        """Evaluate `misfit` for NumPy arrays of any length, with one compiled function."""
        with double_precision():
            on_device, results = jax.device_put(self), []
            for start in range(0, max(len(design), 1), HOST_BATCH_SIZE):
                rows = slice(start, start + HOST_BATCH_SIZE)
                batch = (pad_axis(array[rows], 0, HOST_BATCH_SIZE) for array in (design, nuisance))
                results.append(jax.device_get(_compiled_misfit(on_device, transform, *batch)))
        return jax.tree.map(lambda *batches: np.concatenate(batches)[: len(design)], *results)


_compiled_misfit = jax.jit(Likelihood.misfit_in_blocks, static_argnums=1)


def truncation_correlation_root(error_covariance: ErrorCovariance) -> np.ndarray:
    """Return a square root of the truncation error's correlation over the experiments.

    It is taken to be that of the last component's error.
    """
    square_root = error_covariance.square_roots[-1]
    return square_root / np.linalg.norm(square_root, axis=0)


def _orthonormal_basis(rows: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the rows' span, with at least one vector."""
    unit_rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, singular_values, directions = np.linalg.svd(unit_rows, full_matrices=False)
    rank = np.count_nonzero(singular_values > 1e-9 * singular_values[0])
    return directions[: max(rank, 1)]
