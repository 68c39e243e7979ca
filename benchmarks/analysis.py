"""The accuracy of ALE and Sobol indices, their speed and that of prediction, and peak memory.

python -m benchmarks.analysis [accuracy] [speed] [memory]
"""

import itertools
import pickle
import tempfile
from pathlib import Path

import numpy as np

import bppr_jax as bppr
from benchmarks.harness.measure import in_new_process, peak_bytes, run_parts, seconds
from benchmarks.peers import fit_pybayesppr
from benchmarks.problems import core_problem, friedman_function

SAMPLE = ("chain", "draw")
ISHIGAMI = {"first_order": (0.314, 0.442, 0.0), "total": (0.558, 0.442, 0.244)}
SOBOL_POINTS = 4096


def default_fit(name: str, seed: int) -> bppr.Fit:
    split = core_problem(name, seed)
    return bppr.fit(split.X, split.y, seed=seed, progress_bar=False)


def accuracy(seed: int = 0) -> None:
    fit = default_fit("friedman300", seed)
    effect = fit.ale("x4").mean(SAMPLE)
    print(f"friedman300: slope of x4 {np.polyfit(effect['x4'], effect, 1)[0]:.2f} (target 10 ± 1)")
    spans = [np.ptp(fit.ale(name).mean(SAMPLE).values) for name in fit.input_names]
    print(f"  range of the effect of x6 {spans[5]:.2f}; of the next smallest {min(spans[:5]):.2f}")
    pairs = itertools.combinations(fit.input_names, 2)
    sizes = sorted((float(fit.ale(*pair).mean(SAMPLE).std()), ":".join(pair)) for pair in pairs)
    print("  largest two-way effects (sd):", *(f"{pair} {sd:.2f}" for sd, pair in sizes[:-3:-1]))
    raw, counted = (float(fit.inclusion(**options)[5]) for options in ({"threshold": 0}, {}))
    print(f"  inclusion of x6 {counted:.2f}; with threshold=0, {raw:.2f}")

    indices = default_fit("ishigami500", seed).sobol().mean(SAMPLE)
    for name, exact in ISHIGAMI.items():
        found = indices[name].values
        error = np.abs(found - exact).max()
        print(f"ishigami500: {name} {found.round(3)}, largest error {error:.3f} (target 0.03)")


def speed(seed: int = 0, repeats: int = 5) -> None:
    """One chain of the paper's model on each side; the best of `repeats` alternating runs."""
    split = core_problem("friedman300", seed)
    fit = bppr.fit(split.X, split.y, preset="paper", num_chains=1, seed=seed, progress_bar=False)
    peer = fit_pybayesppr(split.X, split.y, seed).models[0]
    ridges = float(fit.to_arviz().posterior["num_ridges"].mean()), np.mean(peer.samples.n_ridge)
    print(f"Mean ridges a draw: {ridges[0]:.1f}, and for pyBayesPPR {ridges[1]:.1f}")
    X = np.random.default_rng(seed).random((10_000, split.X.shape[1]))
    tasks = {
        "Prediction, 1,000 draws at 10,000 rows": (
            lambda: fit.predict_draws(X),
            lambda: peer.predict(X),
        ),
        f"Sobol indices, 100 draws at {SOBOL_POINTS:,} points": (
            lambda: fit.sobol(num_draws=100, num_points=SOBOL_POINTS),
            lambda: peer.sobol(mcmc_use=list(range(9, 1000, 10)), n_mc=SOBOL_POINTS),
        ),
    }
    for label, (ours, theirs) in tasks.items():
        ours()  # compiles
        own, other = np.min([(seconds(ours), seconds(theirs)) for _ in range(repeats)], axis=0)
        print(
            f"{label}: {own:.3f} s, pyBayesPPR {other:.3f} s: {other / own:.1f}x as fast; "
            f"{other / own * ridges[0] / ridges[1]:.1f}x for each ridge"
        )


def memory(seed: int = 0) -> None:
    """Each case predicts in a fresh process, which does nothing else."""
    rng = np.random.default_rng(seed)
    X, grid = rng.random((200, 4)), np.linspace(0, 1, 10_000)
    Y = np.column_stack([friedman_function(np.insert(X, 0, t, axis=1)) for t in grid])
    Y += 0.1 * rng.standard_normal(Y.shape)
    cases = {
        100_000: default_fit("friedman300", seed),
        1000: bppr.fit(X, Y, seed=seed, progress_bar=False),
    }
    for rows, fit in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fit.pickle")
            path.write_bytes(pickle.dumps(fit))
            taken, peak = in_new_process(_predict_alone, path, rows)
        print(
            f"predict and predict_interval, {rows:,} rows, {len(fit.output_names):,} output(s), "
            f"{fit.num_components} component(s): {peak / 1e9:.2f} GB (limit 2), {taken:.1f} s"
        )


def _predict_alone(path: Path, rows: int) -> tuple[float, int]:
    fit = pickle.loads(path.read_bytes())
    X = np.random.default_rng(0).random((rows, len(fit.input_names)))
    return seconds(lambda: (fit.predict(X), fit.predict_interval(X))), peak_bytes()


if __name__ == "__main__":
    run_parts(__doc__, accuracy, speed, memory)
