"""What the ridges leave: a noise, and perhaps a background behind it.

Given a chain's latent unknowns it is normal, so the moves see it whitened, whatever it is.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.model.background.kernel import Kernel
from bppr_jax.model.background.process import Background
from bppr_jax.model.noise import Fitted, Named, Noise, Sampled
from bppr_jax.model.numerics.lockstep import lockstep
from bppr_jax.model.problem import Problem
from bppr_jax.model.whitening import Diagonal


@dataclass(frozen=True, kw_only=True)
class Residual:
    name: ClassVar[str] = "residual"

    noise: Noise
    background: Background | None = None
    # y'y is inflated by this share, so that a noiseless response cannot drive σ into rounding.
    noise_floor: float = 1e-9
    period: int = 1  # the sweeps between two updates, each of which whitens afresh

    @property
    def sampled(self) -> bool:
        """Whether `update` has anything to do."""
        return isinstance(self.noise, Sampled)

    def start(self, problem: Problem) -> Named:
        own = self.background.start(problem) if self.background else {}
        return own | self.noise.start(problem)

    def carried(self, problem: Problem, latent: Named, moved: Callable[..., Any]) -> Named:
        own = self.background.carried(latent, moved) if self.background else {}
        return own | self.noise.carried(problem, latent, moved)

    def without_background(self, problem: Problem, latent: Named) -> Problem:
        """The problem whitened for the noise alone."""
        if not isinstance(self.noise, Sampled):
            return problem
        problem = self.noise.given(problem, latent)
        return problem.seen_through(Diagonal(problem.root), self.noise_floor)

    def view(self, problem: Problem, latent: Named, may_skip: bool) -> Problem:
        """The problem as the moves see it. Under `vmap`, `may_skip` is false."""
        problem = self.without_background(problem, latent)
        if not self.background:
            return problem
        with nullcontext() if may_skip else lockstep():
            whitening = self.background.whitening(problem, Kernel.from_named(latent), may_skip)
            return problem.seen_through(whitening, self.noise_floor)

    def update(self, seen: Problem, latent: Named, fitted: Fitted, key: Array) -> Named:
        """A Markov step for the noise's unknowns, on the problem that `view` gave."""
        assert isinstance(self.noise, Sampled)
        if not self.background:
            return self.noise.update(seen, latent, fitted, key)
        keys, kernel = jax.random.split(key), Kernel.from_named(latent)
        errors = self.background.draw_noise(seen, kernel, fitted.errors, keys[0])
        new = self.noise.update(seen, latent, fitted._replace(errors=errors), keys[1])
        # Before there is a kernel, a feature that the ridges miss would pass for noise for ever.
        ready = jnp.any(kernel.rates > 0)
        return latent | {name: jnp.where(ready, new[name], latent[name]) for name in new}

    def parameters(self, seen: Problem, latent: Named) -> Named:
        """What a draw keeps. A background is conditioned on the rows' precisions at that draw."""
        roots = {"row_roots": seen.root} if self.background and self.sampled else {}
        return self.noise.parameters(seen, latent) | roots
