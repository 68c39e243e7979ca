"""BlackJAX's tempered sequential Monte Carlo, from a standard normal prior to a posterior.

Throughout, `beta` is the inverse temperature, which rises from 0 to 1. The proposals come from a
Gaussian mixture that is fitted to the particles: some are independent draws from it, and the others
are *local* steps within one of its components.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from bppr_jax.posterior.calibration.mixture import INDEPENDENT_SHARE, Mixture
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

NUM_PARTICLES = 512
# Each rise of beta leaves an effective sample size of this share of the particles.
EFFECTIVE_SHARE = 0.5
MAX_TEMPERATURES = 300
# The step size of the local proposals is tuned towards this acceptance rate.
TARGET_ACCEPTANCE = 0.35
# The proposal's mixture is fitted again after this many moves.
REFIT_INTERVAL = 6

# From static arguments, arrays and positions (m, d), to log likelihoods (m,).
LogLikelihood = Callable[[Any, Any, Array], Array]


class Mixing(NamedTuple):
    """When to stop moving the particles at one temperature."""

    max_correlation: float  # with where they started, on average
    max_moves: int


BETWEEN_TEMPERATURES, BEFORE_KEEPING = Mixing(0.4, 24), Mixing(0.15, 60)


class Particle(NamedTuple):
    """A position with its log likelihood, which BlackJAX would otherwise compute 4 times a step."""

    z: Any
    log_likelihood: Any
    correlation: Any  # with its ancestor's position when the moves at this temperature began


class Samples(NamedTuple):
    """The particles that were drawn from the posterior."""

    z: np.ndarray  # (round, particle, d). Neighbouring particles are the most closely related.
    log_likelihoods: np.ndarray  # (round, particle)
    has_mixed: bool  # whether they moved far enough in every round


def sample(
    log_likelihood: LogLikelihood,
    static: Any,
    arrays: Any,
    dim: int,
    rounds: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda beta: None,
) -> Samples:
    """Return `rounds` sets of particles from a posterior in `dim` dimensions.

    Args:
        static: The first argument of `log_likelihood`. The sampler is compiled for its value.
        arrays: Its second argument, which is traced.
        report: Called with each new beta.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    with double_precision(), one_blas_thread():
        smc_step = functools.partial(_smc_step, log_likelihood, static, jax.device_put(arrays))
        prior_draws = ndtri(qmc.Sobol(dim, rng=rng).random(NUM_PARTICLES).clip(1e-12))
        population = _Population(smc_step, prior_draws, rng)
        for _ in range(MAX_TEMPERATURES):
            population.advance(_next_beta(population.particles.log_likelihood, population.beta))
            report(population.beta)
            if population.beta >= 1:
                break
            population.mix(BETWEEN_TEMPERATURES)
        else:
            population.advance(1.0)
        correlations, kept = [], []
        for _ in range(rounds):
            correlations.append(population.mix(BEFORE_KEEPING))
            kept.append(population.particles)
    return Samples(
        z=np.stack([particles.z for particles in kept]),
        log_likelihoods=np.stack([particles.log_likelihood for particles in kept]),
        has_mixed=max(correlations) < BETWEEN_TEMPERATURES.max_correlation,
    )


