"""Accuracy, coverage and convergence on the core problems. Run it with nothing else running.

python -m benchmarks.accuracy [core] [paper] [thorough] [robustness] [start] [skewed] --data FOLDER
"""

from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.measure import coverage, header, remembered, row, run_parts, timed_fit
from benchmarks.harness.workers import available_cores, pinned_pool
from benchmarks.peers import fit_pybayesppr
from benchmarks.problems import CORE_PROBLEMS, REAL, Split, core_problem, friedman, simulate
from benchmarks.problems.scenarios import all_scenarios

SEEDS = (0, 1, 2)
PEER_CHAINS = 4


def _peer_chain(split: Split, seed: int) -> tuple[np.ndarray, float] | None:
    try:
        chains = fit_pybayesppr(split.X, split.y, seed)
    except RuntimeError:
        return None
    return chains.function_draws(split.X_test).mean(axis=(0, 1)), chains.seconds[0]


def _peer(pool: Executor, split: Split, seed: int) -> tuple[float, float, float]:
    """The peer's median RMSE for one chain, its RMSE pooled, and the seconds of a chain run alone.

    For the first seed one chain runs alone, and is timed. All others share the cores.
    """
    seeds = range(PEER_CHAINS * seed, PEER_CHAINS * (seed + 1))
    results = [pool.submit(_peer_chain, split, seeds[0]).result()] if seed == SEEDS[0] else []
    results += pool.map(partial(_peer_chain, split), seeds[len(results) :])
    finished = [result for result in results if result]
    if len(finished) < PEER_CHAINS:
        print(f"({PEER_CHAINS - len(finished)} pyBayesPPR chain(s) crashed, and are left out)")
    means = [mean for mean, _ in finished]
    single = float(np.median([split.rmse(mean) for mean in means]))
    return single, split.rmse(np.mean(means, axis=0)), finished[0][1]


def core(data: Path) -> None:
    """Medians over seeds; coverage is a mean, of f where it is known and otherwise of y."""
    header(
        "problem", "RMSE", "over 1 peer chain", "over 4", "coverage", "seconds", "4 peer chains, s"
    )
    summary = {}
    with pinned_pool(min(len(available_cores()), PEER_CHAINS)) as pool:
        for name in CORE_PROBLEMS:
            results = []
            for seed in SEEDS:
                split = core_problem(name, seed, data)
                fit, taken = timed_fit(split, seed=seed)
                error = split.rmse(fit.predict(split.X_test))
                bounds = fit.predict_interval(split.X_test, noise=name in REAL)
                one, four, chain = _peer(pool, split, seed)
                covered = coverage(bounds, split.target)
                results.append([error, error / one, error / four, covered, taken, 4 * chain])
            # Only the first seed compiles, as a rule, so the median time is that once compiled.
            summary[name] = np.median(results, axis=0)
            summary[name][3] = np.mean(results, axis=0)[3]
            summary[name][5] = results[0][5]
            row(name, *summary[name])
    ratios = np.exp(np.log([values[1:3] for values in summary.values()]).mean(axis=0))
    row("geometric mean", "", *ratios, "", "", "")
    print(f"\nMean coverage on the real problems: {np.mean([summary[n][3] for n in REAL]):.3f}")


def paper(data: Path) -> None:
    """The paper's preset: its Friedman example on five data sets, and concrete beside the peer."""
    results = []
    for seed in range(5):
        split = core_problem("friedman300", seed)
        fit, _ = timed_fit(split, preset="paper", seed=seed)
        covered = coverage(fit.predict_interval(split.X_test), split.y_test)
        results.append(
            [split.rmse(fit.predict(split.X_test)), fit._posterior.sigma.mean(), covered]
        )
    header("friedman300: RMSE", "mean of σ", "coverage of y")
    row(*np.mean(results, axis=0))
    print()
    header("concrete: split", "RMSE", "4 peer chains", "ratio")
    with pinned_pool(min(len(available_cores()), PEER_CHAINS)) as pool:
        for seed in SEEDS:
            split = core_problem("concrete", seed, data)
            error = split.rmse(timed_fit(split, preset="paper", seed=seed)[0].predict(split.X_test))
            pooled = _peer(pool, split, seed)[1]
            row(seed, error, pooled, error / pooled)


