"""Calibration, history matching, and two fidelities.

python -m benchmarks.calibration [coverage] [exact] [modes] [copper] [fidelities] --data FOLDER

The folder holds simulators/*.csv. Fits and results are kept, so a run can be resumed.
"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bppr_jax as bppr
from benchmarks.harness.measure import RESULTS, header, remembered, row, run_parts, timed
from benchmarks.problems.studies import MIRRORED, STUDIES

QUIET = {"progress_bar": False}
FITS, STUDIES_A_FIT = 4, 25
MANY_RUNS, EXACT_STUDIES = 1000, 5
COPPER_RUNS, COPPER_CURVES, COPPER_INPUTS, COPPER_NOISE = 200, 20, 12, 0.01
# impala's iterations and temperatures.
ITERATIONS, TEMPERATURES = 10_000, 10


@functools.lru_cache(maxsize=1)
def _fit(name: str, runs: int, seed: int, components: float | None = None) -> bppr.Fit:
    study = STUDIES.get(name, MIRRORED)
    options = {"space": study.space, "noise_sd": 0, "num_components": components, "seed": seed}
    if not (path := RESULTS / f"{name}-{runs}-{seed}-{components}.nc").exists():
        RESULTS.mkdir(exist_ok=True)
        bppr.fit(*study.runs(runs, seed), **options, **QUIET).save(path)
    return bppr.load(path)


def _draws(calibrated: Any, names: Any) -> np.ndarray:
    return np.column_stack([calibrated.posterior[name].values.ravel() for name in names])


def _held(draws: np.ndarray, truth: np.ndarray) -> tuple[float, np.ndarray]:
    """The share of the inputs within their 95% intervals, and the intervals' widths."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return float(np.mean((lower <= truth) & (truth <= upper))), upper - lower


@remembered
def _covered(name: str, seed: int, number: int) -> list[float]:
    study, rng = STUDIES[name], np.random.default_rng([seed, number])
    fit, (truth, seen) = _fit(name, 10 * len(study.space), seed), study.observe(rng)
    found, seconds = timed(lambda: fit.calibrate(seen, seed=number, **QUIET))
    held, widths = _held(_draws(found, study.unknown), truth)
    pool = np.vstack([truth, rng.uniform(*study.box, (500, len(truth)))])
    kept = fit.implausibility(pool, seen) <= 3
    warned = "No input explains" in found.posterior.attrs["warnings"]
    width = np.median(widths / np.ptp(study.box, axis=0))
    return [held, width, warned, float(kept[0]), kept[1:].mean(), seconds]


def coverage() -> None:
    """Ten runs an input. The true inputs are drawn from the prior."""
    names = "median width over the range", "said to be unexplained", "truth kept", "space kept"
    header("simulator", "95% intervals hold", *names, "median seconds")
    for name in STUDIES:
        found = [_covered(name, seed, n) for seed in range(FITS) for n in range(STUDIES_A_FIT)]
        means, medians = np.mean(found, axis=0), np.median(found, axis=0)
        row(name, means[0], medians[1], *means[2:5], medians[5])


@functools.cache
def _nuts(name: str) -> Callable[..., Any]:
    """Draws of the unknown inputs on the simulator itself, from a start and the observed values."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    study = STUDIES[name]

    def model(values: Any) -> None:
        unknown = numpyro.sample("unknown", dist.Uniform(*study.box).to_event(1))
        numpyro.sample("y", dist.Normal(study.outcome(unknown, jnp), study.noise_sd), obs=values)

    @jax.jit
    def run(start: Any, values: Any) -> Any:
        start = init_to_value(values={"unknown": start})
        kernel = NUTS(model, init_strategy=start, dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=8000, **QUIET)
        mcmc.run(jax.random.key(0), values)
        return mcmc.get_samples()["unknown"]

    return run


@remembered
def _against_nuts(name: str, components: float | None, number: int) -> list[Any]:
    study, fit = STUDIES[name], _fit(name, MANY_RUNS, 0, components)
    truth, seen = study.observe(np.random.default_rng(number))
    ours = _draws(fit.calibrate(seen, **QUIET), study.unknown)
    with jax.enable_x64(True):
        exact = np.asarray(_nuts(name)(truth, seen.values))
    gaps = np.abs(ours.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
    ratios = ours.std(axis=0) / exact.std(axis=0)
    return [fit.num_components, gaps.max(), ratios.min(), ratios.max()]


def exact() -> None:
    """The worst input of any study."""
    header("simulator", "num_components", "kept", "means apart, in sds", "sd ratio: least", "most")
    for name, components in (("reaction", None), ("oscillator", None), ("oscillator", 0.9999)):
        found = np.array([_against_nuts(name, components, n) for n in range(EXACT_STUDIES)])
        kept, gaps, least, most = found.T
        row(name, components or "default", int(kept[0]), gaps.max(), least.min(), most.max())


@remembered
def _share_of_mode(number: int) -> float:
    study, rng = MIRRORED, np.random.default_rng(number)
    values = rng.normal(study.outcome(rng.uniform(0.4, 0.8, 2)), study.noise_sd)
    seen = bppr.Observations(values, study.noise_sd, at=study.at)
    found = _fit("mirrored", 100, 0).calibrate(seen, seed=number, **QUIET)
    return float((found.posterior["a"] > 0).mean())


def modes() -> None:
    header("studies", "share of one of two equal modes: least", "most")
    shares = list(map(_share_of_mode, range(20)))
    row(len(shares), min(shares), max(shares))


@functools.cache
def _copper_data(data: Path) -> tuple[np.ndarray, ...]:
    """The runs, the held-out inputs and their curves with noise, and the noise's sd."""
    table = np.loadtxt(data / "simulators" / "copper_flyer_curves.csv", delimiter=",", skiprows=1)
    rng = np.random.default_rng(0)
    X, Y = np.hsplit(rng.permutation(table), [COPPER_INPUTS])
    sd, held = COPPER_NOISE * np.sqrt(Y.var(axis=0).mean()), slice(-COPPER_CURVES, None)
    return X[:COPPER_RUNS], Y[:COPPER_RUNS], X[held], rng.normal(Y[held], sd), sd


