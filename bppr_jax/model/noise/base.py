"""What the sampler and the predictions ask of a kind of noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.problem import Problem

# Arrays that a file keeps under their names: a chain's `latent` unknowns beyond its ridges and τ,
# or the `parameters` that a draw keeps of those.
Named = dict[str, Any]


class Fitted(NamedTuple):
    """The end of a sweep, as a noise that is sampled sees it. All of it is whitened."""

    errors: Float[Array, " n"]  # what the sweep's draw leaves of y, over σ
    columns: Float[Array, "d n"]  # B
    root: Float[Array, "d d"]  # of β's posterior covariance over σ²
    sigma: Float[Array, ""]


class Law:
    """One row's noise: normal, unless a kind says otherwise. The first axis runs over draws."""

    scalars: ClassVar[tuple[str, ...]] = ()  # the parameters that are reported

    def scales(self, parameters: Named, design: np.ndarray) -> np.ndarray:
        """The noise's scale over σ at new rows; it broadcasts to (draws, rows)."""
        return np.ones((1, 1))

    def quantiles(self, parameters: Named, probabilities: np.ndarray) -> np.ndarray:
        """(draws, any), of noise with scale 1."""
        from scipy.special import ndtri

        return ndtri(probabilities)

    def variates(self, parameters: Named, rng: np.random.Generator, shape: Any) -> np.ndarray:
        """Random noise of scale 1."""
        return rng.standard_normal(shape)

    def log_density(self, parameters: Named, y: Any, f: Any, scale: Any) -> np.ndarray:
        """(draws, rows), of the working response."""
        return -(((y - f) / scale) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * scale)

    def log_blurred_density(self, parameters: Named, y: Any, f: Any, scale: Any, blur: Any) -> Any:
        """Of the noise plus a normal error of sd `blur`."""
        return self.log_density(parameters, y, f, np.hypot(scale, blur))


@dataclass(frozen=True, kw_only=True)
class Noise(Law):
    """Given its unknowns, the noise is normal and independent by row. Its fields are constants."""

    name: ClassVar[str]
    known_variance: ClassVar[float] = 0.0  # σ², if the kind fixes it
    shows_steps: ClassVar[bool] = True  # whether a jump in y is a sign of one in f
    rejects_rows: ClassVar[bool] = False  # whether it can discount an outlier

    def start(self, problem: Problem) -> Named:
        """Host arrays for a chain that has not yet run."""
        return {}

    def carried(self, problem: Problem, latent: Named, moved: Callable[..., Any]) -> Named:
        """A start for a table that has grown, from the unknowns of the table before.

        `moved` takes slopes along the old design columns, in the last axis, to the new ones.
        """
        return self.start(problem)

    def row_order(self, design: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The order of the rows before they are shuffled."""
        return np.arange(len(design))

    def parameters(self, problem: Problem, latent: Named) -> Named:
        """What a draw keeps of the unknowns."""
        return {}


@dataclass(frozen=True, kw_only=True)
class White(Noise):
    """Its variance is σ² over the row's weight."""

    name = "white"


@dataclass(frozen=True, kw_only=True)
class Sampled(Noise, ABC):
    """A noise with unknowns of its own."""

    @abstractmethod
    def given(self, problem: Problem, latent: Named) -> Problem:
        """The problem with the `root` or the `target` that the unknowns give it."""

    @abstractmethod
    def update(self, problem: Problem, latent: Named, fitted: Fitted, key: Array) -> Named:
        """A Markov step for the unknowns. Behind a background, only `fitted.errors` holds."""
