"""The posterior of a fit: its draws, with all that is needed to read them in the user's terms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data import InputEncoding, ResponseEncoding
from bppr_jax.model.draw import Draw
from bppr_jax.model.responses import Response
from bppr_jax.posterior.background import BackgroundDraws
from bppr_jax.posterior.noise import Noise


class SamplerStats(NamedTuple):
    """How the sampler fared after warm-up. The leading axes are chain and component."""

    move_names: tuple[str, ...]
    proposed: np.ndarray  # (..., move): possible proposals
    accepted: np.ndarray  # (..., move)
    acceptance: np.ndarray  # (..., draw): the share accepted in the sweep before each draw
    swap_rates: np.ndarray  # (..., temperatures - 1)
    round_trips: np.ndarray
    heats: np.ndarray  # (..., temperatures): the power of the fit factor on each rung
    warmup: np.ndarray  # the iterations that it took


@dataclass(frozen=True, eq=False)
class Posterior:
    inputs: InputEncoding
    response: ResponseEncoding
    transform: Response  # between the scores and what the ridges fit
    codes: np.ndarray  # (n, features): the training inputs
    Y: np.ndarray  # (n, outputs): the training response
    # For each component, NumPy draws of its ridges. Their leading axis runs over the
    # draws of the first chain, then the second, and so on; the active ridges come first.
    components: tuple[Draw, ...]
    backgrounds: tuple[BackgroundDraws | None, ...]  # in step with those draws
    noise: Noise  # likewise
    num_chains: int
    stats: SamplerStats

    @property
    def total_draws(self) -> int:
        return len(self.components[0].sigma)

    @property
    def num_draws(self) -> int:
        """Draws per chain."""
        return self.total_draws // self.num_chains

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Split a leading axis over all draws into (chain, draw)."""
        return values.reshape(self.num_chains, len(values) // self.num_chains, *values.shape[1:])

    @property
    def design(self) -> np.ndarray:
        """That of the training rows."""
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
        return self._collect([draws.sigma * spread for draws in self.components]) * self.units

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """The numbers that describe each draw, by name: (chain, draw, component)."""
        named = {"sigma": self.sigma, "tau": self.tau, "num_ridges": self.num_ridges}
        own = zip(self.noise.kind.scalars, self.noise.parameters.T, strict=False)
        return named | {name: self._collect([values]) for name, values in own}

    def resolution(self, component: int) -> np.ndarray:
        """For each draw, the sd of what it cannot tell about one row from the others.

        It is σ without a background. With one, σ can be far below anything that the data resolve.
        """
        background = self.backgrounds[component]
        return np.asarray(self.components[component].sigma) * (
            background.spread() if background else 1.0
        )

    @property
    def tau(self) -> np.ndarray:
        """(chain, draw, component)."""
        return self._collect([draws.tau for draws in self.components])

    @property
    def num_ridges(self) -> np.ndarray:
        """(chain, draw, component)."""
        return self._collect([np.sum(draws.size > 0, axis=1) for draws in self.components])

    def _collect(self, values: list[Any]) -> np.ndarray:
        return self.by_chain(np.stack(values, axis=-1))
