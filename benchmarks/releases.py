"""The default beside Gaussian processes, pyBayesPPR, the other presets or an earlier release.

python -m benchmarks.releases --data FOLDER --sets ridges formulas real --methods now GP
git worktree add FOLDER COMMIT && python -m benchmarks.releases FOLDER --data FOLDER

Each result is appended to a file as it arrives, and the same command carries on from there. The
times are processor times for the last seed, for which the programs are compiled.
"""

import argparse
import itertools
import json
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.emulation import FLOOR
from benchmarks.harness.checkouts import Checkout
from benchmarks.harness.measure import RESULTS, coverage, geometric_mean, header, row
from benchmarks.harness.scoring import Draws, Prediction
from benchmarks.harness.workers import describe_environment
from benchmarks.peers import fit_pybayesppr
from benchmarks.peers.botorch_models import saas_ensemble, single_task_gp
from benchmarks.peers.gaussian_processes import tuned_gp
from benchmarks.problems import CORE_PROBLEMS, Split, core_problem, few_runs, many_inputs
from benchmarks.problems.simulators import SIMULATORS

KEY = ["set", "problem", "seed", "method"]
BOTORCH_PEERS = {"SingleTaskGP": single_task_gp, "SAAS": saas_ensemble}
METHODS = ("now", "earlier", "GP", *BOTORCH_PEERS, "quick", "thorough", "pyBayesPPR")


class Set(NamedTuple):
    problems: Sequence[str]
    split: Callable[[str, int, Any], Split]  # from a name, a seed and the folder of data
    options: tuple[tuple[str, Any], ...] = ()
    score: str = "crps"
    floor: float = 0.0
    folds: int = 0  # if the seeds number folds, whose scores are averaged as they are


_RIDGES = Set(tuple(few_runs.RIDGE_SUMS), lambda name, seed, _: few_runs.ridge_sum(name, seed))
_FORMULAS = Set(few_runs.FORMULAS, lambda name, seed, _: few_runs.formula(name, seed))
SETS = {
    "ridges": _RIDGES,
    "ridges-exact": _RIDGES._replace(options=(("noise_sd", 0),)),
    "four-ridges": Set(("four ridges",), lambda _, seed, __: few_runs.four_ridges(seed)),
    "noisy": Set(few_runs.FORMULAS, lambda name, seed, _: few_runs.noisy_formula(name, seed)),
    "many-inputs": Set(
        tuple(many_inputs.PROBLEMS),
        lambda name, seed, _: many_inputs.split(name, seed),
        score="rmse",
    ),
    "formulas": _FORMULAS,
    "formulas-exact": _FORMULAS._replace(options=(("noise_sd", 0),)),
    "real": Set(
        tuple(few_runs.REAL_RUNS),
        lambda name, seed, data: few_runs.real_simulator(name, seed, data / "simulators"),
    ),
    "folds": Set(
        few_runs.FOLDED,
        lambda name, number, data: few_runs.fold(name, number, data / "simulators"),
        folds=few_runs.NUM_FOLDS,
    ),
    "thousand": Set(
        tuple(SIMULATORS), lambda name, seed, _: SIMULATORS[name].split(1000, 0, seed), floor=FLOOR
    ),
    "core": Set(CORE_PROBLEMS, core_problem, score="rmse"),
}


def scores(mean: np.ndarray, prediction: Prediction, split: Split) -> dict[str, float]:
    """Against f where it is known, and otherwise y. CRPS is over the sd of the whole response."""
    sd = np.std(np.r_[split.y, split.target], ddof=1)
    return {
        "crps": float(prediction.crps(split.target).mean() / sd),
        "rmse": split.rmse(mean),
        "coverage": coverage(prediction.interval(), split.target),
    }


def _one_peer_chain(split: Split, seed: int) -> dict[str, float]:
    chains = fit_pybayesppr(split.X, split.y, seed)
    found = chains.predict(split.X_test, seed)
    if split.f_test is not None:
        found = Draws(found.mean, chains.function_draws(split.X_test)[0])
    return scores(found.mean, found, split) | {"seconds": chains.seconds[0]}


