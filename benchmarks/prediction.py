"""The speed and the accuracy of prediction, of its exports, and of the analyses that use it.

python -m benchmarks.prediction [speed] [agreement] [exports] [start] [scaling] --data FOLDER
python -m benchmarks.prediction analyses --data EARLIER_CHECKOUT

Times are processor times. The fits are kept among the results, so a run can be resumed.
"""

import json
import os
import pickle
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bppr_jax as bppr
from benchmarks.harness.measure import (
    RESULTS,
    coverage,
    geometric_mean,
    header,
    in_new_process,
    peak_bytes,
    row,
    run_parts,
)
from benchmarks.peers import quiet
from benchmarks.problems import Split, few_runs, friedman
from benchmarks.problems.simulators import SIMULATORS
from benchmarks.problems.studies import STUDIES
from bppr_jax.posterior import predict

CHECKOUT = Path(__file__).parents[1]
NEW_ROWS, TRAINING_ROWS, SEEDS = 8192, (60, 200, 1000), range(3)


def processor_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the median time of some work, after a first call that may compile."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        with quiet():
            work()
        times.append(time.process_time() - start)
    return float(np.median(times[1:]))


def _kept_fit(name: str, X: Any, y: Any, **options: Any) -> Path:
    """Return the file of a default fit, which is made if it does not exist yet."""
    path = RESULTS / f"prediction-{name}.nc"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        with quiet():
            bppr.fit(X, y, progress_bar=False, **options).save(path)
    return path


def _timed_problem(rows: int, seed: int) -> tuple[Split, Path]:
    """Return a problem in six inputs: a noiseless circuit, or on odd seeds a noisy Friedman."""
    split = friedman(rows, 6, seed, 0.3) if seed % 2 else SIMULATORS["circuit"].split(rows, 0, seed)
    return split, _kept_fit(f"{rows}-{seed}", split.X, split.y, seed=seed)


def _speed_of_one_fit(rows: int, seed: int) -> list[float]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    split, path = _timed_problem(rows, seed)
    fit, X = bppr.load(path), np.random.default_rng(seed).random((NEW_ROWS, 6))
    # A Gaussian kernel is scikit-learn's quickest, and its values do not change its speed.
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(6)) + kernels.WhiteKernel()
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(split.X, split.y)
    # Idle BLAS threads would count against the peer.
    with threadpool_limits(1):
        peer_mean = processor_seconds(lambda: peer.predict(X), 7)
        peer_sd = processor_seconds(lambda: peer.predict(X, return_std=True), 7)
    mean = processor_seconds(lambda: fit.predict(X), 7)
    interval = processor_seconds(lambda: fit.predict_interval(X), 7)
    one_row = processor_seconds(lambda: fit.predict(X[:1]), 101)
    microseconds = 1e6 * np.array([mean / NEW_ROWS, interval / NEW_ROWS, one_row])
    return [*microseconds, mean / peer_mean, interval / peer_sd]


def speed() -> None:
    """Beside scikit-learn's GP at 8,192 new rows: geometric means of three fits, and the worst."""
    names = "`predict`, µs a row", "`predict_interval`, µs a row", "one row alone, µs"
    header("training rows", *names, "`predict` over the peer's", "`predict_interval` over its sd")
    for rows in TRAINING_ROWS:
        results = np.array([_speed_of_one_fit(rows, seed) for seed in SEEDS])
        usual, worst = geometric_mean(results), results.max(axis=0)
        row(rows, *usual[:3], *(f"{usual[k]:.1f} ({worst[k]:.1f})" for k in (3, 4)))