class _Population:
    """The weighted particles, and the proposal that is adapted to them between compiled steps."""

    def __init__(
        self, smc_step: Callable[..., Any], z: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._smc_step, self._rng, self._step_size = smc_step, rng, 0.7
        self.beta = 0.0
        self.particles = Particle(z, np.zeros(len(z)), np.ones(len(z)))
        self._weights = np.full(len(z), 1 / len(z))
        self._mixture = Mixture.fitted(z, rng)
        # A step that moves no particle fills in their log likelihoods, with no second compilation.
        self.advance(0.0, stay=True)

    def advance(self, beta: float, stay: bool = False) -> float:
        """Resample, move once and reweight for `beta`.

        Return the share of all the particles that made an accepted local step.
        """
        seed, state = self._rng.integers(2**31), (self.particles, self._weights, self.beta)
        result = self._smc_step(seed, state, beta, self._mixture, self._step_size, stay)
        self.particles, self._weights, share_accepted = jax.device_get(result)
        self.beta = beta
        return float(share_accepted)

    def mix(self, until: Mixing) -> float:
        """Move the particles at the present beta. Return their correlation with their start."""
        self.particles = self.particles._replace(correlation=np.ones(NUM_PARTICLES))
        for move in range(until.max_moves):
            if move % REFIT_INTERVAL == 0:
                self._refit_mixture()
            acceptance_rate = self.advance(self.beta) / (1 - INDEPENDENT_SHARE)
            step_size = self._step_size * np.exp(acceptance_rate - TARGET_ACCEPTANCE)
            self._step_size = float(np.clip(step_size, 1e-4, 2))
            if self.particles.correlation.mean() < until.max_correlation:
                break
        return float(self.particles.correlation.mean())

    def _refit_mixture(self) -> None:
        """Fit the proposal's mixture to a systematic resample, which has equal weights."""
        quantiles = (np.arange(NUM_PARTICLES) + 0.5) / NUM_PARTICLES
        resampled = np.searchsorted(np.cumsum(self._weights)[:-1], quantiles)
        self._mixture = Mixture.fitted(self.particles.z[resampled], self._rng)


def _next_beta(log_likelihoods: np.ndarray, beta: float) -> float:
    """Return the inverse temperature at which the effective sample size falls to its target."""
    from scipy.optimize import brentq

    def surplus(log_rise: float) -> float:
        """Return the effective share of the particles after this rise, less its target."""
        weights = np.exp(np.exp(log_rise) * (log_likelihoods - log_likelihoods.max()))
        return weights.mean() ** 2 / np.mean(weights**2) - EFFECTIVE_SHARE

    max_log_rise = np.log1p(-beta)
    if surplus(max_log_rise) >= 0:
        return 1.0
    log_rise = brentq(surplus, -700, max_log_rise, xtol=0.01)
    return min(beta + float(np.exp(log_rise)), 1.0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _smc_step(
    log_likelihood: LogLikelihood,
    static: Any,
    arrays: Any,
    seed: Array,
    state: Any,
    beta: Array,
    mixture: Mixture,
    step_size: Array,
    stay: Array,
) -> tuple[Particle, Array, Array]:
    """Resample, make one Metropolis–Hastings move, and reweight for `beta`.

    Return the particles, their weights, and the share that made an accepted local step. With
    `stay`, each particle proposes its present position.
    """
    from blackjax.mcmc import random_walk
    from blackjax.smc import resampling, tempered

    # BlackJAX maps over single particles, while the likelihood is quickest on all of them at once.
    @custom_vmap
    def evaluate(arrays: Any, z: Array) -> Array:
        return log_likelihood(static, arrays, z[None])[0]

    @evaluate.def_vmap
    def evaluate_all(count: int, is_mapped: Any, arrays: Any, z: Array) -> tuple[Array, bool]:
        values = log_likelihood(static, arrays, z)
        return jnp.where(jnp.isfinite(values), values, -1e200), True

    def propose(key: Array, particle: Particle) -> Particle:
        z, correlation = mixture.propose(key, particle.z, step_size)
        z = jnp.where(stay, particle.z, z)
        return Particle(z, evaluate(arrays, z), particle.correlation * correlation)

    def prior_over_mixture(particle: Particle) -> Array:
        """Return the log of the prior over the mixture's density.

        The proposals are reversible under the mixture. Dividing by it supplies the Hastings ratio,
        so BlackJAX may treat them as symmetric.
        """
        return -jnp.sum(particle.z**2) / 2 - jax.nn.logsumexp(mixture.log_densities(particle.z))

    def move(key: Array, current: Any, density: Callable[[Particle], Array]) -> tuple[Any, Array]:
        """Move one particle, and return whether it made an accepted local step."""
        moved, info = random_walk.build_rmh()(key, current, density, propose)
        was_independent = (moved.position.correlation == 0) & (current.position.correlation > 0)
        return moved, info.is_accepted & ~was_independent

    kernel = tempered.build_kernel(
        prior_over_mixture,
        lambda particle: particle.log_likelihood,
        move,
        random_walk.init,
        resampling.systematic,
    )
    after, info = kernel(jax.random.key(seed), tempered.TemperedSMCState(*state), 1, beta, {})
    return after.particles, after.weights, info.update_info.mean()