def read_runs(path: Path) -> pd.DataFrame:
    lines = path.read_text().splitlines() if path.exists() else []
    runs = pd.DataFrame(map(json.loads, lines)) if lines else pd.DataFrame(columns=KEY)
    return runs.drop_duplicates(KEY, keep="last")


def report(name: str, runs: pd.DataFrame) -> None:
    """Only the seeds that every method finished count."""
    chosen = SETS[name]
    methods = [method for method in METHODS if method in set(runs["method"])]
    wide = runs.pivot(index=["problem", "seed"], columns="method")
    wide = wide[wide["coverage"].notna().all(axis=1)]
    by_problem = partial(pd.DataFrame.groupby, by="problem")
    found = wide[chosen.score][methods].clip(lower=chosen.floor)
    table = by_problem(found).agg("mean" if chosen.folds else geometric_mean)
    covered = by_problem(wide["coverage"][methods]).mean()
    print(f"\n## {name}: {chosen.score.upper()} (coverage)\n")
    header("problem", *methods, "now over earlier")
    table.loc["mean"], covered.loc["mean"] = geometric_mean(table), covered.mean()
    for problem, each in table.iterrows():
        cells = (f"{each[m]:.3g} ({covered.loc[problem, m]:.2f})" for m in methods)
        row(problem, *cells, each.get("now", np.nan) / each.get("earlier", np.nan))
    if "rhat" in wide:
        seconds = by_problem(wide["seconds"][methods]).last()
        row("median R-hat of f", *(f"{each:.3f}" for each in wide["rhat"][methods].median()), "")
        row("share with R-hat ≤ 1.05", *(wide["rhat"][methods] <= 1.05).mean(), "")
        row("share run_longer", *wide["run_longer"][methods].astype(float).mean(), "")
        row("processor seconds", *geometric_mean(seconds), "")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.releases", description=__doc__)
    add = parser.add_argument
    add("earlier", type=Path, nargs="?", help="a checkout of the earlier release")
    add("--data", type=Path, help="the real problems' CSV files, and the folder simulators")
    add("--sets", nargs="+", choices=SETS, default=["core"])
    add("--problems", nargs="+", help="only these")
    add("--seeds", type=int, default=3)
    add("--methods", nargs="*", choices=METHODS, default=METHODS[:2], help="none: only report")
    add("--out", type=Path, default=RESULTS / "releases.jsonl")
    args = parser.parse_args()
    if args.data is None and args.methods and {"real", "folds", "core"} & set(args.sets):
        parser.error("these sets need --data FOLDER")
    if args.earlier is None and "earlier" in args.methods:
        parser.error("the method earlier needs the FOLDER of a checkout")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    done = set(read_runs(args.out)[KEY].itertuples(index=False, name=None))
    with ExitStack() as stack:
        checkout = cache(lambda folder: stack.enter_context(closing(Checkout(folder))))
        for name in args.sets:
            chosen = SETS[name]
            problems = [each for each in chosen.problems if each in (args.problems or [each])]
            seeds = range(chosen.folds or args.seeds)
            for key in itertools.product([name], problems, seeds, args.methods):
                if key in done:
                    continue
                split, (seed, method) = chosen.split(*key[1:3], args.data), key[2:]
                if method == "GP":
                    normal = tuned_gp(split, seed, exact=bool(chosen.options))
                    found = scores(normal.mean, normal, split)
                elif method in BOTORCH_PEERS:
                    prediction = BOTORCH_PEERS[method](split, seed)
                    found = scores(prediction.mean, prediction, split)
                elif method == "pyBayesPPR":
                    found = _one_peer_chain(split, seed)
                else:
                    options = dict(chosen.options, seed=seed)
                    options |= {"preset": method} if method in ("quick", "thorough") else {}
                    folder = args.earlier if method == "earlier" else Path(__file__).parents[1]
                    mean, draws, facts = checkout(folder).fit(split, **options)
                    found = scores(mean, Draws(mean, draws), split) | facts
                with args.out.open("a") as file:
                    print(json.dumps(dict(zip(KEY, key, strict=True)) | found), file=file)
                print(*key, found, file=sys.stderr)
    print(describe_environment())
    for name, runs in read_runs(args.out).groupby("set", sort=False):
        if name in args.sets:
            report(str(name), runs)


if __name__ == "__main__":
    main()
