"""Compare this package with other regression methods on simulated and real data.

Each result is appended to a file as it arrives, and the same command carries on from there. The
work goes split by split, so a partial run gives a usable report.
"""

import argparse
import json
import sys
import time
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

from benchmarks.harness import report
from benchmarks.harness.scoring import score
from benchmarks.harness.workers import describe_environment, pinned_pool
from benchmarks.peers import entrants
from benchmarks.problems.scenarios import Real, Simulated, all_scenarios

Key = tuple[int, str, str]  # split, problem, method
Record = dict[str, Any]

RESULTS = Path(__file__).parent / "results"
QUICK_PROBLEMS = ("franke", "ozone")
QUICK_METHODS = ("default", "BART", "GP", "forest", "boosting", "lasso")


def run_one(key: Key, scenario: Simulated | Real) -> Record:
    """Score one method on one split. A method's failure is a result like any other."""
    seed, problem, name = key
    split, method = scenario.split(seed), entrants.load(name)
    record: Record = {
        "kind": "real" if isinstance(scenario, Real) else "simulated",
        "split": seed,
        "problem": problem,
        "method": name,
        "n": split.X.shape[0],
        "p": split.X.shape[1],
    }
    start = time.perf_counter()
    try:
        prediction = method(split, seed)
        seconds = time.perf_counter() - start
        return record | score(prediction, split) | {"seconds": seconds}
    except Exception as error:
        return record | {"error": " ".join(f"{type(error).__name__}: {error}".split())}


def read_records(path: Path) -> dict[Key, Record]:
    """The latest record of each run. A last line that a kill cut short is not one."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return {(r["split"], r["problem"], r["method"]): r for r in map(json.loads, lines)}


def run_all(keys: list[Key], scenarios: dict[str, Simulated | Real], path: Path, jobs: int) -> None:
    """Run `keys` in order, and append their records to `path`."""
    environment = describe_environment()
    path.parent.mkdir(parents=True, exist_ok=True)
    pool = pinned_pool(jobs)
    try:
        with path.open("a") as file:
            file.truncate(path.read_bytes().rfind(b"\n") + 1)
            futures = [pool.submit(run_one, key, scenarios[key[1]]) for key in keys]
            for done, future in enumerate(as_completed(futures), start=1):
                record = future.result()
                print(json.dumps(record | {"environment": environment}), file=file, flush=True)
                outcome = record.get("error") or "RMSE {rmse:.4g}, {seconds:.1f} s".format(**record)
                run = "split {split}, {problem}, {method}".format(**record)
                print(f"[{done}/{len(keys)}] {run}: {outcome}", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)


def make_parser() -> argparse.ArgumentParser:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bakeoff", description=__doc__)
    add = parser.add_argument
    names: dict[str, Any] = {"nargs": "+", "choices": entrants.METHODS, "metavar": "METHOD"}
    add("--data", type=Path, metavar="FOLDER", help="CSV files whose last column is the response")
    add("--splits", type=int, help="splits of each problem (default: 3)")
    add("--jobs", type=int, default=1, help="worker processes, each pinned to one core")
    add("--methods", **names, help="any of %(choices)s")
    add("--problems", nargs="+", metavar="PROBLEM", help="run these problems only")
    add("--redo", **names, default=[], help="run these methods again")
    add("--retry-failed", action="store_true", help="run the recorded failures again")
    add("--report-only", action="store_true", help="report on the records so far")
    add("--quick", action="store_true", help="a fresh, small run that exits with 1 on a failure")
    add("--out", type=Path, default=RESULTS, metavar="FOLDER", help="where results are kept")
    return parser


def main() -> int:
    """Run what is missing, then write the report."""
    parser = make_parser()
    args = parser.parse_args()
    try:
        scenarios = all_scenarios(args.data)
    except ValueError as error:
        parser.error(str(error))
    problems = args.problems or (QUICK_PROBLEMS if args.quick else list(scenarios))
    if unknown := [name for name in problems if name not in scenarios]:
        parser.error(f"unknown problem {unknown[0]}; choose from {', '.join(scenarios)}")
    names = list(
        dict.fromkeys(args.methods or (QUICK_METHODS if args.quick else entrants.PUBLISHED))
    )
    splits = range((1 if args.quick else 3) if args.splits is None else args.splits)
    keys = [(s, p, name) for s in splits for p in dict.fromkeys(problems) for name in names]
    path = args.out / ("bakeoff-quick.jsonl" if args.quick else "bakeoff.jsonl")

    if not args.report_only:
        finished = {
            key
            for key, record in read_records(path).items()
            if not (args.quick or key[2] in args.redo or (args.retry_failed and "error" in record))
        }
        try:
            run_all([key for key in keys if key not in finished], scenarios, path, args.jobs)
        except (ValueError, ImportError) as error:
            parser.error(str(error))

    stored = read_records(path)
    records = [stored[key] for key in keys if key in stored]
    runs = report.compare(records, names)
    if runs.empty:
        parser.error(f"{path} holds no split on which every method has been run")
    text = report.markdown(runs, sorted({record["environment"] for record in records}))
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    report.box_plots(runs, path.with_suffix(".png"))
    print(text)
    return int(args.quick and runs["error"].notna().any())


if __name__ == "__main__":
    sys.exit(main())
