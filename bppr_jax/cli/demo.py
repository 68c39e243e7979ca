"""`bppr demo`: fit the paper's first example, and score it on new rows."""

import time

import numpy as np

from bppr_jax import api
from bppr_jax.cli.options import Preset, Quiet, Seed
from bppr_jax.data.arguments import whole_number

NUM_TRAINING, NUM_TEST, NUM_INPUTS = 300, 2000, 6


def demo(preset: Preset = "default", seed: Seed = 0, quiet: Quiet = False) -> None:
    """Fit the paper's Friedman example and print its scores."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    X = rng.uniform(size=(NUM_TRAINING + NUM_TEST, NUM_INPUTS))
    f = _friedman(X)
    y = f + rng.standard_normal(len(f))
    train, test = slice(NUM_TRAINING), slice(NUM_TRAINING, None)

    start = time.perf_counter()
    fit = api.fit(X[train], y[train], preset=preset, seed=seed, progress_bar=not quiet)
    seconds = time.perf_counter() - start

    rmse = np.sqrt(np.mean((fit.predict(X[test]) - f[test]) ** 2))
    lower, upper = fit.predict_interval(X[test])
    coverage = np.mean((lower <= y[test]) & (y[test] <= upper))
    print("Friedman's function, with standard normal noise:")
    print("  f = 10 sin(pi x1 x2) + 20 (x3 - 0.5)^2 + 10 x4 + 5 x5, and x6 is inert\n")
    print(f"{fit}\n")
    print(f"Fitted in {seconds:.1f} s, with any compilation. Scores on {NUM_TEST:,} new rows:")
    print(f"  test RMSE against f        {rmse:.3f}  (the paper reports 0.38 on its own sample)")
    print(f"  posterior mean of sigma    {fit._posterior.sigma.mean():.3f}  (the truth is 1)")
    print(f"  coverage of 95% intervals  {coverage:.3f}")


def _friedman(X: np.ndarray) -> np.ndarray:
    """Evaluate Friedman's test function, which ignores all but the first five inputs."""
    x1, x2, x3, x4, x5 = X.T[:5]
    return 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5
