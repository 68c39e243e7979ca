"""The posterior of a fit: its draws, with all that is needed to read them in the user's terms.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. The *working response* is a score on the scale where the noise is
additive. The *transform* maps between the two for a single output, while a *link* is a power or log
that is applied to several outputs before their components are found. *Codes* are rows of inputs,
with categories as level indices, and the *design* is their matrix of standardised numbers and
dummies.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data import InputEncoding, ResponseEncoding, Rows
from bppr_jax.data.scaling import center_and_scale
from bppr_jax.model.noise import NamedArrays, NoiseDistribution
from bppr_jax.model.prior import Prior
from bppr_jax.model.responses import Response
from bppr_jax.posterior.function.fitted import FittedFunction


class SamplerStats(NamedTuple):
    """How the sampler fared after warm-up. The leading axes are chain and component."""

    move_names: tuple[str, ...]
    proposed: np.ndarray  # (..., move): the proposals that could be made at all
    accepted: np.ndarray  # (..., move)
    acceptance: np.ndarray  # (..., draw): the share accepted in the sweep before each draw
    swap_rates: np.ndarray  # (..., temperatures - 1)
    round_trips: np.ndarray
    inverse_temperatures: np.ndarray  # (..., temperatures)
    warmup: np.ndarray  # the iterations that it took
    # (..., draw): whether the trajectory that led to the draw's kernel diverged, if there was one
    diverging: np.ndarray | None = None


class Settings(NamedTuple):
    """The options that a summary or a piece of advice may name."""

    preset: str
    num_warmup: int
    num_samples: int
    thinning: int
    seed: int
    background: bool | str  # whether f may have a GP besides its ridges
    transform: str
    likelihood: str
    prior: Prior


@dataclass(frozen=True, eq=False)
class NoiseDraws:
    """The kind of noise, its draws, and how it differed among the training rows."""

    kind: NoiseDistribution
    parameters: NamedArrays  # by draw
    rows: Rows  # what the caller said of the training rows
    row_scales: np.ndarray  # (n,): their noise over σ, from their weights or known noise
    spread: np.ndarray  # (draws,): the root mean square, over those rows, of their noise over σ

    def take(self, index: np.ndarray | slice) -> "NoiseDraws":
        """Return the draws at `index`."""
        parameters = {name: values[index] for name, values in self.parameters.items()}
        return replace(self, parameters=parameters, spread=self.spread[index])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The pooled draws of a fit, with its training data and its settings."""

    function: FittedFunction
    noise: NoiseDraws  # in step with its draws
    response: ResponseEncoding
    codes: np.ndarray  # (n, features): the training inputs
    Y: np.ndarray  # (n, outputs): the training response
    num_chains: int
    stats: SamplerStats
    settings: Settings

    @cached_property
    def derived(self) -> dict[tuple[Any, ...], Any]:
        """What `condensing` has made from these draws so far. A copy starts without it."""
        return {}

    @property
    def inputs(self) -> InputEncoding:
        return self.function.inputs

    @property
    def transform(self) -> Response:
        return self.function.transform

    @property
    def transformed(self) -> bool:
        """Whether the noise is added on another scale than y's."""
        return not self.transform.linear or self.response.link is not None

    @property
    def output_scale(self) -> np.ndarray:
        """What each output is divided by, in y's units, before the outputs are summed."""
        scale = self.response.output_scale
        if not self.response.link or np.all(scale == 1):
            return scale
        sd = center_and_scale(np.nan_to_num(self.Y))[1]
        return np.where(sd > 0, sd, 1.0)

    @property
    def total_draws(self) -> int:
        return len(self.function.ridges[0].sigma)

    @property
    def num_draws(self) -> int:
        """Draws per chain."""
        return self.total_draws // self.num_chains

    def take(self, index: np.ndarray | slice, num_chains: int = 1) -> "Posterior":
        """Return the draws at `index`, which counts through the chains."""
        function, noise = self.function.take(index), self.noise.take(index)
        return replace(self, function=function, noise=noise, num_chains=num_chains)

    def only_output(self, output: int | None) -> "Posterior":
        """Return the posterior of one output, without the components that it does not need."""
        if output is None:
            return self
        whole, one = self.response, slice(output, output + 1)
        needed = np.flatnonzero(whole.loadings[:, output]).tolist() or [0]
        response = replace(
            whole,
            names=whole.names[one],
            center=whole.center[one],
            loadings=whole.loadings[needed, one],
            component_sd=whole.component_sd[needed],
            origin=whole.origin[needed],
            truncation_sd=whole.truncation_sd[one],
            explained=whole.explained[needed],
            output_scale=whole.output_scale[one],
            held_out_sd=whole.held_out_sd[needed],
            link=whole.link and replace(whole.link, top=whole.link.top[one]),
            layout=None,
        )
        function = self.function.components(needed)
        return replace(self, function=function, response=response, Y=self.Y[:, one])

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Split a leading axis over all draws into (chain, draw)."""
        return values.reshape(self.num_chains, len(values) // self.num_chains, *values.shape[1:])

    @property
    def design(self) -> np.ndarray:
        """The design matrix of the training rows."""
        return self.inputs.design(self.codes)

    @property
    def units(self) -> np.ndarray:
        """One unit of each component's working response, in those of y or of the component.

        Under a transform it differs by row, and this is its root mean square in training.
        """
        if self.transform.linear:
            return self.response.component_sd
        slopes = np.exp(-self.transform.log_jacobian(self.response.scores(self.Y)))
        return self.response.component_sd * np.sqrt(np.mean(slopes**2, axis=0))

    @property
    def sigma(self) -> np.ndarray:
        """(chain, draw, component): the noise's scale, in the units of y or of the component.

        Where it differs by row, this is its root mean square in training.
        """
        spread = self.noise.spread
        return self._collect([draws.sigma * spread for draws in self.function.ridges]) * self.units

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """The numbers that describe each draw, by name: (chain, draw, component)."""
        named = {"sigma": self.sigma, "tau": self.tau, "num_ridges": self.num_ridges}
        parameters = self.noise.parameters
        return named | {name: self._collect([parameters[name]]) for name in self.noise.kind.scalars}

    @property
    def tau(self) -> np.ndarray:
        """τ, which scales the coefficients' prior variance, by (chain, draw, component)."""
        return self._collect([draws.tau for draws in self.function.ridges])

    @property
    def num_ridges(self) -> np.ndarray:
        """The number of ridges and boxes, by (chain, draw, component)."""
        return self._collect([np.sum(draws.size > 0, axis=1) for draws in self.function.ridges])

    def _collect(self, values: list[Any]) -> np.ndarray:
        return self.by_chain(np.stack(values, axis=-1))