@remembered
def _copper_fitting(data: Path) -> float:
    X, Y, *_ = _copper_data(data)
    fit, seconds = timed(lambda: bppr.fit(X, Y, noise_sd=0, **QUIET))
    fit.save(RESULTS / "copper.nc")
    return seconds


@functools.cache
def _copper_fit() -> bppr.Fit:
    return bppr.load(RESULTS / "copper.nc")


@remembered
def _copper_curve(number: int, data: Path) -> list[float]:
    (*_, truths, curves, sd), fit = _copper_data(data), _copper_fit()
    found, seconds = timed(lambda: fit.calibrate(bppr.Observations(curves[number], sd), **QUIET))
    prior = np.column_stack([found.prior[name].values.ravel() for name in fit.input_names])
    pairs = (_held(draws, truths[number]) for draws in (_draws(found, fit.input_names), prior))
    (held, widths), (held_before, before) = pairs
    return [held, held_before, np.min(widths / before), seconds]


@remembered
def _impala(components: int, data: Path) -> list[Any]:
    """Its seconds to fit, and to calibrate to one curve."""
    import pyBASS
    from impala import superCal

    X, Y, _, curves, sd = _copper_data(data)
    X, names = (X - X.min(axis=0)) / np.ptp(X, axis=0), [f"x{i}" for i in range(COPPER_INPUTS)]
    np.random.seed(0)
    emulator, fitting = timed(lambda: pyBASS.bassPCA(X, Y, npc=components, ncores=1))
    setup = superCal.CalibSetup({name: np.array([0.0, 1.0]) for name in names}, "bounds")
    model = superCal.ModelBassPca_func(emulator, names)
    setup.addVecExperiments(curves[0], model, sd_est=[sd], s2_df=[50], s2_ind=[0] * len(Y.T))
    setup.setTemperatureLadder(1.5 ** np.arange(TEMPERATURES))
    setup.setMCMC(nmcmc=ITERATIONS)
    return [fitting, timed(lambda: superCal.calibPool(setup))[1]]


def copper(data: Path) -> None:
    RESULTS.mkdir(exist_ok=True)
    fitting = _copper_fitting(data)
    *scores, each = np.mean([_copper_curve(n, data) for n in range(COPPER_CURVES)], axis=0)
    header("95% intervals hold", "the prior's hold", "the narrowest over its prior's")
    row(*scores)
    print()
    header("seconds", "fit", "a curve", f"fit and {COPPER_CURVES} curves")
    peer = _impala(_copper_fit().num_components, data)
    for name, times in {"bppr_jax": (fitting, each), "impala and pyBASS": peer}.items():
        row(name, *times, times[0] + COPPER_CURVES * times[1])


@remembered
def _two_fidelities(both: bool, data: Path) -> list[float]:
    def read(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = pd.read_csv(data / "simulators" / f"matter_power_{name}.csv")
        X = table.iloc[:, :5]
        return X.assign(fidelity=name.partition("_")[0]) if both else X, table.iloc[:, 5:]

    runs = zip(*map(read, ("low", "high")[: 1 + both]), strict=True)
    X, Y = (pd.concat(parts, ignore_index=True) for parts in runs)
    fit = bppr.fit(X, Y, noise_sd=0, num_components=0.999, **QUIET)
    checked = fit.validate(*read("high_test"))
    return [float(np.sqrt((checked["rmse"] ** 2).mean())), float(checked["coverage"].mean())]


def fidelities(data: Path) -> None:
    header("runs", "RMSE on 10 new runs of high fidelity", "coverage")
    row("50 of low fidelity", *_two_fidelities(False, data))
    row("and 3 of high", *_two_fidelities(True, data))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_parts(__doc__, coverage, exact, modes, copper, fidelities)
