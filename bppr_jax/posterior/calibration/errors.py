"""The emulator's error: how far a new run lies from the mean of the surrogate.

It is on the working scale, before any transform of y is undone.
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

# The errors' covariance across experiments is averaged over so many values of the unknown inputs.
NUM_REFERENCE_POINTS = 64
# So many directions of what the components leave out keep their correlation across outputs.
MAX_MISSED = 32
# A row that is further from its held-out prediction, in sds, counts as this far.
MAX_Z = 4.0


class Spread(NamedTuple):
    """The covariance of each component's error over the experiments, averaged over the prior."""

    roots: np.ndarray  # (component, experiment, experiment): symmetric roots of its covariance
    nugget: np.ndarray  # (experiment, component): the variance of a run round f
    usual: np.ndarray  # (experiment, component): the surrogate's variance, with the nugget

    def factors(self, variances: Any) -> Any:
        """Return (m, component): by how much the covariance is scaled at each of m inputs.

        `variances` (m, experiment, component) are those of the surrogate.
        """
        return ((variances + self.nugget) / self.usual).mean(axis=1)


@dataclass(frozen=True, eq=False)
class Emulation:
    """What calibration needs of a fit, whatever was observed."""

    posterior: Posterior

    @cached_property
    def surrogate(self) -> Surrogate:
        return Surrogate.of(self.posterior)

    @cached_property
    def output_transform(self) -> OutputTransform:
        return OutputTransform.of(self.posterior)

    @cached_property
    def sizes(self) -> np.ndarray:
        """(output,): a typical variation in y's units, which the points of a curve share."""
        Y, scale = np.nan_to_num(self.posterior.Y), self.posterior.output_scale
        common = float(np.hypot.reduce(root_mean_square(Y - Y.mean(axis=0)) / scale))
        return scale * (common / np.sqrt(len(scale)) or 1.0)

    @cached_property
    def coupling(self) -> np.ndarray:
        """A square root of the covariance of the components' standardised errors.

        It comes from the training rows, each predicted from the others. That still flatters the
        fit, so it may raise a variance but never lowers one.
        """
        posterior = condensing.quick_draws(self.posterior)
        function, scales = posterior.function, posterior.noise.row_scales
        targets = posterior.transform.working(posterior.response.scores(posterior.Y))
        z = np.empty_like(targets)
        for c, sigma in enumerate(root_mean_square(function.sigma)):
            mean, sd = function.held_out(c, posterior.codes)
            variance = mean.var(axis=0) + (0.0 if sd is None else np.mean(sd**2, axis=0))
            z[:, c] = (targets[:, c] - mean.mean(axis=0)) / np.sqrt(
                variance + (sigma * scales) ** 2
            )
        z = np.clip(np.nan_to_num(z), -MAX_Z, MAX_Z)
        # As many imagined rows as components, with independent errors, keep it well conditioned.
        count = z.shape[1]
        moments = (z.T @ z + count * np.eye(count)) / (len(z) + count)
        return np.linalg.cholesky(moments) / np.sqrt(np.minimum(np.diag(moments), 1))[:, None]

    @cached_property
    def missed(self) -> tuple[np.ndarray, np.ndarray]:
        """What the components leave out: factors (direction, output), and the sd of the rest."""
        response, Y = self.posterior.response, self.posterior.Y
        sd = np.nan_to_num(response.truncation_sd)
        if not sd.any():
            return np.zeros((0, len(sd))), sd
        working = response.link(np.nan_to_num(Y)) if response.link else Y
        residuals = np.nan_to_num(
            working - response.center - response.scores(Y) @ response.loadings
        )
        # The training rows give the shapes. Their sizes are those measured on held-out rows.
        unit = response.output_scale * np.max(sd / response.output_scale)
        training_sd, sd = root_mean_square(residuals), sd / unit
        residuals = (
            residuals / np.where(training_sd > 0, training_sd, 1.0) * sd / np.sqrt(len(residuals))
        )
        _, values, directions = np.linalg.svd(residuals, full_matrices=False)
        factors, minor = np.split(values[:, None] * directions, [MAX_MISSED])
        # A new run has shapes that no training row had, the more so if they were few.
        unseen = (sd**2 + np.mean(sd**2)) * 2 / len(residuals)
        rest = np.sum(minor**2, axis=0) + unseen
        return factors * unit, np.sqrt(rest) * unit

    @cached_property
    def _spreads(self) -> dict[bytes, Spread]:
        return {}

    def spread(self, domain: Domain, measurements: Measurements) -> Spread:
        """Return the errors' covariance. The latest is cached, since studies are often repeated."""
        reference = domain.codes(domain.sample(NUM_REFERENCE_POINTS, np.random.default_rng(0)))
        codes = measurements.in_experiments(reference)
        if (key := codes.tobytes()) not in self._spreads:
            self._spreads.clear()
            self._spreads[key] = self._spread(codes)
        return self._spreads[key]

    def _spread(self, codes: np.ndarray) -> Spread:
        posterior, flat = condensing.quick_draws(self.posterior), codes.reshape(-1, codes.shape[-1])
        draws = np.hstack([block for _, block in posterior.function.working().blocks(flat)])
        draws = draws.reshape(len(draws), *codes.shape[:2], -1)
        design = posterior.inputs.design(codes)
        means, variances = self.surrogate.moments(design, np, evaluate_in_numpy)
        noise = np.mean(predict.working_sd(posterior, flat) ** 2, axis=0)
        noise = np.broadcast_to(noise, (len(flat), means.shape[-1])).reshape(means.shape).mean(0)
        # Known noise is that of the runs, while any other may be the emulator's failure to fit.
        nugget = noise * (not np.any(posterior.noise.rows.noise_sd)) + 1e-14
        spread = Spread(np.empty(0), nugget, variances.mean(axis=0) + nugget)
        errors = draws - means
        # The reference points are weighted to count equally. Otherwise the few that are least known
        # would set the correlations, and a rare extreme draw that the surrogate lacks would set
        # the size.
        sizes = ((np.mean(errors**2, axis=0) + nugget) / spread.usual).mean(axis=1)
        weights = np.exp(np.log(sizes / spread.factors(variances)).mean(axis=0)) / sizes
        errors *= np.sqrt(weights)[:, None]
        errors = np.moveaxis(errors, -1, 0).reshape(means.shape[-1], -1, len(nugget))
        covariance = errors.mT @ errors / errors.shape[1]
        covariance += (nugget * weights.mean(axis=0)).T[..., None] * np.eye(len(nugget))
        values, vectors = np.linalg.eigh(covariance)
        return spread._replace(roots=vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of y in the transformed outputs, at the observed values."""
        posterior, Y = self.posterior, np.nan_to_num(self.posterior.Y)
        near = np.clip(np.nan_to_num(values), Y.min(axis=0), Y.max(axis=0))
        if link := posterior.response.link:
            return link.slope(link(near), np.zeros(1))
        if posterior.transform.linear:
            return np.ones_like(near)
        return np.exp(-posterior.transform.log_jacobian(posterior.response.scores(near)))
