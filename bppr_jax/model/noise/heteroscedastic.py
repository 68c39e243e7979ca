"""Normal noise whose log variance is log σ² + g(x), where g is a small sum of sigmoid ridges.

g has mean zero on the training rows. A sigmoid is bounded, so the noise cannot explode beyond the
data. Every unknown is standard normal a priori, and is bent on its way into g so that most ridges
are faint and lean on one or two inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.noise.base import Fitted, Named, Sampled
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem

# A ridge's unknowns are its height, its place, its steepness, and then one for each input.
SHAPE = 3


@dataclass(frozen=True, kw_only=True)
class Heteroscedastic(Sampled):
    name = "heteroscedastic"

    num_ridges: int = 6
    height: float = 0.25  # times the cube of its unknown
    log_steepness: tuple[float, float] = (0.0, 0.8)  # mean and sd
    sparsity: float = 3.0  # an input's weight is the sinh of this times its unknown
    max_log_ratio: float = 10.0  # g is cut off here
    steps: int = 120  # of Metropolis's, in each update

    def start(self, problem: Problem) -> Named:
        return {"variance_ridges": np.zeros((self.num_ridges, SHAPE + len(problem.x)))}

    def carried(self, problem: Problem, latent: Named, moved: Callable[..., Any]) -> Named:
        shape, slopes = np.split(latent["variance_ridges"], [SHAPE], axis=1)
        return {"variance_ridges": np.hstack([shape, moved(slopes)])}

    def terms(self, ridges: Float[Any, "*any k"], x: Float[Any, "p n"], xp: Any = jnp) -> Any:
        """(*any, n): the ridges' values."""
        height, place, steepness = (ridges[..., i, None] for i in range(SHAPE))
        weights = xp.sinh(self.sparsity * ridges[..., SHAPE : SHAPE + len(x)])
        squares = xp.sum(weights**2, axis=-1, keepdims=True)
        u = weights / xp.sqrt(xp.where(squares > 0, squares, 1.0)) @ x
        steepness = xp.exp(self.log_steepness[0] + self.log_steepness[1] * steepness)
        return self.height * height**3 * xp.tanh(steepness * (u - place))

    def log_ratios(self, problem: Problem, total: Float[Array, " n"]) -> Float[Array, " n"]:
        """g, from the sum of the terms."""
        centred = total - jnp.sum(total * problem.rows) / problem.num_rows
        return jnp.clip(centred, -self.max_log_ratio, self.max_log_ratio) * problem.rows

    def log_likelihood(self, g: Array, squares: Array) -> Array:
        return -jnp.sum(g + squares * jnp.exp(-g)) / 2

    def given(self, problem: Problem, latent: Named) -> Problem:
        g = self.log_ratios(problem, self.terms(latent["variance_ridges"], problem.x).sum(axis=0))
        return problem._replace(root=problem.root * jnp.exp(-g / 2))

    def update(self, problem: Problem, latent: Named, fitted: Fitted, key: Array) -> Named:
        """Crank–Nicolson steps on one ridge after another. Their proposals keep the prior."""
        ridges = latent["variance_ridges"]
        terms = self.terms(ridges, problem.x)
        g = self.log_ratios(problem, terms.sum(axis=0))
        squares = fitted.errors**2 * jnp.exp(g)

        def step(carry: tuple[Array, ...], random: tuple[Array, ...]) -> tuple[Any, None]:
            ridges, terms, present = carry
            slot, kept, added, log_chance = random
            ridge = kept * ridges[slot] + added
            term = self.terms(ridge, problem.x)
            g = self.log_ratios(problem, terms.sum(axis=0) - terms[slot] + term)
            value = self.log_likelihood(g, squares)
            accepted = log_chance < value - present
            chosen = (accepted & (jnp.arange(self.num_ridges) == slot))[:, None]
            ridges, terms = jnp.where(chosen, ridge, ridges), jnp.where(chosen, term, terms)
            return (ridges, terms, jnp.where(accepted, value, present)), None

        start = ridges, terms, self.log_likelihood(g, squares)
        return {"variance_ridges": lax.scan(step, start, self._proposals(problem, key))[0][0]}

    def _proposals(self, problem: Problem, key: Array) -> tuple[Array, ...]:
        """For each step: its ridge, the factor on the unknowns, what it adds, and a log uniform."""
        width = SHAPE + len(problem.x)
        random = uniforms(key, self.steps * (4 + 2 * width)).reshape(self.steps, -1)
        kind, size, fresh, chance = (random[:, i, None] for i in range(4))
        place, used = np.arange(width), problem.input_weights > 0
        some = random[:, 4 : 4 + width] * jnp.sum(used) < 1.5
        # The height; the rest of the shape; a few inputs; all of them; everything.
        parts = [place == 0, (place > 0) & (place < SHAPE), some & (place >= SHAPE), place >= SHAPE]
        moved = jnp.select([kind < edge for edge in (0.25, 0.45, 0.7, 0.8)], parts, True)
        moved &= jnp.concatenate([jnp.ones(SHAPE, bool), used])
        share = moved * jnp.where(fresh < 0.2, 1.0, jnp.exp(-4 * size))
        slots, added = jnp.arange(self.steps) % self.num_ridges, normals(random[:, 4 + width :])
        return slots, jnp.sqrt(1 - share**2), share * added, jnp.log(chance[:, 0])

    def parameters(self, problem: Problem, latent: Named) -> Named:
        ridges = latent["variance_ridges"]
        mean = jnp.sum(self.terms(ridges, problem.x) * problem.rows) / problem.num_rows
        return {"variance_center": mean, "variance_ridges": ridges}

    def scales(self, parameters: Named, design: np.ndarray) -> np.ndarray:
        ridges, center = parameters["variance_ridges"], parameters["variance_center"][:, None]
        g = sum(self.terms(each, design.T, np) for each in ridges.swapaxes(0, 1))
        return np.exp(np.clip(g - center, -self.max_log_ratio, self.max_log_ratio) / 2)