def _few_run_fits(data: Path) -> dict[str, list[tuple[Split, Path]]]:
    sets: dict[str, tuple[Any, Callable[[str, int], Split]]] = {
        "sums of ridges": (few_runs.RIDGE_SUMS, few_runs.ridge_sum),
        "formulas": (few_runs.FORMULAS, few_runs.formula),
        "real simulators": (few_runs.REAL_RUNS, lambda *a: few_runs.real_simulator(*a, data)),
    }
    fits: dict[str, list[tuple[Split, Path]]] = {}
    for label, (names, make_split) in sets.items():
        for name in names:
            for seed in SEEDS:
                split = make_split(name, seed)
                path = _kept_fit(f"{name}-{seed}", split.X, split.y, seed=seed)
                fits.setdefault(label, []).append((split, path))
    return fits


def _agreement_of_one_fit(split: Split, path: Path) -> list[float]:
    fit, X, truth = bppr.load(path), split.X_test[:500], split.target[:500]
    noise = split.f_test is None
    with quiet():
        mean, draws = fit.predict(X), np.concatenate(fit.predict_draws(X))
        exact = fit.predict_interval(X, noise=noise)
        sample = np.concatenate(fit.predict_draws(X, noise=True)) if noise else draws
    sampled = np.quantile(sample, [0.025, 0.975], axis=0, method="hazen")
    distance = np.sqrt(np.mean(((mean - draws.mean(axis=0)) / draws.std(axis=0)) ** 2))
    width = np.mean(exact[1] - exact[0]) / np.mean(sampled[1] - sampled[0])
    rmse = np.linalg.norm(mean - truth) / np.linalg.norm(draws.mean(axis=0) - truth)
    return [distance, width, rmse, coverage(exact, truth), coverage(sampled, truth)]


def agreement(data: Path) -> None:
    """The exact formulas on a few draws, beside all the draws, with ranges over the fits."""
    names = "distance of the mean, in sds", "ratio of widths", "ratio of RMSEs"
    header("set", "fits", *names, "coverage", "that of the draws")
    for label, fits in _few_run_fits(data).items():
        results = np.array([_agreement_of_one_fit(*fit) for fit in fits]).T
        ranges = (f"{x.mean():.3f} ({x.min():.3f} to {x.max():.3f})" for x in results[:3])
        row(label, len(fits), *ranges, *(f"{x.mean():.3f}" for x in results[3:]))


def exports() -> None:
    """The largest difference from `predict` and from its sd, in posterior sds of f."""
    import onnxruntime

    header("training rows", "NumPy module", "ONNX", "module, MB", "module, µs a row", "ONNX, µs")
    for rows in TRAINING_ROWS:
        split, path = _timed_problem(rows, 0)
        fit, X = bppr.load(path), split.X_test
        with tempfile.TemporaryDirectory() as folder, quiet():
            module, graph = Path(folder, "emulator.py"), Path(folder, "emulator.onnx")
            fit.export(module)
            fit.export(graph)
            exported, megabytes = (
                runpy.run_path(str(module))["predict"],
                module.stat().st_size / 1e6,
            )
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = 1
            session = onnxruntime.InferenceSession(graph, options)
            expected = np.array([fit.predict(X), predict.moments(fit._posterior, X)[1, :, 0]])
            sd = np.concatenate(fit.predict_draws(X)).std(axis=0)
        results = exported(X, return_std=True), session.run(None, {"X": X})
        errors = [np.max(np.abs(result - expected) / sd) for result in results]
        with threadpool_limits(1):
            calls = partial(exported, X), partial(session.run, None, {"X": X})
            microseconds = [1e6 * processor_seconds(call) / len(X) for call in calls]
        row(rows, *errors, megabytes, *microseconds)


