"""The step for a normal vector whose entries keep their signs."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bppr_jax.model.noise.truncated_normal import truncated_normal_step
from bppr_jax.model.responses import Limited
from tests.sampling import Z_LIMIT, largest_shift


@pytest.mark.parametrize(("factor", "invariant"), [(1.0, True), (0.8, False)])
def test_a_step_keeps_the_truncated_normal_only_with_the_right_gradient(x64, factor, invariant):
    rng, sides, mean = np.random.default_rng(0), np.r_[1, -1, 1, 0], np.r_[0.3, 0.2, 0.5, 0]
    covariance = np.exp(-(np.subtract.outer(*[np.r_[0, 0.7, 1.5, 9]] * 2) ** 2))
    before = rng.multivariate_normal(mean, covariance, 600_000) * sides**2
    before, precision = before[np.all(np.sign(before) == sides, axis=1)], np.linalg.inv(covariance)
    gradients, normal = factor * (before - mean) @ precision, rng.normal(size=(len(before), 2, 4))
    after = np.asarray(
        jax.jit(jax.vmap(truncated_normal_step, (0, None, 0, 0)))(
            before, precision, gradients, normal
        )
    )
    assert len(before) > 3000 and np.all(np.sign(after) == sides)
    assert np.mean(after[:, 0] != before[:, 0]) > 0.99
    described = ({i: np.abs(each[:, i]) for i in range(3)} for each in (before, after))
    assert (largest_shift(*described)[0] < Z_LIMIT) == invariant


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-4, 4), st.floats(1e-3, 3), st.sampled_from([(-1, None), (None, 0), (-1, 0.5)]))
def test_a_limited_response_has_the_moments_of_a_clipped_normal(mean, sd, limits):
    from scipy.special import ndtri

    response = Limited(lower=limits[0], upper=limits[1])
    values = np.clip(mean + sd * ndtri((np.arange(20_000) + 0.5) / 20_000), *limits)
    mean, sd = np.array([mean]), np.array([sd])
    assert response.expected(mean, sd) == pytest.approx(values.mean(), abs=1e-3 * sd[0])
    assert response.variance(mean, sd) == pytest.approx(values.var(), abs=1e-3 * sd[0] ** 2)
