"""Several devices, several processes, GPUs and memory."""

import functools
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.capacity import grow
from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model.numerics.ranks import rank_lookup
from bppr_jax.model.problem import Problem
from bppr_jax.posterior.function.terms import trace_terms
from bppr_jax.run.engine import devices, memory, run
from bppr_jax.run.engine.batch import Batch
from bppr_jax.run.engine.compiled import run_chunks
from tests.run.engine.sharded_fit import LONG, SHORT, sigmas
from tests.sampling import mixed_inputs, mixed_job
from tests.support import quick_fit


def run_together(*argument_lists):
    command, root = (
        [sys.executable, "-m", "tests.run.engine.sharded_fit"],
        Path(__file__).parents[3],
    )
    processes = [subprocess.Popen([*command, *map(str, each)], cwd=root) for each in argument_lists]
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def assert_usual_draws(options, *paths):
    expected = sigmas(**options)
    for path in paths:
        np.testing.assert_allclose(bppr.load(path)._posterior.sigma, expected, rtol=1e-6)


@pytest.mark.slow
def test_four_devices_give_the_draws_of_one(tmp_path):
    run_together([tmp_path])
    assert_usual_draws(SHORT, tmp_path / "short.nc")
    assert_usual_draws(LONG, tmp_path / "long.nc")


@pytest.mark.slow
def test_two_processes_each_get_and_save_the_draws_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_together(*([tmp_path, address, i] for i in range(2)))
    names = "shared.ckpt", "shared_0.nc", "shared_1.nc", "alone.ckpt", "alone.nc"
    assert_usual_draws(LONG, *(tmp_path / name for name in names))


def assert_stays_on_the_gpu(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)\w*", text)
    assert not re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)", text)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from equations(value)


@pytest.mark.parametrize("preset", ["paper", "default", "thorough"])
def test_the_vectorized_sampler_never_waits_for_the_host(x64, preset):
    """A GPU does at each branch, and at each turn of a loop whose length is not fixed."""
    job = mixed_job(preset, boxes=preset != "paper")
    task = job.tasks(vectorized=True)[0]
    arguments = task.plan.chunk(0).settings, (*task.arguments, job.start(task).chain)
    batch = jax.tree.map(lambda array: np.stack([array] * 4), arguments)
    run_sweeps = functools.partial(run_chunks, task.sampler)
    all_equations = list(equations(jax.make_jaxpr(run_sweeps)(*batch).jaxpr))
    names = {
        each.primitive.name for each in all_equations if not each.params.get("branches_platforms")
    }
    assert "scan" in names and not [n for n in names if n in ("while", "cond") or "callback" in n]


def test_the_histogram_for_large_data_sets_stays_off_the_gpu(x64):
    def quartiles(values):
        ranks = np.array([500, 1000, 1500], np.int32)
        return rank_lookup(values)(ranks, ranks + 1)

    exported = jax.export.export(jax.jit(quartiles), platforms=["cuda"])(np.zeros(2000))
    assert "stablehlo.sort" in exported.mlir_module() and "popcnt" not in exported.mlir_module()


@pytest.mark.compiles
def test_the_predictor_lowers_for_cuda_without_host_callbacks(x64, friedman_fit):
    assert_stays_on_the_gpu(
        trace_terms, friedman_fit._posterior.function.ridges[0], np.zeros((10, 6))
    )


def test_batches_fit_the_budget_and_separate_chains_of_different_capacity():
    job = prepare_job(mixed_inputs(), np.arange(48.0), num_chains=11)
    tasks = job.tasks(vectorized=True)
    chains = list(map(job.start, tasks))
    budget = 5 * memory.working_bytes(tasks[0], chains[0])
    chains[3] = chains[3]._replace(chain=grow(chains[3].chain))
    forms = run.number_forms(tasks)
    alone, paired = (run.next_batches(count, budget, tasks, forms, chains) for count in (1, 2))
    assert alone[:3] == [([0, 1, 2, 4], 4), ([5, 6, 7, 8], 4), ([9, 10], 4)]
    assert paired[:2] == [([0, 1, 2, 4, 5, 6, 7, 8], 8), ([9, 10], 8)]
    assert alone[3][0] == paired[2][0] == [3]


