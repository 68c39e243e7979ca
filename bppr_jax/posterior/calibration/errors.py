"""The emulator's error: how far a new run of the simulator lies from the surrogate's mean.

It is on the working scale, before any transform of y is undone. It has two parts: the error in
each component's score, and the truncation error, which is what the components leave out.

The *surrogate* is a cheap approximation of f's posterior mean and variance. y is fitted as
*components* (y itself, or the principal components of several outputs), whose standardised values
are *scores*. *Codes* are rows of inputs, with numbers as they are and categories as level indices.
An *experiment* is one setting of the known inputs at which outputs were measured; the unknown
inputs are the same in all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.scaling import root_mean_square
from bppr_jax.posterior import condensing, predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.calibration.surrogate import OutputTransform, Surrogate
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.evaluation import evaluate_in_numpy

# The errors' covariance across experiments is averaged over this many values of the unknown inputs.
NUM_REFERENCE_POINTS = 64
# The truncation error keeps its correlation across outputs along this many directions.
MAX_TRUNCATION_FACTORS = 32
# Standardised leave-one-out errors are clipped to this, so that no single row sets a variance.
MAX_Z = 4.0


class ErrorCovariance(NamedTuple):
    """The covariance of each component's error over the experiments, averaged over the prior."""

    square_roots: np.ndarray  # (component, experiment, experiment): symmetric, of the covariances
    nugget: np.ndarray  # (experiment, component): the variance of a run round f
    average_variance: np.ndarray  # (experiment, component): the surrogate's, plus the nugget

    def variance_ratios(self, variances: Any) -> Any:
        """Return (m, component): the factor on the covariance at each of m values of the inputs.

        `variances` (m, experiment, component) are those of the surrogate.
        """
        return ((variances + self.nugget) / self.average_variance).mean(axis=1)


