"""What the benchmark scripts share: clocks, fresh processes and a command line."""

import argparse
import functools
import inspect
import json
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import bppr_jax as bppr
from benchmarks.harness.workers import describe_environment
from benchmarks.peers import quiet
from benchmarks.problems import Split

RESULTS = Path(__file__).parents[1] / "results"


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep each result in a file, so that a run can be resumed. Delete the file to start afresh."""
    path = RESULTS / f"{function.__name__.strip('_')}.jsonl"

    @functools.wraps(function)
    def look_up(*arguments: Any) -> Any:
        key = json.loads(json.dumps(arguments, default=lambda path: path.name))
        for known, result in map(
            json.loads, path.read_text().splitlines() if path.exists() else []
        ):
            if known == key:
                return result
        result = function(*arguments)
        RESULTS.mkdir(exist_ok=True)
        with path.open("a") as file:
            print(json.dumps([key, result], default=float), file=file)
        return result

    return look_up


def geometric_mean(values: Any) -> Any:
    return np.exp(np.mean(np.log(values), axis=0))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of some work, and the seconds it took."""
    start = time.perf_counter()
    with quiet():
        result = work()
    return result, time.perf_counter() - start


def seconds(work: Callable[[], Any]) -> float:
    return timed(work)[1]


def timed_fit(split: Split, **options: Any) -> tuple[bppr.Fit, float]:
    return timed(lambda: bppr.fit(split.X, split.y, progress_bar=False, **options))


def coverage(bounds: tuple[np.ndarray, np.ndarray], truth: np.ndarray) -> float:
    return float(np.mean((bounds[0] <= truth) & (truth <= bounds[1])))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # On Linux, getrusage counts the parent's memory at the time of the fork as well.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM"):
            return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def row(*cells: Any) -> None:
    """Print a row of a Markdown table."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def run_parts(description: str | None, *functions: Callable[..., None]) -> None:
    """Run the functions named on the command line, or all; some take a `data` folder."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help="some of " + ", ".join(parts))
    parser.add_argument("--data", type=Path, help="a folder with the real problems' CSV files")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    chosen = [parts[name] for name in arguments.parts or parts]
    needy = [part for part in chosen if "data" in inspect.signature(part).parameters]
    if needy and arguments.data is None:
        parser.error(f"{needy[0].__name__} needs --data FOLDER")
    print(describe_environment())
    for part in chosen:
        print(f"\n## {part.__name__}\n", flush=True)
        part(**({"data": arguments.data} if part in needy else {}))
