"""What the sampler, the predictions and saved files need from a kind of noise.

Every noise is normal and independent between rows once its unknowns are given. Those unknowns
either change the rows' weights, as under Student's t, or replace the response by a latent one.

The working response, or target, is y on the scale that the model fits. The terms of f are its ridge
functions and boxes, with basis matrix B and coefficients β. A `Problem` holds the data and the
prior. To whiten is to multiply by the matrix that makes the errors independent with variance σ²,
and a sweep is a run of updates of the terms that ends in a draw of β and σ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Identity, Response

# Arrays under the names that a saved file gives them: either a chain's `unknowns` beyond its terms
# and their prior variance τ, or the `parameters` that a posterior draw keeps of those.
NamedArrays = dict[str, Any]
# Takes slopes along the old design columns, in the last axis, to the columns after rows are added.
ColumnTransfer = Callable[..., np.ndarray]


class StoredArray(NamedTuple):
    """How a saved file labels one of a noise's arrays."""

    dimensions: str  # separated by spaces
    description: str


class RowGuesses(NamedTuple):
    """First guesses about each padded row, from which a noise may start its unknowns."""

    weights: np.ndarray  # 1 for an ordinary row, and less for a suspected outlier
    exceedance: np.ndarray  # a censored row's latent response less its limit, and otherwise 0


class CurrentFit(NamedTuple):
    """The terms of f at the end of a sweep, which an update of the noise is conditioned on."""

    residuals: Float[Array, " n"]  # y less the sweep's draw of the terms, whitened, over σ
    columns: Float[Array, "d n"]  # B', whitened
    sqrt_covariance: Float[Array, "d d"]  # R, where σ²RR' is the posterior covariance of β
    sigma: Float[Array, ""]


class NoiseDistribution:
    """The distribution of one row's noise, which is normal unless a subclass says otherwise.

    The first axis of each of the `parameters` runs over posterior draws.
    """

    scalars: ClassVar[tuple[str, ...]] = ()  # the parameters that a summary reports

    def scales(self, parameters: NamedArrays, design: Any, xp: Any = np) -> Any:
        """Return the noise's scale over σ at these inputs. It broadcasts to (draws, rows).

        It may use only the array namespace `xp` on the design, since exported models run it too.
        """
        return np.ones((1, 1))

    def quantiles(self, parameters: NamedArrays, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles of noise of scale 1. They broadcast to (draws, probabilities)."""
        from scipy.special import ndtri

        return ndtri(probabilities)

    def variates(self, parameters: NamedArrays, rng: np.random.Generator, shape: Any) -> np.ndarray:
        """Return random noise of scale 1, of shape (draws, rows, components)."""
        return rng.standard_normal(shape)

    def log_density(self, parameters: NamedArrays, y: Any, f: Any, scale: Any) -> np.ndarray:
        """Return the log density of the working response y given f, of shape (draws, rows)."""
        return -(((y - f) / scale) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * scale)

    def log_marginal_density(
        self, parameters: NamedArrays, y: Any, f: Any, scale: Any, f_sd: Any
    ) -> np.ndarray:
        """Return `log_density` with f integrated out, where f is normal with the sd `f_sd`."""
        return self.log_density(parameters, y, f, np.hypot(scale, f_sd))


@dataclass(frozen=True, kw_only=True)
class Noise(NoiseDistribution):
    """A kind of noise. Its fields are constants that a file keeps.

    The methods here suit a noise without unknowns. One that has some lists them in
    `stored_unknowns`, and overrides `initial_unknowns`, `condition` and `update`.
    """

    name: ClassVar[str]  # in saved files
    likelihood: ClassVar[str | None] = None  # the value of that option which chooses it, if any
    response: ClassVar[Response] = Identity()  # relates the working response to the observed one
    stored_unknowns: ClassVar[Mapping[str, StoredArray]] = {}
    stored_parameters: ClassVar[Mapping[str, StoredArray]] = {}  # see `draw_parameters`

    known_variance: ClassVar[float] = 0.0  # σ², if the model fixes it
    discounts_outliers: ClassVar[bool] = False  # if so, `RowGuesses.weights` marks suspects
    has_latent_response: ClassVar[bool] = False  # if so, its unknowns change the target
    # If so, y shows only the sign of f plus noise. Then the noise is never small, every row has a
    # latent response, and a jump in y is no sign of a jump in f.
    is_binary: ClassVar[bool] = False

    @property
    def has_unknowns(self) -> bool:
        """Return whether the sampler has anything of the noise's to update."""
        return bool(self.stored_unknowns)

    def for_gp(self) -> "Noise":
        """Return the noise with the constants to use beside a GP, where updates are rarer."""
        return self

    def row_order(self, design: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the order in which the rows are put before they are shuffled."""
        return np.arange(len(design))

    def initial_unknowns(self, problem: Problem, guesses: RowGuesses) -> NamedArrays:
        """Return the unknowns of a chain that has not yet run, as NumPy arrays."""
        return {}

    def transferred_unknowns(self, old: NamedArrays, transfer: ColumnTransfer) -> NamedArrays:
        """Return those of a chain's unknowns that it keeps when rows are added."""
        return {}

    def condition(self, problem: Problem, unknowns: NamedArrays) -> Problem:
        """Return the problem with the `sqrt_weights` or the `target` that the unknowns imply."""
        return problem

    def update(
        self, problem: Problem, unknowns: NamedArrays, fit: CurrentFit, key: Array
    ) -> NamedArrays:
        """Take a Markov step that leaves the unknowns' conditional posterior invariant.

        `problem` is the result of `condition`, whitened.
        """
        return {}

    def update_beside_gp(
        self,
        problem: Problem,
        unknowns: NamedArrays,
        fit: CurrentFit,
        gp: GaussianProcess,
        kernel: Kernel,
        key: Array,
    ) -> NamedArrays:
        """Take that step where the residuals include a GP, by first drawing the noise apart.

        This suits an `update` that reads nothing of the fit but its residuals.
        """
        noise_key, update_key = jax.random.split(key)
        noise = gp.draw_noise(problem, kernel, fit.residuals, noise_key)
        return self.update(problem, unknowns, fit._replace(residuals=noise), update_key)

    def draw_parameters(self, problem: Problem, unknowns: NamedArrays) -> NamedArrays:
        """Return the `parameters` of the noise's distribution, which each posterior draw keeps."""
        return {}

    def rows_for_gp(self, problem: Problem) -> NamedArrays:
        """Return what `condition` changed in the rows. A draw keeps it, to condition the GP on."""
        if self.has_latent_response:
            return {"row_targets": problem.data.target}
        if self.has_unknowns:
            return {"row_roots": problem.data.sqrt_weights}
        return {}


@dataclass(frozen=True, kw_only=True)
class White(Noise):
    """Normal noise whose variance is σ² over the row's weight."""

    name = "white"
    likelihood = "gaussian"