@dataclass(frozen=True, eq=False)
class Emulation:
    """The parts of a fit that calibration needs, whatever was observed. Each is computed once."""

    posterior: Posterior

    @cached_property
    def surrogate(self) -> Surrogate:
        """The cheap approximation of f's posterior that the sampler evaluates."""
        return Surrogate.of(self.posterior)

    @cached_property
    def output_transform(self) -> OutputTransform:
        """The map from the working scale to y's units."""
        return OutputTransform.of(self.posterior)

    @cached_property
    def output_sds(self) -> np.ndarray:
        """The typical sd of each output over the runs, in y's units.

        Outputs that were not scaled separately, such as the points of a curve, share one value.
        """
        Y, scale = np.nan_to_num(self.posterior.Y), self.posterior.output_scale
        scaled_sds = root_mean_square(Y - Y.mean(axis=0)) / scale
        pooled_sd = float(np.hypot.reduce(scaled_sds)) / np.sqrt(len(scale))
        return scale * (pooled_sd or 1.0)

    @cached_property
    def component_cholesky(self) -> np.ndarray:
        """The Cholesky factor of the covariance between the components' standardised errors.

        It is estimated from leave-one-out predictions of the training rows. Those still flatter the
        fit, so a variance below 1 is raised to 1.
        """
        posterior = condensing.quick_draws(self.posterior)
        function, row_scales = posterior.function, posterior.noise.row_scales
        targets = posterior.transform.working(posterior.response.scores(posterior.Y))
        z = np.empty_like(targets)
        for component, sigma in enumerate(root_mean_square(function.sigma)):
            means, sds = function.held_out(component, posterior.codes)
            f_variance = means.var(axis=0) + (0.0 if sds is None else np.mean(sds**2, axis=0))
            predictive_sd = np.sqrt(f_variance + (sigma * row_scales) ** 2)
            z[:, component] = (targets[:, component] - means.mean(axis=0)) / predictive_sd
        z = np.clip(np.nan_to_num(z), -MAX_Z, MAX_Z)
        # Shrink towards the identity, with the weight of one row for each component, so that the
        # matrix is well conditioned.
        num_rows, num_components = z.shape
        prior_scatter = num_components * np.eye(num_components)
        covariance = (z.T @ z + prior_scatter) / (num_rows + num_components)
        shortfall = np.sqrt(np.minimum(np.diag(covariance), 1))
        return np.linalg.cholesky(covariance) / shortfall[:, None]

    @cached_property
    def truncation_error(self) -> tuple[np.ndarray, np.ndarray]:
        """The truncation error's covariance F'F + diag(sd²), as F (factor, output) and sd."""
        response, Y = self.posterior.response, self.posterior.Y
        held_out_sd = np.nan_to_num(response.truncation_sd)
        if not held_out_sd.any():
            return np.zeros((0, len(held_out_sd))), held_out_sd
        working = response.link(np.nan_to_num(Y)) if response.link else Y
        reconstructed = response.scores(Y) @ response.loadings
        residuals = np.nan_to_num(working - response.center - reconstructed)
        # The training residuals give the correlations. They are too small, so they are rescaled to
        # the sds that were measured on held-out rows.
        unit = response.output_scale * np.max(held_out_sd / response.output_scale)
        training_sd, sd, num_rows = root_mean_square(residuals), held_out_sd / unit, len(Y)
        standardised = residuals / np.where(training_sd > 0, training_sd, 1.0)
        rescaled = standardised * sd / np.sqrt(num_rows)
        _, singular_values, directions = np.linalg.svd(rescaled, full_matrices=False)
        all_factors = singular_values[:, None] * directions
        factors, minor_factors = np.split(all_factors, [MAX_TRUNCATION_FACTORS])
        # A new run varies along directions that no training row did, the more so if they were few.
        novel_variance = (sd**2 + np.mean(sd**2)) * 2 / num_rows
        independent_variance = np.sum(minor_factors**2, axis=0) + novel_variance
        return factors * unit, np.sqrt(independent_variance) * unit

    @cached_property
    def _covariance_cache(self) -> dict[bytes, ErrorCovariance]:
        """The latest error covariance, under the bytes of the codes that it was estimated at."""
        return {}

    def error_covariance(self, domain: Domain, measurements: Measurements) -> ErrorCovariance:
        """Return the errors' covariance. The latest is cached, since studies are often repeated."""
        reference = domain.codes(domain.sample(NUM_REFERENCE_POINTS, np.random.default_rng(0)))
        codes = measurements.in_experiments(reference)
        if (key := codes.tobytes()) not in self._covariance_cache:
            self._covariance_cache.clear()
            self._covariance_cache[key] = self._estimate_covariance(codes)
        return self._covariance_cache[key]

    def _estimate_covariance(self, codes: np.ndarray) -> ErrorCovariance:
        """Estimate the errors' covariance from draws of f at codes (point, experiment, input)."""
        posterior = condensing.quick_draws(self.posterior)
        num_points, num_experiments, num_inputs = codes.shape
        rows = codes.reshape(-1, num_inputs)
        draws = np.hstack([block for _, block in posterior.function.working().blocks(rows)])
        draws = draws.reshape(len(draws), num_points, num_experiments, -1)
        num_components = draws.shape[-1]
        design = posterior.inputs.design(codes)
        means, variances = self.surrogate.moments(design, np, evaluate_in_numpy)

        noise_variance = np.mean(predict.working_sd(posterior, rows) ** 2, axis=0)
        noise_variance = np.broadcast_to(noise_variance, (len(rows), num_components))
        nugget = noise_variance.reshape(means.shape).mean(axis=0)
        # Estimated noise may be the emulator's failure to fit. Known noise belongs to the runs.
        if np.any(posterior.noise.rows.noise_sd):
            nugget = np.zeros_like(nugget)
        nugget = nugget + 1e-14
        average = ErrorCovariance(np.empty(0), nugget, variances.mean(axis=0) + nugget)

        # The reference points are weighted to count equally. Otherwise the few that are least known
        # would set the correlations, and a rare extreme draw that the surrogate lacks would set
        # the size.
        errors = draws - means
        observed_ratios = average.variance_ratios(np.mean(errors**2, axis=0))
        log_excess = np.log(observed_ratios / average.variance_ratios(variances))
        weights = np.exp(log_excess.mean(axis=0)) / observed_ratios  # (point, component)
        errors *= np.sqrt(weights)[:, None]
        errors = np.moveaxis(errors, -1, 0).reshape(num_components, -1, num_experiments)
        covariance = errors.mT @ errors / errors.shape[1]
        covariance += (nugget * weights.mean(axis=0)).T[..., None] * np.eye(num_experiments)

        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        scaled_vectors = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
        return average._replace(square_roots=scaled_vectors @ eigenvectors.mT)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of y with respect to its transformed value, at these values."""
        posterior, Y = self.posterior, np.nan_to_num(self.posterior.Y)
        clipped = np.clip(np.nan_to_num(values), Y.min(axis=0), Y.max(axis=0))
        if link := posterior.response.link:
            return link.slope(link(clipped), np.zeros(1))
        if posterior.transform.linear:
            return np.ones_like(clipped)
        return np.exp(-posterior.transform.log_jacobian(posterior.response.scores(clipped)))
