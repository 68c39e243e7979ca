"""No random number of a sweep has two uses."""

import jax
import numpy as np
import pytest

from bppr_jax.mcmc.randomness import MoveRandoms, draw_sweep_randoms
from bppr_jax.mcmc.state import take

pytestmark = pytest.mark.usefixtures("x64")


def draw(num_columns=8, concentration=None, has_other_families=False, walks_tau=False):
    return draw_sweep_randoms(
        jax.random.key(0),
        num_steps=5,
        input_slots=3,
        num_inputs=8,
        num_columns=num_columns,
        concentration=concentration,
        has_other_families=has_other_families,
        walks_tau=walks_tau,
    )


@pytest.mark.parametrize("has_other_families", [False, True])
@pytest.mark.parametrize("walks_tau", [False, True])
def test_no_number_is_in_two_fields(has_other_families, walks_tau):
    randoms = draw(8, 1000.0, has_other_families, walks_tau)
    numbers = np.concatenate([np.ravel(array) for array in jax.tree.leaves(randoms)])
    assert len(np.unique(numbers)) == len(numbers) > 100


def test_a_move_never_gets_a_number_twice_and_is_refused_when_they_run_out():
    randoms = MoveRandoms(take(draw()[0].pool, 0))
    singles = [randoms.uniform() for _ in range(4)]
    vectors = randoms.uniforms(3), randoms.uniforms(5), randoms.normals(6)
    assert len(np.unique(np.hstack([*singles, *vectors, randoms.normal()]))) == 19
    for ask in (randoms.uniform, randoms.normal, randoms.gamma, lambda: randoms.uniforms(1)):
        with pytest.raises(ValueError, match="were asked for, but only"):
            ask()


def test_room_for_more_columns_only_appends_numbers_for_them():
    (steps, gibbs), (same_steps, wider) = draw(num_columns=8), draw(num_columns=20)
    narrowed = wider._replace(beta=wider.beta[:8])
    jax.tree.map(np.testing.assert_array_equal, (steps, gibbs), (same_steps, narrowed))
