"""The mean and the variance of f from a coarse mixture, cheaply enough for a sampler."""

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
from bppr_jax.posterior.function.mixture import Mixture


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
        weights, functions, gp = mixture.weights, mixture.member_functions, mixture.conditional_gp
        # Only the sample paths of a long data set come in several batches. They are not padded.
        if len(functions) > 1:
            return cls(weights, functions, gp)
        count, (intercepts, expansions) = round_up(len(weights), 16, steps=1), functions[0]
        padded = tuple(pad_functions(pad_terms(part), count) for part in expansions)
        functions = (Functions(pad_axis(intercepts, 0, count), padded),)
        return cls(pad_axis(weights, 0, count), functions, gp and pad_functions(gp, count))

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
        """Condense each component's posterior to a coarse mixture."""
        response = posterior.response
        mixtures = (
            condensing.coarse_mixture(posterior, component)
            for component in range(len(response.loadings))
        )
        components = tuple(map(MixtureArrays.of, mixtures))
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


def _in_jax(part: Any, design: Array) -> Array:
    """Evaluate one part of a mixture's members with `jax.numpy`."""
    return part(design, jnp)
