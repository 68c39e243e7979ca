"""Check a GPU against the CPU, and time both on a batch and on prediction, within ten minutes.

python -m benchmarks.throughput [--data-sets 1024] [--out throughput.json]

Each contender runs in a process of its own, and is stopped if it outlasts its share of the time.
The CPU uses all the machine's cores, on a sample of the data sets. BoTorch's batched Gaussian
process joins if it is installed. Without a GPU, the CPU's figures are given alone.
"""

import argparse
import json
import multiprocessing
import os
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import bppr_jax as bppr
from benchmarks.harness.measure import header, row, seconds, timed
from benchmarks.harness.workers import available_cores, describe_environment
from benchmarks.peers.botorch_models import batched_means
from benchmarks.problems import Split, friedman
from bppr_jax.run.engine import compiled

ROWS, INPUTS, PREDICTED_ROWS = 60, 6, 100_000
CPU_DATA_SETS_PER_CORE = 4
# The seconds that each process may take.
GPU_SECONDS, CPU_SECONDS, PEER_SECONDS = 370, 150, 60
# Rounding sends a GPU's chains along other paths than the CPU's, so the two can agree only to
# within their Monte Carlo error. This is the most that their means may differ, in posterior sds.
MAX_DISTANCE = 0.5
NUM_COMPARED = 4

Results = dict[str, Any]


def _splits(count: int) -> list[Split]:
    return [friedman(ROWS, INPUTS, seed) for seed in range(count)]


def _rmse(splits: list[Split], means: Any) -> float:
    """Return the mean error on the data sets that every contender fits."""
    pairs = zip(splits[:NUM_COMPARED], means, strict=False)
    return float(np.mean([split.rmse(mean) for split, mean in pairs]))


def measure_device(platform: str, count: int) -> Results:
    """Fit a batch and predict many rows on the "cpu" or the "gpu"."""
    splits, compiling, plain_compile = _splits(count), [], compiled._compile

    def timed_compile(*arguments: Any) -> Any:
        function, taken = timed(lambda: plain_compile(*arguments))
        compiling.append(taken)
        return function

    datasets = [(split.X, split.y) for split in splits]
    with jax.default_device(platform):
        if platform == "cpu":  # One fit compiles what the batch needs.
            timed(lambda: bppr.fit_batch(datasets[:1], progress_bar=False))
        else:  # A batch of each size has its own sampler, so the compiling is timed apart.
            compiled._compile = timed_compile
        fits, taken = timed(lambda: bppr.fit_batch(datasets, progress_bar=False))
        many_rows = np.random.default_rng(0).random((PREDICTED_ROWS, INPUTS))
        predicting = min(seconds(lambda: fits[0].predict(many_rows)) for _ in range(2))
        compared = list(zip(fits[:NUM_COMPARED], splits, strict=False))
        means = [fit.predict(split.X_test) for fit, split in compared]
        sds = [fit.predict_draws(split.X_test).std(axis=(0, 1)) for fit, split in compared]
    return {
        "device": jax.devices(platform)[0].device_kind,
        "data_sets": count,
        "seconds_a_data_set": (taken - sum(compiling)) / count,
        "seconds_compiling": sum(compiling),
        "microseconds_a_prediction": 1e6 * predicting / PREDICTED_ROWS,
        "rmse": _rmse(splits, means),
        "moments": np.array([means, sds]),
    }


def measure_botorch(count: int) -> Results:
    """Fit the same data sets as one batched `SingleTaskGP`, on the GPU if PyTorch has one."""
    splits = _splits(count)
    (means, device), taken = timed(lambda: batched_means(splits))
    result = {"device": device, "data_sets": count, "seconds_a_data_set": taken / count}
    return result | {"rmse": _rmse(splits, means)}


def within(limit: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the function's result from a new process, or None after so many seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1024, help="in the GPU's batch")
    parser.add_argument("--out", type=Path, default=Path("throughput.json"))
    arguments = parser.parse_args()
    count = max(arguments.data_sets, NUM_COMPARED)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    on_cpu = min(count, CPU_DATA_SETS_PER_CORE * len(available_cores()))
    results = {"CPU": within(CPU_SECONDS, measure_device, "cpu", on_cpu)}
    has_gpu = jax.default_backend() == "gpu"
    if has_gpu:
        results["GPU"] = within(GPU_SECONDS, measure_device, "gpu", count)
    if find_spec("botorch"):
        results["BoTorch"] = within(PEER_SECONDS, measure_botorch, count if has_gpu else on_cpu)

    moments = {name: result.pop("moments", None) for name, result in results.items() if result}
    summary = {"environment": describe_environment(), "results": results}
    if {"CPU", "GPU"} <= set(moments):
        (means, sds), (gpu_means, _) = moments["CPU"], moments["GPU"]
        summary["distance"] = float(np.sqrt(np.mean(((gpu_means - means) / sds) ** 2)))
    arguments.out.write_text(json.dumps(summary, indent=1))

    print(summary["environment"], end="\n\n")
    keys = "device", "data_sets", "seconds_a_data_set", "microseconds_a_prediction", "rmse"
    header("contender", *(key.replace("_", " ") for key in keys))
    for name, result in results.items():
        row(name, *((result or {"device": "out of time"}).get(key, "") for key in keys))
    if not has_gpu:
        print("\nJAX finds no GPU, so there is nothing to compare with the CPU.")
    elif "distance" not in summary:
        sys.exit("A device ran out of time. Try fewer --data-sets.")
    else:
        print(f"\nThe GPU's means lie {summary['distance']:.2f} posterior sd from the CPU's.")
        if not summary["distance"] < MAX_DISTANCE:
            sys.exit(f"That is more than the {MAX_DISTANCE} that Monte Carlo error explains.")


if __name__ == "__main__":
    main()
