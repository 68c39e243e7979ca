"""The quick sums and extremes are NumPy's, and so are their derivatives."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bppr_jax.model.numerics.reductions import MAX_SINGLE_PASS, extremes
from bppr_jax.model.numerics.second_forms import moments

SIZE = 12


@pytest.mark.parametrize("size", [1, 4, MAX_SINGLE_PASS, MAX_SINGLE_PASS + 1])
def test_moments_are_the_matrix_products(x64, size):
    rng = np.random.default_rng(size)
    bases, y = rng.normal(size=(2, size, 37)), rng.normal(size=37)
    sums = jax.jit(jax.vmap(moments, (0, None, None)))(bases, y**2, y)
    np.testing.assert_allclose(sums.first, bases @ y**2, atol=1e-12)
    np.testing.assert_allclose(sums.second, bases @ bases.swapaxes(1, 2), atol=1e-12)
    np.testing.assert_allclose(sums.response, bases @ y, atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.floats(-1e300, 1e300, allow_subnormal=False), min_size=1, max_size=SIZE))
def test_extremes_pass_over_the_padding(values):
    with jax.enable_x64(True):
        ends = extremes(np.pad(values, (0, SIZE - len(values)), constant_values=np.inf))
    assert tuple(map(float, ends)) == (min(values), max(values))


def test_derivatives_pass_through(x64):
    lowest, highest = jax.jacrev(extremes)(np.array([0.5, -2.0, 3.0, np.inf]))
    np.testing.assert_array_equal([lowest, highest], [[0, 1, 0, 0], [0, 0, 1, 0]])

    basis, y = np.arange(6.0).reshape(2, 3), np.array([1.0, -2.0, 4.0])
    gradient = jax.grad(lambda basis: sum(part.sum() for part in moments(basis, np.ones(3), y)))(
        basis
    )
    np.testing.assert_allclose(gradient, np.tile(1 + 2 * basis.sum(axis=0) + y, (2, 1)))
