"""Speed beside pyBayesPPR, and how it scales. Run it with nothing else running.

python -m benchmarks.speed iterations first_fit one_function host_devices scaling large surge
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

import bppr_jax as bppr
from benchmarks.harness.measure import (
    header,
    in_new_process,
    peak_bytes,
    row,
    run_parts,
    seconds,
    timed_fit,
)
from benchmarks.peers import fit_pybayesppr
from benchmarks.problems import core_problem, friedman
from bppr_jax.run.host.options import compile_options

PAPER_ITERATIONS = 10_000
# Alone, a step's operations are over a hundred. Fewer are left of the Gibbs and kernel steps.
MAX_DISPATCHED = 60
SCALING_ROWS = (300, 3000, 30_000)
HELD_RIDGES, HELD_ITERATIONS = 12, 4000
_DATA = """
import numpy as np
rng = np.random.default_rng(0)
X = rng.random((300, 6))
y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
y += rng.standard_normal(300)
"""
_OURS = "import bppr_jax; bppr_jax.fit(X, y, progress_bar=False)"
_THEIRS = "import pyBayesPPR; pyBayesPPR.bppr(X, y, silent=True)"


def iterations(repeats: int = 3) -> None:
    """Whole fits of the paper's sampler; medians over seeds.

    Ours are short, so two run on either side of each of the peer's and their times are averaged.
    """
    header("problem", "µs / iteration", "pyBayesPPR", "ratio", "compiling, s")
    for name in ("friedman300", "friedman3000", "piston3000"):
        split, times = core_problem(name, 0), []
        for seed in range(repeats):
            ours = partial(timed_fit, split, preset="paper", num_chains=1, seed=seed)
            cold, before = ours()[1], ours()[1] + ours()[1]
            peer = fit_pybayesppr(split.X, split.y, seed).seconds[0]
            one = (before + ours()[1] + ours()[1]) / 4
            times.append([one, peer, cold - one])
        one, peer, _ = np.median(times, axis=0)
        each = 1e6 / PAPER_ITERATIONS
        row(name, one * each, f"{peer * each:.0f}", peer / one, times[0][2])
    split = core_problem("friedman300", 0)
    times = [[timed_fit(split, preset="paper", num_chains=n)[1] for n in (1, 4)] for _ in range(7)]
    one, four = np.median(times, axis=0)
    print(f"\nOn friedman300, four chains take {four / one:.2f} times as long as one.")


def first_fit(repeats: int = 3) -> None:
    """New processes on friedman300, from start to exit; medians of alternating runs."""

    def process(code: str, **environment: str) -> float:
        inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
        command = [sys.executable, "-W", "ignore", "-c", _DATA + code]
        return seconds(lambda: subprocess.run(command, env=inherited | environment, check=True))

    def one_round() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            return [process(code, XDG_CACHE_HOME=folder) for code in (_OURS, _OURS, _THEIRS)]

    times = [one_round() for _ in range(repeats)]
    cold, warm, peer = np.median(times, axis=0)
    header("process", "seconds", "over pyBayesPPR's")
    row("one pyBayesPPR chain", peer, 1.0)
    row("default fit, empty cache", cold, cold / peer)
    row("default fit, filled cache", warm, warm / peer)


def one_function() -> None:
    """The operations that XLA dispatches for each iteration. Fails if a step is not one."""
    header("preset", "rows", "operations an iteration")
    for preset, rows in (("paper", 300), ("default", 60), ("default", 300), ("default", 500)):
        lengths = {"num_warmup": 1000, "num_samples": 1000, "thinning": 100, "num_chains": 1}
        fit = partial(timed_fit, friedman(rows, 6, 0), preset=preset, **lengths)
        fit()
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder):
                fit()
            (path,) = Path(folder).rglob("*.xplane.pb")
            planes = jax.profiler.ProfileData.from_file(str(path)).planes
        events = (event for plane in planes for line in plane.lines for event in line.events)
        count = sum("hlo_op" in dict(event.stats) for event in events) / 2000
        row(preset, rows, count)
        if not 0 < count < MAX_DISPATCHED:
            sys.exit("XLA did not compile the loop over steps as one function.")


def host_devices(repeats: int = 5) -> None:
    """A compiled fit of 100 rows in a process with many host devices, as PyMC asks for."""
    header("devices", "seconds")
    for count in (1, 100):
        row(count, in_new_process(_with_devices, count, repeats))


def _with_devices(count: int, repeats: int) -> float:
    jax.config.update("jax_num_cpu_devices", count)
    return np.median([timed_fit(friedman(100, 6, 0))[1] for _ in range(1 + repeats)][1:])


def scaling(rounds: int = 5) -> None:
    """One chain held at 12 ridges, beside the floor: one product of a block with B.

    The sizes take turns, so that a change in the machine's speed touches them alike.
    """
    header("rows", "preset", "µs / iteration", "floor, µs", "MB gained in the fit")
    floors = [_floor(rows) for rows in SCALING_ROWS]
    for preset in ("paper", "default"):
        times = [[_held_fit(rows, preset) for rows in SCALING_ROWS] for _ in range(1 + rounds)]
        steps = np.median(times[1:], axis=0) * 1e6 / HELD_ITERATIONS
        for rows, step, floor in zip(SCALING_ROWS, steps, floors, strict=True):
            gained = in_new_process(_bytes_gained, rows, preset)
            row(rows, preset, *(f"{value:,.0f}" for value in (step, 1e6 * floor, gained / 1e6)))


def _held_fit(rows: int, preset: str) -> float:
    # So large a λ keeps every slot full, and so M equal.
    prior = bppr.Prior(mean_ridges=1e100, max_ridges=HELD_RIDGES)
    lengths = {"num_warmup": HELD_ITERATIONS - 400, "num_samples": 400, "thinning": 100}
    options = {"preset": preset, "prior": prior, "background": False, "num_chains": 1}
    return timed_fit(friedman(rows, 6, 0), **options, **lengths)[1]


def _bytes_gained(rows: int, preset: str) -> int:
    jax.devices()
    before = psutil.Process().memory_info().rss
    _held_fit(rows, preset)
    return peak_bytes() - before


def _floor(rows: int, passes: int = 200) -> float:
    """Seconds for the product, with B stored whichever way is quicker."""
    products = {
        (rows, 4 * HELD_RIDGES): lambda block, B: block @ B,
        (4 * HELD_RIDGES, rows): lambda block, B: B @ block.T,
    }

    def median_time(shape: tuple[int, int]) -> float:
        def repeat(block: jax.Array, B: jax.Array) -> jax.Array:
            def once(_: int, block: jax.Array) -> jax.Array:
                return block.at[0, 0].add(jax.lax.optimization_barrier(product(block, B)).sum())

            return jax.lax.fori_loop(0, passes, once, block)

        product, run = (
            products[shape],
            jax.jit(repeat, compiler_options=compile_options(jax.devices()[0])),
        )
        arrays = jax.device_put((np.zeros((4, rows)), np.ones(shape)))
        return np.median([seconds(lambda: run(*arrays).block_until_ready()) for _ in range(7)])

    with jax.enable_x64(True):
        return min(map(median_time, products)) / passes


def large() -> None:
    """A default fit of 100,000 rows and 10 inputs, in a process of its own."""
    header("seconds", "peak GB", "RMSE")
    row(*in_new_process(_large_fit))


def _large_fit() -> tuple[float, float, float]:
    split = friedman(100_000, 10, seed=0)
    fit, taken = timed_fit(split)
    return taken, peak_bytes() / 1e9, split.rmse(fit.predict(split.X_test))


def surge() -> None:
    """The size of the paper's storm surge job: one chain of 150,000 iterations on 3,000 rows."""
    split = core_problem("piston3000", 0)
    options = {"num_chains": 1, "num_warmup": 140_000, "num_samples": 10_000}
    fit, taken = timed_fit(split, preset="paper", **options)
    header("seconds, with compiling", "ridges", "RMSE")
    row(taken, fit._posterior.num_ridges.mean(), split.rmse(fit.predict(split.X_test)))


if __name__ == "__main__":
    os.environ["BPPR_JAX_CACHE_MB"] = "0"  # so that a first fit shows the time of compiling
    run_parts(__doc__, iterations, first_fit, one_function, host_devices, scaling, large, surge)
