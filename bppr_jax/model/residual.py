"""The residual, which is what the terms of f leave: noise, and perhaps a Gaussian process.

Given the noise's unknowns and the kernel, the residual is normal. It can then be whitened, so the
moves of the terms need not know what it consists of.

The terms are the ridge functions and boxes. A `Problem` holds the data and the prior. A sweep is a
run of moves that ends in a Gibbs step, and a replica is a chain's copy at one temperature. τ is the
prior variance of the terms' coefficients over the noise variance σ².
"""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import ClassVar

from bppr_jax.model.gp.hyperprior import Hyperparameters, Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.noise import NamedArrays, Noise
from bppr_jax.model.numerics.tracing import vectorized_forms
from bppr_jax.model.problem import Problem
from bppr_jax.model.whitening import Diagonal

# The unknown that holds a fixed kernel's `Hyperprior.tau_factor`. Before format 4 there was none.
TAU_FACTOR = "kernel_tau_factor"


@dataclass(frozen=True, kw_only=True)
class Residual:
    """The parts of the residual. Its fields are constants that a file keeps.

    Its methods take a chain's `unknowns`, which are those of the noise and any fixed kernel, and
    a replica's `hyperparameters`, which they read only if the kernel is sampled.
    """

    name: ClassVar[str] = "residual"

    noise: Noise
    gp: GaussianProcess | None = None
    # y'y is inflated by this share, so that a noiseless response cannot drive σ down to zero.
    noise_floor: float = 1e-9
    period: int = 1  # the sweeps between two updates of the noise's unknowns or a sampled kernel

    @property
    def hyperprior(self) -> Hyperprior | None:
        """Return the prior on the kernel, or None unless the kernel is sampled."""
        return self.gp.hyperprior if self.gp else None

    @property
    def has_fixed_kernel(self) -> bool:
        """Return whether there is a GP whose kernel is optimised in warm-up and then fixed."""
        return self.gp is not None and self.hyperprior is None

    @property
    def is_sampled(self) -> bool:
        """Return whether the sampler has anything of the residual's to update."""
        return self.noise.has_unknowns or self.hyperprior is not None

    def kernel(
        self, problem: Problem, unknowns: NamedArrays, hyperparameters: Hyperparameters | None
    ) -> Kernel:
        """Return the present kernel, whether it is sampled or fixed."""
        if self.hyperprior and hyperparameters:
            return self.hyperprior.kernel(problem.prior, hyperparameters)
        return Kernel.from_named(unknowns)

    def whiten_noise(self, problem: Problem, unknowns: NamedArrays) -> Problem:
        """Return the problem given the noise's unknowns, whitened as if there were no GP."""
        if not self.noise.has_unknowns:
            return problem
        problem = self.noise.condition(problem, unknowns)
        return problem.whitened_by(Diagonal(problem.data.sqrt_weights), self.noise_floor)

    def whiten_gp(
        self,
        problem: Problem,
        unknowns: NamedArrays,
        hyperparameters: Hyperparameters | None,
        vectorized: bool,
    ) -> Problem:
        """Whiten a result of `whiten_noise` for the GP too, which gives what the moves see."""
        if not self.gp:
            return problem
        with vectorized_forms() if vectorized else nullcontext():
            kernel = self.kernel(problem, unknowns, hyperparameters)
            whitening, log_det = self.gp.whitening(problem.data, kernel, vectorized)
            problem = problem.whitened_by(whitening, self.noise_floor)
        if self.hyperprior and hyperparameters:
            tau_factor = self.hyperprior.tau_factor(problem.prior, hyperparameters)
            problem = problem._replace(whitened=problem.whitened._replace(log_det=log_det))
        else:
            tau_factor = unknowns.get(TAU_FACTOR, 1.0)
        return problem.with_prior(tau_scale=problem.prior.tau_scale * tau_factor)

    def draw_parameters(
        self, problem: Problem, unknowns: NamedArrays, hyperparameters: Hyperparameters | None
    ) -> NamedArrays:
        """Return what a posterior draw keeps of the residual, given the whitened problem."""
        parameters = self.noise.draw_parameters(problem, unknowns)
        if self.gp:
            parameters |= self.noise.rows_for_gp(problem)
        if self.hyperprior:
            parameters |= self.kernel(problem, unknowns, hyperparameters).named()
        return parameters
