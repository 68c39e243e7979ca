"""How often and how long fits spend compiling. Run it with nothing else running.

python -m benchmarks.compiling --data FOLDER [--earlier FOLDER]

`--earlier` is a checkout of an earlier release. Every figure comes from a new process.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness.measure import header, row, seconds, timed
from benchmarks.harness.workers import describe_environment
from benchmarks.problems import Split, core_problem, few_runs, friedman

CHECKOUT = Path(__file__).parents[1]
# It fits and predicts each data set, perhaps validates the last, and counts the samplers that it
# compiles. It prints that count, and the seconds that pass in compiling anything.
_SCRIPT = """
import pickle, sys, time, warnings
import bppr_jax as bppr
try:
    from bppr_jax.run.host import programs
except ImportError:  # in the layout of the release that wrote format 3
    from bppr_jax.host import programs
warnings.simplefilter("ignore")
names, seconds, plain = [], [], programs.load_or_compile

def watched(name, device, build):
    def timed_build():
        start = time.perf_counter()
        function = build()
        names.append(repr(name[0]))
        seconds.append(time.perf_counter() - start)
        return function
    return plain(name, device, timed_build)

programs.load_or_compile = watched
tables, validates = pickle.load(sys.stdin.buffer)
for X, y, X_new in tables:
    fit = bppr.fit(X, y, progress_bar=False)
    fit.predict(X_new)
if validates:
    fit.validate(progress_bar=False)
# The release that wrote format 3 calls its sampler run_wave.
print(sum("run_chunks" in name or "run_wave" in name for name in names), sum(seconds))
"""
_PEER_SCRIPT = """
import pickle, sys, pyBayesPPR
pyBayesPPR.bppr(*pickle.load(sys.stdin.buffer), silent=True)
"""


def new_process(
    checkout: Path, cache: str, splits: list[Split], validates: bool = False
) -> tuple[int, float, float]:
    """Return the samplers compiled, the seconds of compiling and those of the whole process."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": cache}
    tables = [(split.X, split.y, split.X_test[:1000]) for split in splits]
    question, command = pickle.dumps((tables, validates)), [sys.executable, "-c", _SCRIPT]
    answer, taken = timed(
        lambda: subprocess.check_output(command, input=question, cwd=checkout, env=environment)
    )
    count, compiling = answer.split()
    return int(count), float(compiling), taken


def peer_process(split: Split) -> float:
    """Return the seconds that a new process takes to fit one chain of pyBayesPPR."""
    question, command = pickle.dumps((split.X, split.y)), [sys.executable, "-c", _PEER_SCRIPT]
    return seconds(lambda: subprocess.run(command, input=question, check=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="has the folder simulators")
    parser.add_argument("--earlier", type=Path)
    arguments = parser.parse_args()
    print(describe_environment(), end="\n\n")
    header("process", "samplers compiled", "seconds compiling", "seconds in all")
    checkouts = {"now": CHECKOUT} | ({"earlier": arguments.earlier} if arguments.earlier else {})
    for name, checkout in checkouts.items():
        with tempfile.TemporaryDirectory() as cache:
            row(f"one fit of 60 rows, {name}", *new_process(checkout, cache, [friedman(60, 6, 0)]))
    folder = arguments.data / "simulators"
    splits = [few_runs.real_simulator(name, 0, folder) for name in few_runs.OLDER_SIMULATORS]
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "full"):
            measured = new_process(CHECKOUT, cache, splits, validates=True)
            row(f"ten simulators and one validation, {state} cache", *measured)
    row("pyBayesPPR on friedman300", "", "", peer_process(core_problem("friedman300", 0)))


if __name__ == "__main__":
    main()
