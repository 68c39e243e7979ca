"""What the sampler asks of a residual."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from bppr_jax.model.problem import Problem

# A chain's unknowns beyond its ridges and τ. A file keeps each under its name.
Latent = dict[str, Any]


class Ridges(NamedTuple):
    """A chain's ridges, as a residual that is fitted to them sees them."""

    columns: Float[Array, "n d"]  # B, not whitened, whose coefficients are N(0, τσ²)
    sizes: Int[Array, " slots"]  # the number of inputs in each; zero marks a free slot
    read: Bool[Array, "slots p"]  # the design columns that each reads
    tau: Array
    max_tau: Array


class Fitted(NamedTuple):
    """The end of a sweep, as a residual that is sampled sees it. All of it is whitened."""

    errors: Float[Array, " n"]  # what the sweep's draw leaves of y, over σ
    columns: Float[Array, "d n"]  # B
    root: Float[Array, "d d"]  # of β's posterior covariance over σ²


@dataclass(frozen=True, kw_only=True)
class Residual(ABC):
    """Given a chain's `Latent`, the residual is normal with σ² times some covariance.

    The methods from `scales` on describe one row's noise, with the `Latent` of rows integrated out.
    They take host arrays whose first axis runs over the draws.
    """

    name: ClassVar[str]
    refitted: ClassVar[bool] = False  # whether warm-up calls `refit` between chunks
    sampled: ClassVar[bool] = False  # whether `update` follows every `period` sweeps
    known_variance: ClassVar[float] = 0.0  # σ², if the kind fixes it
    scalars: ClassVar[tuple[str, ...]] = ()  # names for its first `parameters`, to be reported

    # y'y is inflated by this share, so that a noiseless response cannot drive σ into rounding.
    noise_floor: float = 1e-9

    @property
    def period(self) -> int:
        return 1

    @property
    def law(self) -> "Residual":
        """The kind that describes one row's noise."""
        return self

    def start(self, problem: Problem) -> Latent:
        """Host arrays for a chain that has not yet run."""
        return {}

    def carried(self, problem: Problem, latent: Latent, moved: Callable[..., Any]) -> Latent:
        """A start for a table that has grown, from the `Latent` of the table before.

        `moved` takes slopes along the old design columns, in the last axis, to the new ones.
        """
        return self.start(problem)

    def unfitted(self, latent: Latent) -> bool:
        """Whether it still awaits its first refit."""
        return False

    def row_order(self, design: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The order of the rows before they are shuffled."""
        return np.arange(len(design))

    def improving(self, latent: Latent) -> bool:
        """Whether its refits show that warm-up should go on."""
        return False

    def working_size(self, rows: int, inputs: int) -> int:
        """About how many numbers a lane holds for it at once."""
        return 0

    @abstractmethod
    def view(self, problem: Problem, latent: Latent, may_skip: bool) -> Problem:
        """The problem as the moves see it, with a white residual.

        Under `vmap`, `may_skip` is false: a branch would then cost more than the work it skips.
        """

    def refit(
        self, problem: Problem, latent: Latent, ridges: Ridges, key: Array
    ) -> tuple[Latent, Ridges]:
        """The `Latent` that suits these ridges, and their sizes and τ to go with it."""
        return latent, ridges

    def update(self, problem: Problem, latent: Latent, fitted: Fitted, key: Array) -> Latent:
        """A Markov step for the `Latent`. The problem is as `view` gave it."""
        return latent

    def parameters(self, problem: Problem, latent: Latent) -> Float[Array, " k"]:
        """What a draw keeps of the `Latent`."""
        return jnp.zeros(0)

    def scales(self, parameters: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The noise's scale over σ at new rows; it broadcasts to (draws, rows)."""
        return np.ones((1, 1))

    def quantiles(self, parameters: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """(draws, any), of noise with scale 1."""
        from scipy.special import ndtri

        return ndtri(probabilities)

    def variates(self, parameters: np.ndarray, rng: np.random.Generator, shape: Any) -> np.ndarray:
        """Random noise of scale 1."""
        return rng.standard_normal(shape)

    def log_density(self, parameters: np.ndarray, y: Any, f: Any, scale: Any) -> np.ndarray:
        """(draws, rows), of the working response."""
        return -(((y - f) / scale) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * scale)

    def log_blurred_density(
        self, parameters: np.ndarray, errors: Any, scale: Any, blur: Any
    ) -> Any:
        """Of the noise plus a normal error of sd `blur`."""
        return self.log_density(parameters, errors, 0.0, np.hypot(scale, blur))