def test_chains_share_a_batch_whatever_their_warm_ups_and_batches_have_two_sizes():
    job = prepare_job(mixed_inputs(), np.arange(48.0), num_chains=200)
    tasks = job.tasks(vectorized=True)
    start = job.start(tasks[0])
    chains = [start._replace(sweep=20 * (i % 3), warmup=Warmup(1000 * (i % 2))) for i in range(200)]
    forms = run.number_forms(tasks)
    assert run.next_batches(1, 2**50, tasks, forms, chains) == [(list(range(200)), 256)]
    for num_unfinished in range(1, 200, 9):
        ended = chains[:num_unfinished] + [start._replace(sweep=10**6)] * (200 - num_unfinished)
        batches = run.next_batches(1, 2**50, tasks, forms, ended)
        assert {size for _, size in batches} == {256 if num_unfinished > 128 else 32}
        assert [i for members, _ in batches for i in members] == list(range(num_unfinished))


@pytest.mark.compiles
def test_running_in_several_batches_gives_the_same_draws(monkeypatch):
    sizes, run_one, options = [], run._run_chunk, {"background": False}
    monkeypatch.setattr(memory, "working_bytes", lambda *arguments: 10**9)
    monkeypatch.setattr(memory, "device_budget", lambda mesh: 2 * 10**9)
    monkeypatch.setattr(run, "_run_chunk", lambda *a: (sizes.append(a[0].size), run_one(*a)))
    in_batches = sigmas(chain_method="vectorized", **options)
    assert max(sizes) == 2
    np.testing.assert_allclose(in_batches, sigmas(**options), rtol=1e-6)


@pytest.mark.compiles
@pytest.mark.parametrize("host_changes_states", [False, True])
def test_the_device_runs_a_chunk_while_the_host_records_the_last(monkeypatch, host_changes_states):
    events, call, record = [], Batch._call, run.record_chunk

    def record_and_change(*arguments):
        events.append("r")
        progress = record(*arguments)
        if not host_changes_states:
            return progress
        return progress._replace(chain=progress.chain._replace(tau=2 * progress.chain.tau))

    monkeypatch.setattr(run, "record_chunk", record_and_change)
    options = {"background": False, "num_warmup": 2000, "num_samples": 6000}
    expected = sigmas(**options)
    events.clear()
    monkeypatch.setattr(Batch, "_call", lambda *a: events.append("C") or call(*a))
    np.testing.assert_allclose(sigmas(chain_method="vectorized", **options), expected, rtol=1e-6)
    # A chunk of warm-up and three of sampling: "C" is a call, and "r" records its six chains.
    # A call that began from states which the host then changed has to be made again.
    order = "".join(events).replace(6 * "r", "r")
    assert order == ("CrCCrCCrCr" if host_changes_states else "CrCCrCrr")


@pytest.mark.slow
def test_data_and_states_go_to_the_device_once_and_warm_up_fetches_no_draws(monkeypatch):
    stacked, fetched, stack, fetch = [], [], Batch._stack, devices.to_host
    monkeypatch.setattr(Batch, "_stack", lambda *a: stacked.append(stack(*a)) or stacked[-1])
    monkeypatch.setattr(devices, "to_host", lambda *a: fetched.append(fetch(*a)) or fetched[-1])
    sigmas(chain_method="vectorized", background=False, num_warmup=4000, num_samples=2000)
    assert [info.draw.knots is not None for _, info in fetched] == [False, False, True]
    assert sum(isinstance(each, ChainState) for each in stacked) == 1
    assert sum(isinstance(each[0], Problem) for each in stacked) == 1


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    X = mixed_inputs()
    with pytest.raises(MemoryError, match=r"draws of 2 chains need about [\d,.]+ GB.*thinning"):
        quick_fit(X, X[:, 0], num_samples=10**10, thinning=1)
    monkeypatch.setattr(memory, "host_memory", lambda: 10**5)
    with pytest.raises(MemoryError, match=r"One chain on 48 rows.*GB.*max_ridges"):
        bppr.fit(X, X[:, 0], progress_bar=False)


PMAP = """
from functools import partial
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from bppr_jax.config import presets
from tests.support import quick_fit

presets.GaussianProcess = partial(presets.GaussianProcess, exact_prediction_rows=48)
x = np.random.default_rng(0).random((64, 3))
fit = quick_fit(x, np.sin(4 * x[:, 0] * x[:, 1]))
found = jax.pmap(jax.vmap(fit.as_function()))(x.reshape(2, 32, 3))
np.testing.assert_allclose(found.ravel(), fit.predict(x), atol=1e-4)
"""


@pytest.mark.slow
def test_prediction_by_local_gps_does_not_hang_under_pmap():
    root = Path(__file__).parents[3]
    assert subprocess.run([sys.executable, "-c", PMAP], cwd=root, timeout=600).returncode == 0
