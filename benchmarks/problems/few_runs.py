"""Problems with about ten runs an input: sums of ridges, formulas, and real simulators.

The runs of the real simulators are read from a folder of CSV files with the response last.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.problems import Split
from benchmarks.problems.simulators import NUM_TEST, SIMULATORS

RIDGE_INPUTS = 8
# name: (a function of two projections, runs)
RIDGE_SUMS: dict[str, tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], int]] = {
    "tanh": (lambda u, _: np.tanh(1.7 * u), 80),
    "bell": (lambda u, _: np.exp(-((u - 0.3) ** 2)), 80),
    "sine and exponential": (lambda u, v: np.sin(1.5 * u) + np.exp(v / 2), 120),
}
FORMULAS = tuple(name for name, simulator in SIMULATORS.items() if len(simulator.box) <= 8)
REAL_RUNS = {
    "hyshot_pressure": 30,
    "parcs_rod_ejection_power": 40,
    "moret_criticality": 50,
    "mhd_bind": 50,
    "pbx9501_gold": 60,
    "pbx9501_uranium": 60,
    "uqlab_truss": 60,
    "diamond_day6": 60,
    "cardiac_eikonal_tat": 60,
    "al5083_flyer_v4": 110,
    "genie_climate_sat": 128,
    "onera_m6_drag": 128,
    "parflow_latent_heat": 128,
    "bison_fuel_temperature": 128,
}
_NEWER = (
    "hyshot_pressure",
    "parcs_rod_ejection_power",
    "moret_criticality",
    "bison_fuel_temperature",
)
OLDER_SIMULATORS = tuple(name for name in REAL_RUNS if name not in _NEWER)
NOISY_RUNS, NOISE_OVER_SD = 64, 0.15
FOLDED = ("pbx9501_gold", "pbx9501_uranium")
NUM_FOLDS = 10


def ridge_sum(name: str, seed: int) -> Split:
    """Every input has a weight of 0.3 to 1 and a random sign, and each projection variance 1."""
    function, runs = RIDGE_SUMS[name]
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.3, 1, (2, RIDGE_INPUTS)) * rng.choice([-1, 1], (2, RIDGE_INPUTS))
    weights *= np.sqrt(12) / np.linalg.norm(weights, axis=1, keepdims=True)
    X, X_test = (qmc.LatinHypercube(RIDGE_INPUTS, rng=rng).random(n) for n in (runs, NUM_TEST))
    f, f_test = (function(*weights @ (x - 0.5).T) for x in (X, X_test))
    return Split(X, f, X_test, f_test, f_test)


def four_ridges(seed: int) -> Split:
    """Four different shapes along directions that are drawn as in `ridge_sum`, with 240 runs."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.3, 1, (4, RIDGE_INPUTS)) * rng.choice([-1, 1], (4, RIDGE_INPUTS))
    weights *= np.sqrt(12) / np.linalg.norm(weights, axis=1, keepdims=True)

    def function(X: np.ndarray) -> np.ndarray:
        t, u, v, w = weights @ (X - 0.5).T
        return np.tanh(1.7 * t) + np.exp(-((u - 0.3) ** 2)) + np.sin(1.5 * v) + np.exp(w / 2)

    X, X_test = (qmc.LatinHypercube(RIDGE_INPUTS, rng=rng).random(n) for n in (240, NUM_TEST))
    return Split(X, function(X), X_test, function(X_test), function(X_test))


def noisy_formula(name: str, seed: int) -> Split:
    """64 runs, with noise whose sd is 0.15 times that of f."""
    return SIMULATORS[name].split(NOISY_RUNS, NOISE_OVER_SD**2, seed)


def formula(name: str, seed: int) -> Split:
    """Ten runs an input, and at least 20."""
    simulator = SIMULATORS[name]
    return simulator.split(max(10 * len(simulator.box), 20), 0.0, seed)


def real_simulator(name: str, seed: int, folder: Path) -> Split:
    """Runs drawn at random, with all the others as the test."""
    table = _read(folder / f"{name}.csv")
    return _split(table, np.random.default_rng(seed).permutation(len(table)) < REAL_RUNS[name])


def fold(name: str, number: int, folder: Path) -> Split:
    """One of the duqling study's folds, which folds/NAME.csv gives by row, counting from 1."""
    folds = _read(folder / "folds" / f"{name}.csv")
    return _split(_read(folder / f"{name}.csv"), folds != number + 1)


def _read(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def _split(table: np.ndarray, trains: np.ndarray) -> Split:
    train, test = table[trains], table[~trains]
    return Split(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])
