"""Order statistics are those of a sort, whichever way they are found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bppr_jax.model.numerics import ranks

SIZE = ranks.MAX_SORTED + 250
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_cauchy(n),
    "a few ties": lambda rng, n: rng.normal(size=n).round(3),
    "five values": lambda rng, n: rng.integers(-2, 3, n) * 1.0,
    "half zeros": lambda rng, n: np.maximum(rng.normal(size=n), 0),
    "constant": lambda rng, n: np.full(n, 3.0),
    "a range of a few ulps": lambda rng, n: 1 + 1e-15 * rng.normal(size=n),
}


@jax.jit
def look_up(values, wanted):
    return jnp.concatenate(ranks.rank_lookup(values)(wanted[:4], wanted[4:]))


@pytest.mark.parametrize("shape", SHAPES)
@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**32 - 1), st.integers(SIZE - 300, SIZE))
def test_a_lookup_agrees_with_a_sort(shape, seed, count):
    rng = np.random.default_rng(seed)
    values = SHAPES[shape](rng, count)
    inner = rng.integers(count - 1, size=3)
    wanted = np.array([0, count - 1, count - 1, *inner, *inner + 1], np.int32)
    with jax.enable_x64(True):
        selected = look_up(np.pad(values, (0, SIZE - count), constant_values=np.inf), wanted)
    np.testing.assert_array_equal(selected, np.sort(values)[wanted])


@pytest.mark.parametrize(("shape", "enough"), [("normal", True), ("five values", False)])
def test_only_crowded_bins_need_the_sort(x64, shape, enough):
    values = SHAPES[shape](np.random.default_rng(0), SIZE)
    select = jax.jit(lambda values, at: ranks._select(values, *ranks._histogram(values), at))
    assert select(values, np.arange(0, SIZE, 200, dtype=np.int32))[1] == enough
