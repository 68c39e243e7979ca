"""`as_function`: the traced f, through any transform of several outputs and in y's own shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.traced import Emulator
from bppr_jax.posterior.predict import link_sd
from bppr_jax.run.host.settings import usual_promotion


def as_function(posterior: Posterior) -> Callable[..., Array]:
    plain = Emulator(posterior.function, posterior.response)
    return (
        Formed(plain, posterior) if posterior.response.link or posterior.response.layout else plain
    )


class Formed:
    """A function f(x, draw=None), as `Emulator` is."""

    def __init__(self, plain: Emulator, posterior: Posterior) -> None:
        self._plain, self._sd = plain, link_sd(posterior)
        self._link, self._layout = posterior.response.link, posterior.response.layout

    @usual_promotion()
    def __call__(self, x: Any, draw: Any = None) -> Array:
        if not self._link:
            values = self._plain(x, draw)
        elif draw is None:
            values = jax.vmap(lambda each: self._draw(x, each))(jnp.arange(len(self._sd))).mean(0)
        else:
            values = self._draw(x, draw)
        return values.reshape(*values.shape[:-1], *self._layout.shape) if self._layout else values

    def _draw(self, x: Any, draw: Any) -> Array:
        working, link = self._plain(x, draw), self._link
        assert link
        with jax.numpy_rank_promotion("allow"):
            return link.expected(working, jnp.asarray(self._sd.astype(working.dtype))[draw], jnp)