@remembered
def _convergence(name: str, seed: int, data: Path) -> list[float]:
    split = core_problem(name, seed, data)
    found = timed_fit(split, preset="thorough", seed=seed)[0].diagnose(split.X_test[:50])
    rhat, trips = found.rhat["f"], int(found.sampler["round_trips"].sum())
    return [float(rhat.median()), float(rhat.max()), round(float(found.ess["f"].median())), trips]


def thorough(data: Path) -> None:
    """Convergence of f at 50 test points, on the problems of under 1,000 rows. It resumes."""
    header("problem", "seed", "median R-hat", "largest", "median ESS", "round trips")
    small = [name for name in CORE_PROBLEMS if len(core_problem(name, 0, data).y) < 1000]
    for name, seed in [*((name, 0) for name in small), ("friedman300", 1), ("friedman300", 2)]:
        median, largest, *counts = _convergence(name, seed, data)
        row(name, seed, f"{median:.3f}", f"{largest:.3f}", *counts)


def robustness(data: Path) -> None:
    """Inert inputs, pure noise, no noise, and ridges that explode between the training rows."""
    header("check", "result")
    ratios = []
    for seed in SEEDS:
        wide = friedman(300, 100, seed)
        narrow = Split(wide.X[:, :6], wide.y, wide.X_test[:, :6], wide.y_test, wide.f_test)
        errors = [s.rmse(timed_fit(s, seed=seed)[0].predict(s.X_test)) for s in (wide, narrow)]
        ratios.append(f"{errors[0] / errors[1]:.2f}")
    row("Friedman's RMSE with 100 inputs over that with 6, by seed", ", ".join(ratios))
    box = [(0, 1)] * 6
    for label, split in {
        "pure noise of sd 1": simulate(lambda X: 0 * X[:, 0], box, 300, 1.0, 0),
        "a linear function of sd 1.1, no noise": simulate(
            lambda X: X[:, :3] @ [1, 2, 3], box, 300, 0, 0
        ),
        "Friedman's function, of sd 4.9, no noise": friedman(300, 6, 0, noise=0.0),
    }.items():
        row(f"RMSE on {label}", split.rmse(timed_fit(split)[0].predict(split.X_test)))
    excess = []
    for seed in range(20):
        split = core_problem("concrete", seed, data)
        inside = np.all((split.X.min(0) <= split.X_test) & (split.X_test <= split.X.max(0)), axis=1)
        values = timed_fit(split, seed=seed)[0].predict(split.X_test[inside])
        beyond = max(values.max() - split.y.max(), split.y.min() - values.min(), 0.0)
        excess.append(beyond / np.ptp(split.y))
    row("concrete, 20 splits: farthest prediction beyond y's range, in ranges", max(excess))


def start(data: Path) -> None:
    """The default with `init_strategy="pursuit"` over the default; one seed."""
    header("problem", "RMSE, warm over cold")
    ratios = []
    for name in CORE_PROBLEMS:
        split = core_problem(name, 0, data)
        fits = (timed_fit(split, init_strategy=each)[0] for each in ("pursuit", "empty"))
        warm, cold = (split.rmse(fit.predict(split.X_test)) for fit in fits)
        ratios.append(warm / cold)
        row(name, ratios[-1])
    row("geometric mean", np.exp(np.mean(np.log(ratios))))


def skewed() -> None:
    """RMSE on ten splits of MASS's `cpus`, whose inputs and response all have long tails."""
    splits = [all_scenarios(None)["cpus"].split(seed) for seed in range(10)]
    header("method", "mean RMSE", "geometric mean")

    def show(method: str, errors: list[float]) -> None:
        row(method, np.mean(errors), np.exp(np.mean(np.log(errors))))

    for transform in ("identity", "auto"):
        fits = [timed_fit(s, transform=transform, seed=i)[0] for i, s in enumerate(splits)]
        errors = [s.rmse(fit.predict(s.X_test)) for s, fit in zip(splits, fits, strict=True)]
        show(f'`transform="{transform}"`', errors)
    errors = []
    for seed, split in enumerate(splits):
        draws = fit_pybayesppr(split.X, split.y, seed, PEER_CHAINS).function_draws(split.X_test)
        errors.append(split.rmse(draws.mean(axis=(0, 1))))
    show("4 peer chains", errors)


if __name__ == "__main__":
    run_parts(__doc__, core, paper, thorough, robustness, start, skewed)
