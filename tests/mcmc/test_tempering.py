import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bppr_jax.mcmc.sampler import Tuning
from bppr_jax.mcmc.tempering import Ladder, inverse_temperatures, swap_rungs, tune_ladder
from bppr_jax.model.numerics.variates import GAMMA_TRIES, GammaRandoms, gamma

pytestmark = pytest.mark.usefixtures("x64")

LADDER = Ladder(np.arange(4, dtype=np.int32), np.zeros(4, np.int32), np.full(3, -0.5))


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize(("error", "invariant"), [(1.0, True), (0.5, False)])
def test_swaps_keep_each_rung_at_its_temperature(parity, error, invariant):
    """With log fit -x, the tempered x is exponential, and its rate is the inverse temperature."""
    rng, inverse_temperature = np.random.default_rng(0), np.asarray(inverse_temperatures(LADDER))
    x = rng.exponential(1 / inverse_temperature, size=(20_000, 4))
    swap = jax.vmap(lambda x, u: swap_rungs(LADDER, -error * x, u, parity)[0].rung)
    rung = np.asarray(swap(x, rng.random(x.shape)))
    assert (np.sort(rung) == np.arange(4)).all() and (rung != np.arange(4)).any()
    by_rung = np.take_along_axis(x, np.argsort(rung), axis=1)
    smallest = stats.kstest(by_rung * inverse_temperature, stats.expon.cdf, axis=0).pvalue.min()
    assert (smallest > 1e-3) == invariant


def test_when_every_swap_is_accepted_a_round_trip_ends_every_other_sweep():
    ladder, trips = jax.tree.map(jnp.asarray, LADDER), []
    for index in range(24):
        ladder, info = swap_rungs(ladder, jnp.zeros(4), jnp.zeros(4), index % 2)
        trips.append(int(info.round_trips))
    assert sum(trips[:7]) == 0 and sum(trips[-8:]) == 4


def test_tuning_evens_the_swap_rates_and_stops_with_its_gain():
    rates = Tuning().swap_rate + np.array([-0.2, 0.0, 0.2])
    change = tune_ladder(LADDER, rates, 0.1, 1000, Tuning()).log_gaps - LADDER.log_gaps
    assert np.sign(change).tolist() == [-1, 0, 1]
    assert (tune_ladder(LADDER, rates, 0.0, 20, Tuning()).log_gaps == LADDER.log_gaps).all()


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 1e5])
def test_gamma_variables(shape):
    rng = np.random.default_rng(0)
    randoms = GammaRandoms(
        rng.normal(size=(50_000, GAMMA_TRIES)), rng.random((50_000, GAMMA_TRIES + 1))
    )
    values = np.asarray(gamma(jnp.float64(shape), randoms))
    assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-3