def _process_seconds(code: str, folder: Path = CHECKOUT) -> tuple[float, str]:
    """Run code in a new process, and return its processor time and what it printed."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-W", "ignore", "-c", code]
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, printed


def start() -> None:
    """A new process that loads a model and predicts one row, over one that imports JAX."""
    header("training rows", "seconds", "over `import jax`")
    for rows in TRAINING_ROWS:
        # The kept file may be from an earlier release, which stored no weights.
        path = RESULTS / "prediction-start.nc"
        bppr.load(_timed_problem(rows, 0)[1]).save(path)
        ours = f"import bppr_jax; bppr_jax.load({str(path)!r}).predict([[0.5] * 6])"
        times = [[_process_seconds(code)[0] for code in (ours, "import jax")] for _ in range(6)]
        own_time, jax_time = np.median(times[1:], axis=0)
        row(rows, own_time, own_time / jax_time)


def _predict_many(path: Path, method: str) -> tuple[float, float, float]:
    fit, X = bppr.load(path), np.random.default_rng(0).random((1_000_000, 6))
    call = getattr(fit, method)
    call(X[:1])
    before = peak_bytes()
    tenth = processor_seconds(lambda: call(X[:100_000]))
    whole = processor_seconds(lambda: call(X), repeats=1)
    return whole, whole / tenth, (peak_bytes() - before) / 1e9


def scaling() -> None:
    """A million new rows. The memory is all that the calls add, their results included."""
    header("training rows", "method", "seconds", "over the time of 100,000 rows", "GB")
    for rows in TRAINING_ROWS[:2]:
        for method in ("predict", "predict_interval"):
            row(rows, method, *in_new_process(_predict_many, _timed_problem(rows, 0)[1], method))


# The first call compiles, and prepares whatever a fit keeps. The second is timed.
_ANALYSIS = """
import json, time
import bppr_jax as bppr
observations = bppr.Observations(**json.loads({observations!r})) if {observations!r} else None
fit = bppr.load({path!r})
for _ in range(2):
    start = time.process_time()
    fit.{call}
print(time.process_time() - start)
"""


def _earlier_fit(checkout: Path, name: str, X: Any, y: Any, **options: Any) -> Path:
    """Return the file of a default fit by an earlier checkout, which is made if need be."""
    path = RESULTS / f"prediction-earlier-{name}.nc"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        call = pickle.dumps((X, y, options | {"progress_bar": False}))
        with tempfile.TemporaryDirectory() as folder:
            (arguments := Path(folder, "call.pickle")).write_bytes(call)
            code = f"X, y, options = pickle.load(open({str(arguments)!r}, 'rb'))\n"
            code += f"bppr_jax.fit(X, y, **options).save({str(path)!r})"
            _process_seconds(f"import pickle, bppr_jax\n{code}", checkout)
    return path


def analyses(data: Path) -> None:
    """The analyses at their defaults, beside an earlier checkout, which `--data` names.

    That checkout makes the fits, since it could not open a later format.
    """
    cases, paths = [], {}
    for rows in TRAINING_ROWS[:2]:
        split = SIMULATORS["circuit"].split(rows, 0, 0)
        paths[rows] = _earlier_fit(data, f"{rows}-0", split.X, split.y)
    for call in ("sobol()", "suggest(2)", 'suggest(2, goal="minimize")', 'ale("x1")', "diagnose()"):
        cases += [(call, f"{rows} rows", path, "") for rows, path in paths.items()]
    for name in ("reaction", "oscillator"):
        study = STUDIES[name]
        runs = study.runs(10 * len(study.space), 0)
        path = _earlier_fit(data, name, *runs, space=study.space, noise_sd=0)
        values = study.outcome(study.box.mean(axis=0)).tolist()
        observed = json.dumps(
            {"values": values, "noise_sd": study.noise_sd, "at": study.at or None}
        )
        cases.append(("calibrate(observations, progress_bar=False)", name, path, observed))
    header("call", "fit", "seconds", "earlier", "ratio")
    for call, label, path, observations in cases:
        code = _ANALYSIS.format(call=call, path=str(path), observations=observations)
        now, earlier = (float(_process_seconds(code, folder)[1]) for folder in (CHECKOUT, data))
        row(f"`{call}`", label, now, earlier, now / earlier)


if __name__ == "__main__":
    run_parts(__doc__, speed, agreement, exports, start, scaling, analyses)
