"""The default beside that of an earlier release, on the core problems. Run nothing else with it.

git worktree add FOLDER COMMIT
python -m benchmarks.releases FOLDER --data FOLDER
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import header, row
from benchmarks.problems import CORE_PROBLEMS
from benchmarks.workers import describe_environment

# Each side is a process in its own checkout, which answers a line of JSON with another.
_WORKER = """
import json, sys
from benchmarks.measure import coverage, timed_fit
from benchmarks.problems import REAL, core_problem
for name, seed, data in map(json.loads, sys.stdin):
    split = core_problem(name, seed, data)
    fit, seconds = timed_fit(split, seed=seed)
    found = fit.diagnose()
    print(json.dumps({
        "rmse": split.rmse(fit.predict(split.X_test)),
        "coverage": coverage(fit.predict_interval(split.X_test, noise=name in REAL), split.target),
        "rhat": float(found.rhat["f"].median()),
        "run_longer": found.verdict == "run_longer",
        "seconds": seconds,
    }), flush=True)
"""


def _start(checkout: Path) -> subprocess.Popen:
    inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        cwd=checkout,
        env=inherited | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(worker: Any, *question: Any) -> dict[str, float]:
    print(json.dumps(question), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--data", type=Path, required=True, help="the real problems' CSV files")
    parser.add_argument(
        "--seeds", type=int, default=2, help="the first compiles; the last is timed"
    )
    parser.add_argument("--problems", nargs="+", choices=CORE_PROBLEMS, default=CORE_PROBLEMS)
    args = parser.parse_args()
    print(describe_environment(), end="\n\n")
    ratios = ["RMSE over the earlier", "time over the earlier", "the same, first fit"]
    header("problem", "RMSE", "coverage", "R-hat", "run_longer", "seconds", *ratios)
    table = []
    with _start(Path(__file__).parents[1]) as now, _start(args.earlier.resolve()) as earlier:
        for name in args.problems:
            runs = [
                [_ask(side, name, seed, str(args.data.resolve())) for side in (now, earlier)]
                for seed in range(args.seeds)
            ]
            both = {key: np.array([[r[key] for r in pair] for pair in runs]) for key in runs[0][0]}
            rmse, times = both["rmse"].mean(axis=0), both["seconds"]
            table.append([rmse[0] / rmse[1], *(times[:, 0] / times[:, 1])[[-1, 0]]])
            rhat, longer = both["rhat"][:, 0].mean(), both["run_longer"][:, 0].sum()
            covered = both["coverage"][:, 0].mean()
            row(name, rmse[0], covered, rhat, f"{longer} of {args.seeds}", times[-1, 0], *table[-1])
    row("geometric mean", *[""] * 5, *np.exp(np.log(table).mean(axis=0)))


if __name__ == "__main__":
    main()
