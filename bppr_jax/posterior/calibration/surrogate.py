"""The mean and the variance of f as arrays, which a compiled sampler can evaluate cheaply.

y is fitted as *components* (y itself, or the principal components of several outputs), each on a
*working scale* where its noise is additive. A component's posterior there is a *mixture* of
normals, whose *members* are weighted MCMC draws. The *design* is the matrix of standardised inputs
and dummies.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.data.links import Link
from bppr_jax.model.draw import pad_axis
from bppr_jax.model.padding import round_up
from bppr_jax.model.responses import Response
from bppr_jax.posterior import condensing
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.evaluation import pad_functions, pad_terms
from bppr_jax.posterior.function.expansions import (
    ConditionalGP,
    Evaluate,
    Functions,
    member_moments,
)
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.mixture import Mixture
from bppr_jax.posterior.function.terms import term_functions

# The GP's exact variance costs n² at each point. On more training rows than these it is cheaper to
# take the variance of NUM_PATHS sample paths, which share at most NUM_KERNELS kernels.
MAX_EXACT_ROWS = 128
NUM_PATHS, PATH_KERNELS = 32, 4
# The exact formulas take so many kernels. With two, intervals held the truth too seldom.
EXACT_KERNELS = 5


@dataclass(frozen=True)
class OutputTransform:
    """The transforms and limits between the working scale and y. It is static under `jit`."""

    transform: Response
    link: Link | None
    limits: tuple[Any, ...]

    @classmethod
    def of(cls, posterior: Posterior) -> "OutputTransform":
        """Collect them from a fit."""
        response = posterior.response
        return cls(posterior.transform, response.link, tuple(response.limits or ()))


class MixtureArrays(NamedTuple):
    """A mixture as plain arrays, padded so that fits of similar size share a compiled function."""

    weights: Float[Any, " members"]
    functions: tuple[Functions, ...]
    conditional_gp: ConditionalGP | None

    @classmethod
    def of(cls, mixture: Mixture) -> "MixtureArrays":
        """Pad a mixture's members and terms. The added members have no weight."""
        count = round_up(len(mixture.weights), 16, steps=2)
        terms = term_functions(mixture.function.ridges[0], mixture.function.width)
        gp = mixture.conditional_gp and pad_functions(mixture.conditional_gp, count)
        return cls(pad_axis(mixture.weights, 0, count), (_padded(terms, count),), gp)

    @classmethod
    def of_draws(cls, draws: FittedFunction) -> "MixtureArrays":
        """Give equal weights to the draws of one component, whose GP is in their sample paths."""
        functions = tuple(_padded(group, len(group.intercepts)) for group in draws.functions[0])
        return cls(np.full(len(draws.index), 1 / len(draws.index)), functions, None)

    def moments(self, design: Any, xp: Any, evaluate: Evaluate) -> tuple[Any, Any]:
        """Return the mixture's mean and variance at each row."""
        means, variances = member_moments(self.functions, self.conditional_gp, design, xp, evaluate)
        mean = self.weights @ means
        return mean, self.weights @ ((means - mean) ** 2 + variances)


class Surrogate(NamedTuple):
    """The arrays that stand for the emulator under `jax.jit`."""

    components: tuple[MixtureArrays, ...]
    loadings: Float[Any, "components outputs"]
    center: Float[Any, " outputs"]

    @classmethod
    def of(cls, posterior: Posterior) -> "Surrogate":
        """Use mixtures of a few kernels or, where those are too costly, a few draws."""
        response = posterior.response
        positions = range(len(response.loadings))
        if condensing.is_condensed(posterior) and len(posterior.codes) <= MAX_EXACT_ROWS:
            mixtures = (condensing.coarse_mixture(posterior, c, EXACT_KERNELS) for c in positions)
            components = tuple(map(MixtureArrays.of, mixtures))
        else:
            draws = condensing.resampled(posterior, NUM_PATHS, PATH_KERNELS).function
            components = tuple(MixtureArrays.of_draws(draws.component(c)) for c in positions)
        return cls(components, response.loadings, np.nan_to_num(response.center))

    def moments(self, design: Any, xp: Any = jnp, evaluate: Evaluate | None = None) -> Any:
        """Return the working response's mean and variance, each (..., component).

        `design` is (..., p). By default it is evaluated in JAX.
        """
        rows = design.reshape(np.prod(design.shape[:-1]), design.shape[-1])
        moments = [mixture.moments(rows, xp, evaluate or _in_jax) for mixture in self.components]
        return [
            xp.stack(by_component, axis=-1).reshape(*design.shape[:-1], -1)
            for by_component in zip(*moments, strict=True)
        ]

    def outputs(
        self, transform: OutputTransform, working: Any, truncation_error: Any = 0.0, xp: Any = jnp
    ) -> Any:
        """Turn working values (..., component) into outputs (..., output) in y's units."""
        values = (
            transform.transform.observed(working, xp) @ self.loadings
            + self.center
            + truncation_error
        )
        values = transform.link.inverse(values, xp) if transform.link else values
        return xp.clip(values, *transform.limits) if transform.limits else values


def _padded(functions: Functions, count: int) -> Functions:
    """Pad the functions to `count`, and their terms to one of a few sizes."""
    expansions = tuple(pad_functions(pad_terms(part), count) for part in functions.expansions)
    return Functions(pad_axis(functions.intercepts, 0, count), expansions)


def _in_jax(part: Any, design: Array) -> Array:
    """Evaluate one part of a mixture's members with `jax.numpy`."""
    return part(design, jnp)
