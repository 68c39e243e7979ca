"""The density of the observations given the unknown inputs, with every error integrated out.

The errors that do not depend on the inputs are whitened away once. The emulator's error and a
learnt discrepancy do depend on them, but lie in a small subspace, where they are factorised anew.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import discrepancy
from bppr_jax.posterior.calibration.errors import Emulation, Spread
from bppr_jax.posterior.calibration.observations import Seen
from bppr_jax.posterior.calibration.sketch import Form, Sketch

# The emulator's errors have longer tails than its draws. So their size has a log-normal factor,
# whose log has this sd, and which is one more unknown.
DOUBT = 0.4
# No value is matched more closely than this share of the outputs' variation.
RESOLUTION = 1e-6
# The most factors of what the components leave out, over all the experiments.
MAX_FACTORS = 512
# So many rows of a design stay in a CPU's cache, and so many numbers are the most in an array.
CACHED_ROWS, MAX_SIZE = 128, 2**22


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


class Likelihood(NamedTuple):
    sketch: Sketch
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
        cls, emulation: Emulation, domain: Domain, seen: Seen, slack: float = 1.0
    ) -> "Likelihood":
        """`slack` multiplies what the components leave out."""
        spread, places = emulation.spread(domain, seen), np.flatnonzero(seen.observed)
        slopes, (factors, rest) = emulation.slopes(seen.values), emulation.missed
        experiment, output = np.nonzero(seen.observed)
        slopes, sizes = slopes[experiment, output], emulation.sizes[output]
        factors = factors[: max(MAX_FACTORS // len(seen.values), 1), output] * slopes * slack
        missed = across_experiments(spread)[:, None, experiment] * factors
        sd = np.hypot(seen.stated_sd[experiment, output], slack * rest[output] * slopes)
        whitening = Whitening.of(np.hypot(sd, RESOLUTION * sizes), missed.reshape(-1, len(sd)))
        loadings = emulation.sketch.loadings[:, None, output] * slopes
        errors = spanning = whitening(loadings * spread.roots[..., experiment])
        spanning = spanning.reshape(-1, len(sd))
        if seen.discrepancy is None:
            found = discrepancy.Shapes.of(emulation.posterior, seen)
            shapes = whitening(found.values[:, experiment, output] * sizes)
            spanning = np.vstack([spanning, shapes])
        basis, learnt = _span(spanning), None
        if seen.discrepancy is None:
            learnt = Learnt(basis @ shapes.T, found.spectrum, np.mean((sizes / whitening.sd) ** 2))
        inside = np.einsum("kv,cev->kce", basis, errors)
        parts = emulation.sketch, spread, emulation.coupling, places, seen.values.flat[places]
        return cls(*parts, whitening, basis, inside, learnt)

    @property
    def num_further(self) -> int:
        """The unknowns that follow the inputs: the size of the errors, and any discrepancy's."""
        return 1 + discrepancy.NUM_UNKNOWNS * (self.learnt is not None)

    def moments(self, form: Form, design: Float[Array, "m experiments p"]) -> tuple[Array, Array]:
        """The working response (m, experiment, component), and its errors over their usual size."""
        draws = self.sketch.working(form, design.reshape(-1, design.shape[-1]))
        draws = draws.reshape(len(draws), *design.shape[:2], -1)
        variance = draws.var(axis=0).mean(axis=1) + self.spread.nugget
        return draws.mean(axis=0), jnp.sqrt(variance / self.spread.usual)

    def misfit(
        self, form: Form, design: Array, factor: Any, z: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The sums of squares within the subspace and outside it, and the log determinant.

        `factor` multiplies the emulator's error, and `z` ends in a learnt discrepancy's unknowns.
        """
        mean, scales = self.moments(form, design)
        predicted = self.sketch.outputs(form, mean).reshape(len(mean), -1)[:, self.places]
        left = self.whitening(self.values - predicted)
        inside, (count, size) = left @ self.basis.T, self.basis.shape
        outside = jnp.sum((left - inside @ self.basis) ** 2, axis=1)
        mixing = (scales * factor)[:, :, None] * self.coupling
        roots = jnp.einsum("kce,mcd->mkde", self.errors, mixing).reshape(len(mean), count, -1)
        level = jnp.ones(len(mean))
        if self.learnt is not None:
            white, smooth = discrepancy.sds(z, self.learnt.spectrum)
            roots = jnp.concatenate([roots, self.learnt.shapes * smooth[:, None]], axis=2)
            level += self.learnt.white * white**2
        covariance = roots @ roots.swapaxes(1, 2)
        # Rounding must not leave it indefinite where the emulator's error dwarfs the noise.
        least = level + 1e-14 * jnp.trace(covariance, axis1=1, axis2=2)
        lower = jnp.linalg.cholesky(covariance + least[:, None, None] * jnp.eye(count))
        solved = jax.scipy.linalg.solve_triangular(lower, inside[..., None], lower=True)[..., 0]
        log_det = 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return (
            jnp.sum(solved**2, axis=1),
            outside / level,
            log_det + (size - count) * jnp.log(level),
        )

    def in_blocks(self, function: Callable[[Array], Any], rows: Array) -> Any:
        """A function of rows that stand for values of the unknown inputs, a few at a time."""
        count, components, experiments = self.errors.shape
        each = experiments * max(len(self.sketch.center), count * components)
        most = max(min(CACHED_ROWS // experiments, MAX_SIZE // each), 1)
        height = 1 << most.bit_length() - 1
        padded = rows[np.arange(len(rows) + -len(rows) % height) % len(rows)]
        found = lax.map(function, padded.reshape(-1, height, *rows.shape[1:]))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(rows)], found)


def across_experiments(spread: Spread) -> np.ndarray:
    """A root of the correlation of what the components leave out, taken to be the last one's."""
    return spread.roots[-1] / np.linalg.norm(spread.roots[-1], axis=0)


def _span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows, and at least one."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(rows / np.maximum(lengths, 1e-300), full_matrices=False)
    return directions[: max(np.count_nonzero(values > 1e-9 * values[0]), 1)]
