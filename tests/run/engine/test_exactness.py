"""How a run is cut up, padded or batched must not change its draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc import state
from bppr_jax.mcmc.capacity import capacity, shrink, with_capacity
from bppr_jax.mcmc.chain import build_states, sweep_chain
from bppr_jax.mcmc.plan import Plan, SweepSettings
from bppr_jax.model.numerics import ranks, tracing
from bppr_jax.run.engine import compiled
from bppr_jax.run.engine.run import run_chains
from bppr_jax.run.host import loaded
from tests.sampling import mixed_inputs, mixed_job, prior_terms
from tests.support import quick_fit

X = mixed_inputs(60)
Y = (
    np.sin(2 * X[:, 0])
    + X[:, 1] * X[:, 2]
    + X[:, 3]
    + 0.05 * np.random.default_rng(5).normal(size=60)
)


def assert_same_draws(a, b, tolerance=0.0):
    np.testing.assert_array_equal(a.size, b.size)
    for ours, theirs in zip(a, b, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.compiles
@pytest.mark.parametrize(
    ("preset", "prior"),
    [
        (
            "paper",
            bppr.Prior(mean_ridges=60, max_ridges=20, num_basis=2, tau_shape=1e3, tau_scale=1e3),
        ),
        ("default", bppr.Prior(mean_ridges=12, max_ridges=32)),
    ],
)
def test_a_run_whose_capacity_grows_equals_one_at_full_capacity(preset, prior):
    job = prepare_job(
        X,
        Y,
        preset=preset,
        prior=prior,
        background=False,
        num_warmup=500,
        num_samples=2000,
        thinning=50,
    )
    task = job.tasks()[0]
    chain = job.start(task).chain
    chain = chain._replace(terms=jax.tree.map(lambda array: array[:, :0], chain.terms))
    chains = [
        job.start(task)._replace(chain=with_capacity(chain, n)) for n in (12, prior.max_ridges)
    ]
    run_chains([task, task], chains)
    assert capacity(chains[0].chain) > 12 and chains[0].result().draws.size.shape[1] > 12
    assert_same_draws(chains[0].result().draws, chains[1].result().draws, 1e-6)


@pytest.mark.compiles
def test_a_run_that_gives_up_slots_equals_one_that_never_had_them():
    job = prepare_job(X, Y, preset="paper", num_warmup=3000, num_samples=2000, thinning=50)
    task = job.tasks()[0]
    start = job.start(task)
    chains = [start, start._replace(chain=with_capacity(start.chain, 20))]
    run_chains([task, task], chains)
    assert capacity(chains[1].chain) == 12
    assert_same_draws(chains[0].result().draws, chains[1].result().draws, 1e-6)


@pytest.mark.parametrize(("most_used", "slots"), [(0, 12), (11, 20), (27, 32), (32, 32)])
def test_shrinking_keeps_every_replicas_terms_in_order(most_used, slots):
    job = mixed_job("thorough", mean_ridges=6, max_ridges=32)
    chain = job.start(job.tasks()[0]).chain._replace(terms=prior_terms(job, 6, seed=1))
    shrunk = shrink(chain, 12, most_used)
    assert capacity(shrunk) == slots
    np.testing.assert_array_equal(shrunk.terms.active.sum(1), chain.terms.active.sum(1))
    for before, after in zip(chain.terms, shrunk.terms, strict=True):
        np.testing.assert_array_equal(after[shrunk.terms.active], before[chain.terms.active])


@pytest.mark.compiles
@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_cache_agrees_with_a_fresh_one_after_100_000_steps(x64, preset):
    """With no rebuild in between, although the engine makes one at every chunk."""
    job = prepare_job(X, Y, preset=preset, prior=bppr.Prior(max_ridges=12), background=False)
    task = job.tasks()[0]
    sampler, length = task.sampler, task.sampler.sweep_length

    @jax.jit
    def run(given, weights, chain):
        def one(carry, index):
            settings, key = SweepSettings(index, length, 0.0), jax.random.key(0)
            *carry, info = sweep_chain(sampler, problem, weights, key, *carry, settings)
            return carry, info.move_counts[1].sum()

        problem, states = build_states(sampler, given, chain)
        start = [chain, states]
        (chain, cached), accepted = lax.scan(one, start, jnp.arange(100_000 // length))
        return cached, build_states(sampler, given, chain)[1], accepted.sum()

    cached, fresh, accepted = jax.device_get(
        run(task.problem, task.proposal_weights, job.start(task).chain)
    )
    assert accepted > 1000
    for name in ["columns", "gram", "response"]:
        np.testing.assert_allclose(getattr(cached, name), getattr(fresh, name), atol=1e-8)
    inverses = [
        each.factor.sqrt_covariance[0] @ each.factor.sqrt_covariance[0].T
        for each in (cached, fresh)
    ]
    np.testing.assert_allclose(*inverses, atol=1e-6 * np.abs(inverses[1]).max())
    explained = [np.sum(each.factor.effects**2) for each in (cached, fresh)]
    np.testing.assert_allclose(*explained, rtol=1e-9)


@pytest.mark.parametrize(
    ("preset", "background"),
    [
        ("paper", None),
        ("default", None),
        pytest.param("thorough", False, marks=pytest.mark.compiles),
        pytest.param("thorough", True, marks=pytest.mark.slow),
    ],
)
def test_resuming_equals_an_unbroken_run(preset, background):
    options = {"preset": preset, "background": background, "num_warmup": 777, "thinning": 70}
    whole, first = (quick_fit(X, Y, num_samples=count, **options) for count in (3000, 500))
    resumed = first.resume(1300, progress_bar=False).resume(1200, progress_bar=False)
    assert (first.num_draws, resumed.num_draws) == (7, 42)
    assert_same_draws(resumed._posterior.function.ridges[0], whole._posterior.function.ridges[0])
    np.testing.assert_array_equal(
        resumed._posterior.stats.accepted, whole._posterior.stats.accepted
    )
    np.testing.assert_array_equal(resumed._posterior.sigma[:, :7], first._posterior.sigma)
    with pytest.raises(ValueError, match="would add no draw"):
        first.resume(10)


@pytest.mark.compiles
@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper", {}),
        # Hamiltonian trajectories magnify rounding, so chains that take them part ways in the end.
        ("default", {"num_warmup": 120, "num_samples": 180, "thinning": 30}),
        pytest.param("default", {"background": False}, marks=pytest.mark.slow),
        pytest.param("thorough", {"background": False}, marks=pytest.mark.slow),
    ],
)
def test_chains_under_vmap_equal_chains_on_threads(preset, options):
    apart, together = (
        quick_fit(X, Y, preset=preset, chain_method=method, **options)
        for method in ("parallel", "vectorized")
    )
    # The paper's prior allows nearly collinear ridges, whose coefficients magnify rounding.
    tolerance = 1e-4 if preset == "paper" else 1e-5
    assert_same_draws(
        apart._posterior.function.ridges[0], together._posterior.function.ridges[0], tolerance
    )


@pytest.mark.slow
def test_short_sweeps_of_a_wide_model_under_vmap_equal_those_on_threads():
    """Sweeps after warm-up get a compiled function of their own, and no sum is written out."""
    wide = np.column_stack([X, np.random.default_rng(2).normal(size=(60, 19))])
    options = {"prior": bppr.Prior(num_basis=6), "num_warmup": 2010, "thinning": 3}
    apart, together = (
        quick_fit(wide, Y, preset="paper", chain_method=method, **options)
        for method in ("parallel", "vectorized")
    )
    assert_same_draws(
        apart._posterior.function.ridges[0], together._posterior.function.ridges[0], 1e-5
    )
    np.testing.assert_array_equal(*(fit._posterior.stats.accepted for fit in (apart, together)))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_methods_for_many_rows_give_the_same_draws(preset, monkeypatch):
    """B stored by column, and quantiles from a histogram."""
    # A stored function is known by its source, and would not see the changed constants.
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "0")
    compile_afresh = compiled._compile.__wrapped__
    # Many rows are never compiled as one function, which rounds differently.
    monkeypatch.setattr(tracing, "ONE_FUNCTION_AVAILABLE", False)
    monkeypatch.setattr(compiled, "_compile", functools.cache(compile_afresh))
    short = quick_fit(X, Y, preset=preset, background=False)
    monkeypatch.setattr(state, "MANY_ROWS", 0)
    monkeypatch.setattr(ranks, "MAX_SORTED", 0)
    monkeypatch.setattr(compiled, "_compile", functools.cache(compile_afresh))
    long = quick_fit(X, Y, preset=preset, background=False)
    assert_same_draws(short._posterior.function.ridges[0], long._posterior.function.ridges[0], 1e-6)


def test_a_chain_depends_on_the_seed_and_its_own_number_alone():
    two, three, other = quick_fit(X, Y), quick_fit(X, Y, num_chains=3), quick_fit(X, Y, seed=1)
    np.testing.assert_array_equal(two._posterior.sigma, three._posterior.sigma[:2])
    sigmas = np.concatenate([three._posterior.sigma, other._posterior.sigma])
    assert len(np.unique(sigmas)) == sigmas.size


def test_a_second_fit_of_similar_size_compiles_nothing(caplog):
    quick_fit(X, Y, preset="paper")
    held = set(loaded._programs)
    prior = bppr.Prior(prob_local=0.5, mean_ridges=3)
    with jax.log_compiles(True):
        quick_fit(X[:51, :4], Y[:51], preset="paper", prior=prior, num_chains=3, thinning=7)
    assert set(loaded._programs) == held
    assert not [record for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize(("warmup", "draws", "thinning"), [(0, 3, 1), (45, 4, 20), (40, 2, 47)])
def test_draws_are_kept_at_the_right_iterations(warmup, draws, thinning):
    plan = Plan(warmup, draws, thinning, sweep_length=20, chunk_sweeps=16)
    chunk = plan.chunk(0)
    sweeps = chunk.settings
    ends = np.cumsum(sweeps.num_steps)
    assert ends[chunk.is_kept].tolist() == [warmup + thinning * (i + 1) for i in range(draws)]
    assert sweeps.num_steps.min() >= 1 and sweeps.num_steps.max() <= 20
    assert ((sweeps.gain > 0) == (ends <= warmup)).all()
