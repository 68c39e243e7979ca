"""Emulate thirteen simulators, beside Gaussian processes fitted on all the rows.

Each result is appended to a file as it arrives, and the same command carries on from there.
"""

import argparse
import itertools
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bppr_jax as bppr
from benchmarks.harness.measure import coverage, header, row
from benchmarks.harness.scoring import Draws, Prediction
from benchmarks.harness.workers import describe_environment
from benchmarks.peers import gaussian_processes, quiet
from benchmarks.peers.entrants import BACKGROUND_ALONE
from benchmarks.problems import Split
from benchmarks.problems.simulators import SIMULATORS

# The study counts every scaled CRPS below this as equally good.
FLOOR = 0.001
KEY = ["rows", "noise", "seed", "problem", "method"]

Outcome = tuple[Prediction, dict[str, Any]]


def _ours(split: Split, seed: int, **options: Any) -> Outcome:
    with quiet():
        fit = bppr.fit(split.X, split.y, seed=seed, progress_bar=False, **options)
    draws, found = np.concatenate(fit.predict_draws(split.X_test)), fit.diagnose()
    facts = {"rhat": float(found.rhat["f"].median()), "run_longer": found.verdict == "run_longer"}
    return Draws(draws.mean(axis=0), draws), facts


def _peer(method: Callable[..., Prediction], split: Split, seed: int, **options: Any) -> Outcome:
    return method(split, seed, noise=False, **options), {}


METHODS: dict[str, Callable[[Split, int], Outcome]] = {
    "default": _ours,
    "ridges alone": partial(_ours, background=False),
    "background alone": partial(_ours, **BACKGROUND_ALONE),
    "hetgpy Matern": partial(_peer, gaussian_processes.hetgpy_gp),
    "hetgpy Gaussian": partial(_peer, gaussian_processes.hetgpy_gp, kernel="Gaussian"),
    "GPBoost": partial(_peer, gaussian_processes.gpboost_gp),
}


def run_one(rows: int, noise: float, seed: int, problem: str, method: str) -> dict[str, Any]:
    """Errors against the noiseless f, over the simulator's scale."""
    simulator = SIMULATORS[problem]
    split, start = simulator.split(rows, noise, seed), time.perf_counter()
    prediction, facts = METHODS[method](split, seed)
    return facts | {
        "seconds": time.perf_counter() - start,
        "crps": float(prediction.crps(split.target).mean() / simulator.scale),
        "rmse": split.rmse(prediction.mean) / simulator.scale,
        "coverage": coverage(prediction.interval(), split.target),
    }


def read_runs(path: Path) -> pd.DataFrame:
    lines = path.read_text().splitlines() if path.exists() else []
    runs = pd.DataFrame(map(json.loads, lines)) if lines else pd.DataFrame(columns=KEY)
    return runs.drop_duplicates(KEY, keep="last")


def report(runs: pd.DataFrame) -> None:
    """For each size and noise, a table of CRPS without noise and of RMSE with it."""
    for (rows, noise), part in runs.assign(crps=runs["crps"].clip(lower=FLOOR)).groupby(KEY[:2]):
        score = "rmse" if noise else "crps"
        means = part.groupby(["problem", "method"]).mean(numeric_only=True)
        table = means[score].unstack().reindex(SIMULATORS, columns=METHODS)
        table = table.dropna(axis=1, how="all")
        covered = means["coverage"].unstack()[table.columns]
        print(f"\n## {rows} rows, noise ratio {noise}: scaled {score.upper()} (coverage)\n")
        header("simulator", *table.columns)
        for name, scores in table.dropna(how="all").iterrows():
            row(name, *(f"{scores[m]:.3g} ({covered.loc[name, m]:.2f})" for m in table.columns))
        row("geometric mean", *np.exp(np.log(table).mean(skipna=False)))
        by_method = part.groupby("method")
        row("mean coverage", *covered.mean())
        row("median seconds", *by_method["seconds"].median()[table.columns])
        if "rhat" in part:
            row("median R-hat of f", *by_method["rhat"].median()[table.columns])
            row("share run_longer", *by_method["run_longer"].mean()[table.columns].astype(float))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.emulation", description=__doc__)
    add = parser.add_argument
    add("--rows", type=int, nargs="+", default=[1000, 500])
    add("--noise", type=float, nargs="+", default=[0.0, 0.1], help="noise variances over f's")
    add("--seeds", type=int, nargs="+", default=[0])
    add("--problems", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    add("--methods", nargs="*", choices=METHODS, default=list(METHODS), help="none: only report")
    add("--redo", action="store_true", help="run again what the file already holds")
    add("--out", type=Path, default=Path(__file__).parent / "results" / "emulation.jsonl")
    args = parser.parse_args()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    done = set(read_runs(args.out)[KEY].itertuples(index=False, name=None))
    for key in itertools.product(args.rows, args.noise, args.seeds, args.problems, args.methods):
        if args.redo or key not in done:
            record = dict(zip(KEY, key, strict=True)) | run_one(*key)
            with args.out.open("a") as file:
                print(json.dumps(record), file=file)
            print(record, file=sys.stderr)
    print(describe_environment())
    report(read_runs(args.out))


if __name__ == "__main__":
    main()
