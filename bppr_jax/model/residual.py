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

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import Background
from bppr_jax.model.gp.sampling import KernelSampler, Unknowns
from bppr_jax.model.noise import Fitted, Latent, Named, Noise, Sampled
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
    def kernel_sampler(self) -> KernelSampler | None:
        return self.background.sampler if self.background else None

    @property
    def sampled(self) -> bool:
        """Whether anything is to be updated after each period."""
        return isinstance(self.noise, Sampled) or self.kernel_sampler is not None

    def start(self, problem: Problem) -> Named:
        """What a chain's replicas share: the noise's unknowns, and a kernel that is held."""
        held = self.background and not self.kernel_sampler and self.background.start(problem)
        return (held or {}) | self.noise.start(problem)

    def carried(self, problem: Problem, latent: Named, moved: Callable[..., Any]) -> Named:
        held = (
            self.background and not self.kernel_sampler and self.background.carried(latent, moved)
        )
        return (held or {}) | self.noise.carried(problem, latent, moved)

    def kernel(self, problem: Problem, latent: Named, own: Unknowns | None) -> Kernel:
        if self.kernel_sampler and own:
            return self.kernel_sampler.kernel(problem, own)
        return Kernel.from_named(latent)

    def without_background(self, problem: Problem, latent: Named) -> Problem:
        """The problem whitened for the noise alone."""
        if not isinstance(self.noise, Sampled):
            return problem
        problem = self.noise.given(problem, latent)
        return problem.seen_through(Diagonal(problem.root), self.noise_floor)

    def view(
        self, problem: Problem, latent: Named, own: Unknowns | None, may_skip: bool
    ) -> Problem:
        """The problem as the moves see it. Under `vmap`, `may_skip` is false."""
        problem = self.without_background(problem, latent)
        if not self.background:
            return problem
        with nullcontext() if may_skip else lockstep():
            kernel = self.kernel(problem, latent, own)
            whitening, log_det = self.background.whitening(problem, kernel, may_skip)
            seen = problem.seen_through(whitening, self.noise_floor)
        if self.kernel_sampler and own:
            # τ is a ratio to σ², so a prior that ignored the background would silence the ridges.
            scale = seen.tau_scale * (1 + self.kernel_sampler.size(problem, own))
            return seen._replace(tau_scale=scale, log_det=log_det)
        return seen

    def update_noise(
        self, seen: Problem, latent: Named, own: Unknowns | None, fitted: Fitted, key: Array
    ) -> Named:
        """A Markov step for the noise's unknowns, on the problem that `view` gave."""
        if not isinstance(self.noise, Sampled):
            return latent
        if not self.background:
            return self.noise.update(seen, latent, fitted, key)
        keys, kernel = jax.random.split(key), self.kernel(seen, latent, own)
        if isinstance(self.noise, Latent):
            cells = self.background.cells(kernel, seen.x.T)
            new = self.noise.update_in_cells(seen, latent, fitted, cells, key)
        else:
            errors = self.background.draw_noise(seen, kernel, fitted.errors, keys[0])
            new = self.noise.update(seen, latent, fitted._replace(errors=errors), keys[1])
        # Before there is a kernel, a feature that the ridges miss would pass for noise for ever.
        ready = jnp.any(kernel.rates > 0)
        return latent | {name: jnp.where(ready, new[name], latent[name]) for name in new}

    def parameters(self, seen: Problem, latent: Named, own: Unknowns | None) -> Named:
        """What a draw keeps. A background is conditioned on the rows as that draw has them."""
        found = self.noise.parameters(seen, latent)
        if self.background and isinstance(self.noise, Sampled):
            hidden = isinstance(self.noise, Latent)
            found |= {"row_targets": seen.target} if hidden else {"row_roots": seen.root}
        return found | (self.kernel(seen, latent, own).named() if own else {})
