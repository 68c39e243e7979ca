"""Several outputs and many data sets, beside the peers. Run it with nothing else running.

python -m benchmarks.batches [curves] [field] [speed] [host]
"""

import os
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

import bppr_jax as bppr
from benchmarks import peers
from benchmarks.harness.measure import (
    coverage,
    header,
    in_new_process,
    row,
    run_parts,
    seconds,
    timed_fit,
)
from benchmarks.harness.workers import available_cores, pinned_pool
from benchmarks.problems import friedman, functional_friedman, spill
from bppr_jax.data import fit_response
from bppr_jax.run.engine import devices
from bppr_jax.run.host import programs

COMPONENTS = 15


def curves() -> None:
    """Functional Friedman; means over three data sets."""
    header("components", "RMSE", "coverage of y", "seconds")
    for count in (COMPONENTS, 3):
        results = []
        for seed in range(3):
            split = functional_friedman(seed)
            fit, taken = timed_fit(split, num_components=count, seed=seed)
            covered = coverage(fit.predict_interval(split.X_test), split.y_test)
            results.append([split.rmse(fit.predict(split.X_test)), covered, taken])
        row(count, *np.mean(results, axis=0))


def field() -> None:
    """The spill, with every method on 15 principal components."""
    split = spill(0)
    response, _, scores = fit_response(split.y, len(split.y), num_components=COMPONENTS)
    header("method", "RMSE")
    fit, _ = timed_fit(split, num_components=COMPONENTS)
    row("default", split.rmse(fit.predict(split.X_test)))
    with pinned_pool(len(available_cores())) as pool:
        bass = pool.submit(_bass_error)
        jobs = [pool.submit(_peer, split.X, y, i, split.X_test) for i, y in enumerate(scores.T)]
        predicted = np.column_stack([job.result() for job in jobs])
        row("pyBayesPPR", split.rmse(response.center + predicted @ response.loadings))
        row("pyBASS's bassPCA", bass.result())
    row(
        "truncation alone",
        split.rmse(response.center + response.scores(split.y_test) @ response.loadings),
    )


def speed() -> None:
    """The paper's sampler at equal iterations. We compile in a new process; the peer's workers,
    one for each core, are started beforehand."""
    curve = functional_friedman(0)
    scores = fit_response(curve.y, len(curve.y), num_components=COMPONENTS)[2]
    tables = [friedman(int(n), 6, i) for i, n in enumerate(np.linspace(200, 300, 64))]
    datasets = [(data_set.X, data_set.y) for data_set in tables]
    cases = {
        "functional Friedman, 15 components × 4 chains": (
            ([(curve.X, curve.y)], {"num_components": COMPONENTS, "num_chains": 4}),
            [(curve.X, y) for y in scores.T for _ in range(4)],
        ),
        "64 data sets of 200–300 rows, 1 chain each": ((datasets, {"num_chains": 1}), datasets),
    }
    header("job", "seconds", "pyBayesPPR", "ratio")
    with pinned_pool(len(available_cores())) as pool:
        list(pool.map(_load_peer, available_cores()))
        for label, (ours, chains) in cases.items():
            our_seconds = in_new_process(_time_batch, *ours)
            arguments = *zip(*chains, strict=True), range(len(chains))
            other = seconds(lambda arguments=arguments: list(pool.map(_peer, *arguments)))
            row(label, our_seconds, other, other / our_seconds)


def host(count: int = 256) -> None:
    """What a GPU could not shorten, in a vectorized default batch of 60 rows each, on one core."""
    with pinned_pool(1) as pool:
        costs = pool.submit(_host_costs, count).result()
    header("host's seconds a data set", "programs", "MB sent a data set", "MB fetched")
    row(*costs)


def _host_costs(count: int) -> tuple[float, int, float, float]:
    os.environ[programs.LIMIT_VARIABLE] = "0"
    jax.config.update("jax_enable_compilation_cache", False)
    totals: Counter[str] = Counter()

    def watch(owner: Any, name: str, tally: Callable[[Any, Any, float], dict[str, float]]) -> None:
        def watched(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = jax.block_until_ready(plain(*arguments))
            totals.update(tally(arguments, result, time.perf_counter() - start))
            return result

        plain = getattr(owner, name)
        setattr(owner, name, watched)

    def megabytes(tree: Any) -> float:
        return sum(a.nbytes for a in jax.tree.leaves(tree) if isinstance(a, np.ndarray)) / 1e6

    watch(Compiled, "__call__", lambda given, _, taken: {"busy": taken, "sent": megabytes(given)})
    watch(programs, "load_or_compile", lambda *call: {"busy": call[2], "programs": 1})
    watch(devices, "keep_on_devices", lambda given, *_: {"sent": megabytes(given)})
    watch(devices, "to_host", lambda _, result, __: {"fetched": megabytes(result)})
    datasets = [(data_set.X, data_set.y) for data_set in (friedman(60, 6, i) for i in range(count))]
    options = {"chain_method": "vectorized", "progress_bar": False}
    whole = seconds(lambda: bppr.fit_batch(datasets, **options).summary())
    sent, fetched = totals["sent"] / count, totals["fetched"] / count
    return (whole - totals["busy"]) / count, totals["programs"], sent, fetched


def _time_batch(datasets: list[tuple[np.ndarray, np.ndarray]], options: dict[str, int]) -> float:
    return seconds(lambda: bppr.fit_batch(datasets, preset="paper", progress_bar=False, **options))


def _peer(X: np.ndarray, y: np.ndarray, seed: int, X_new: np.ndarray | None = None) -> object:
    chains = peers.fit_pybayesppr(X, y, seed)
    return None if X_new is None else chains.function_draws(X_new).mean(axis=(0, 1))


def _load_peer(_: int) -> None:
    import pyBayesPPR  # noqa: F401


def _bass_error() -> float:
    split = spill(0)
    return split.rmse(peers.bass_pca(split, 0, COMPONENTS).mean)


if __name__ == "__main__":
    run_parts(__doc__, curves, field, speed, host)
