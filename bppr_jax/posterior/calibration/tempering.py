"""BlackJAX's tempered sequential Monte Carlo, from a standard normal prior to a posterior.

Throughout, `beta` is the inverse temperature, which rises from 0 to 1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from bppr_jax.posterior.calibration.mixture import LEAPS, Mixture
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

PARTICLES = 512
# Each rise of beta leaves this share of the particles effective.
EFFECTIVE = 0.5
# Moves go on until the particles keep only so much correlation with their start, or for so many
# rounds: between two temperatures, and before each of the clouds that are returned.
BETWEEN, BEFORE_KEEPING = (0.4, 24), (0.15, 60)
MAX_TEMPERATURES = 300
ACCEPTANCE = 0.35

# From what is fixed at compilation, the arrays, and scores (m, d), to log likelihoods (m,).
Score = Callable[[Any, Any, Array], Array]


class Particle(NamedTuple):
    """It carries its log likelihood, which BlackJAX would otherwise compute four times a step."""

    z: Any
    score: Any
    memory: Any  # its correlation with where it was when last resampled


class Samples(NamedTuple):
    z: np.ndarray  # (round, particle, d). Neighbouring particles are the most closely related.
    scores: np.ndarray
    mixed: bool


def sample(
    score: Score,
    fixed: Any,
    arrays: Any,
    size: int,
    rounds: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda beta: None,
) -> Samples:
    """Return `rounds` sets of particles from the posterior. `report` is called with each beta."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    with double_precision(), one_blas_thread():
        run = _Run(functools.partial(_advance, score, fixed, jax.device_put(arrays)), rng)
        run.start(ndtri(qmc.Sobol(size, rng=rng).random(PARTICLES).clip(1e-12)))
        for _ in range(MAX_TEMPERATURES):
            run.advance(_next_beta(run.particles.score, run.beta))
            report(run.beta)
            if run.beta >= 1:
                break
            run.mix(*BETWEEN)
        else:
            run.advance(1.0)
        kept = [(run.mix(*BEFORE_KEEPING), run.particles) for _ in range(rounds)]
    z, scores = (np.stack([particles[field] for _, particles in kept]) for field in (0, 1))
    return Samples(z, scores, max(memory for memory, _ in kept) < BETWEEN[0])


class _Run:
    def __init__(self, advance: Callable[..., Any], rng: np.random.Generator) -> None:
        self._advance, self._rng, self._step = advance, rng, 0.7

    def start(self, z: np.ndarray) -> None:
        """Start at the scores z. A first step, which moves none, computes their likelihoods."""
        count, self.beta = len(z), 0.0
        self.particles = Particle(z, np.zeros(count), np.ones(count))
        self._weights, self._mixture = np.full(count, 1 / count), Mixture.fitted(z, self._rng)
        self.advance(0.0, staying=True)

    def advance(self, beta: float, staying: bool = False) -> float:
        """Resample, move once and reweight for `beta`. Return the share of accepted local steps."""
        seed, state = self._rng.integers(2**31), (self.particles, self._weights, self.beta)
        result = self._advance(seed, state, beta, self._mixture, self._step, staying)
        self.particles, self._weights, stepped = jax.device_get(result)
        self.beta = beta
        return float(stepped)

    def mix(self, target: float, most: int) -> float:
        """Move until the correlation with the start is below `target`, and return what remains."""
        self.particles = self.particles._replace(memory=np.ones(PARTICLES))
        for turn in range(most):
            if turn % 6 == 0:
                places = (np.arange(PARTICLES) + 0.5) / PARTICLES
                even = np.searchsorted(np.cumsum(self._weights)[:-1], places)
                self._mixture = Mixture.fitted(self.particles.z[even], self._rng)
            stepped = self.advance(self.beta) / (1 - LEAPS)
            self._step = float(np.clip(self._step * np.exp(stepped - ACCEPTANCE), 1e-4, 2))
            if self.particles.memory.mean() < target:
                break
        return float(self.particles.memory.mean())


def _next_beta(scores: np.ndarray, beta: float) -> float:
    """Return the next inverse temperature, which keeps the share EFFECTIVE of the sample size."""
    from scipy.optimize import brentq

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * (scores - scores.max()))
        return weights.mean() ** 2 / np.mean(weights**2) - EFFECTIVE

    if surplus(most := np.log1p(-beta)) >= 0:
        return 1.0
    return min(beta + float(np.exp(brentq(surplus, -700, most, xtol=0.01))), 1.0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    score: Score,
    fixed: Any,
    arrays: Any,
    seed: Array,
    state: Any,
    beta: Array,
    mixture: Mixture,
    step: Array,
    staying: Array,
) -> tuple[Particle, Array, Array]:
    from blackjax.mcmc import random_walk
    from blackjax.smc import resampling, tempered

    @custom_vmap
    def scored(arrays: Any, z: Array) -> Array:
        return score(fixed, arrays, z[None])[0]

    @scored.def_vmap
    def together(count: int, mapped: Any, arrays: Any, z: Array) -> tuple[Array, bool]:
        scores = score(fixed, arrays, z)
        return jnp.where(jnp.isfinite(scores), scores, -1e200), True

    def propose(key: Array, particle: Particle) -> Particle:
        z, kept = mixture.propose(key, particle.z, step)
        z = jnp.where(staying, particle.z, z)
        return Particle(z, scored(arrays, z), particle.memory * kept)

    def prior_over_mixture(particle: Particle) -> Array:
        """Proposals are reversible under the mixture, and so count as symmetric against this."""
        return -jnp.sum(particle.z**2) / 2 - jax.nn.logsumexp(mixture.logs(particle.z))

    def move(key: Array, walker: Any, density: Callable[[Particle], Array]) -> tuple[Any, Array]:
        moved, info = random_walk.build_rmh()(key, walker, density, propose)
        leapt = (moved.position.memory == 0) & (walker.position.memory > 0)
        return moved, info.is_accepted & ~leapt

    kernel = tempered.build_kernel(
        prior_over_mixture,
        lambda particle: particle.score,
        move,
        random_walk.init,
        resampling.systematic,
    )
    after, info = kernel(jax.random.key(seed), tempered.TemperedSMCState(*state), 1, beta, {})
    return after.particles, after.weights, info.update_info.mean()
