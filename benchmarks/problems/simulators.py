"""Thirteen simulators of the duqling study, as functions on the unit cube.

The functions, their scales and the design of the test are those of Rumsey and others, *All
Emulators are Wrong, Many are Useful, and Some are More Useful Than Others*.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from benchmarks import problems
from benchmarks.problems import Box, Function, Split

NUM_TEST = 1000


@dataclass(frozen=True)
class Simulator:
    """A function on a box, with the standard deviation by which its errors are divided."""

    function: Function
    box: Box
    scale: float

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        lower, upper = np.array(self.box, float).T
        return self.function(lower + unit * (upper - lower))

    def split(self, rows: int, noise_ratio: float, seed: int) -> Split:
        """A Latin hypercube, with noise of `noise_ratio` times f's variance; noiseless tests."""
        rng = np.random.default_rng(seed)
        X, X_test = (qmc.LatinHypercube(len(self.box), rng=rng).random(n) for n in (rows, NUM_TEST))
        f, f_test = self(X), self(X_test)
        y = f + np.sqrt(noise_ratio * f.var()) * rng.standard_normal(rows)
        return Split(X, y, X_test, f_test, f_test)


def _circuit(X: np.ndarray) -> np.ndarray:
    """The midpoint voltage of a push-pull circuit without an output transformer."""
    base_1, base_2, feedback, collector_1, collector_2, gain = X.T
    amplified = gain * (collector_2 + 9)
    share = amplified / (amplified + feedback)
    bias = 12 * base_2 / (base_1 + base_2)
    return share * (bias + 0.74 * (1 + feedback / collector_1)) + (1 - share) * 11.35


def _wing_weight(X: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.T
    cosine = np.cos(np.deg2rad(sweep))
    factors = (
        area,
        fuel,
        aspect / cosine**2,
        pressure,
        taper,
        100 * thickness / cosine,
        load * gross,
    )
    powers = np.array([0.758, 0.0035, 0.6, 0.006, 0.04, -0.3, 0.49])
    return 0.036 * np.exp(powers @ np.log(factors)) + area * paint


def _banana(X: np.ndarray) -> np.ndarray:
    return 100 * (X[:, 1] - X[:, 0] ** 2) ** 2 + (X[:, 0] - 1) ** 2


def _one_hundred(X: np.ndarray) -> np.ndarray:
    terms = X * (X**2 - 5) + (2 * np.log(X) + np.log1p(X**2)) / 3
    x = dict(enumerate(X.T, start=1))
    pairs = x[1] * x[2] ** 2 + x[2] * x[4] - x[3] * x[5] + x[50] * x[54] ** 2
    return 3 + terms @ np.linspace(0.01, 1, 100) + x[51] + pairs


def _gramacy_lee(X: np.ndarray) -> np.ndarray:
    return X[:, 0] * np.exp(-(X[:, 0] ** 2) - X[:, 1] ** 2)


def _ripples(X: np.ndarray) -> np.ndarray:
    waves = {
        3: (-0.138, 1.905),
        5: (0.348, 1.52),
        7: (1.628, -1.533),
        9: (-1.452, 0.185),
        11: (0.955, -1.44),
    }
    return 0.05 * sum(np.sin(np.pi * rate * X @ direction) for rate, direction in waves.items())


def _robot(X: np.ndarray) -> np.ndarray:
    """How far the end of an arm of four segments is from its shoulder."""
    angles, lengths = np.cumsum(X[:, :4], axis=1), X[:, 4:]
    return np.hypot(*(np.sum(lengths * part(angles), axis=1) for part in (np.cos, np.sin)))


def _ignition(X: np.ndarray) -> np.ndarray:
    radius = np.sqrt(np.sum(X**2, axis=1))
    burn = 100_000 * special.erfc(10 * (2 - radius))
    return 5 * np.log10(radius) + np.log10(1 + burn)


def _cubes(X: np.ndarray) -> np.ndarray:
    """The number of three boxes that hold a point."""
    lower = np.array([[0.2, 0.1, -1], [0.3, 0.5, -1], [0.35, -1, -1]])
    upper = np.array([[0.5, 0.6, 0.4], [0.85, 0.9, 0.8], [0.45, 0.75, 2]])
    return np.all((lower < X[:, None]) & (X[:, None] < upper), axis=2).sum(axis=1).astype(float)


_CIRCUIT = (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
_WING = (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6)
_UNIT = [(0, 1)]

SIMULATORS = {
    "borehole": Simulator(problems.borehole_function, problems.BOREHOLE_BOX, 45.5528),
    "piston": Simulator(problems.piston_function, problems.PISTON_BOX, 0.1381331),
    "circuit": Simulator(_circuit, _CIRCUIT, 1.141898),
    "wingweight": Simulator(_wing_weight, [*_WING, (1700, 2500), (0.025, 0.08)], 48.07968),
    "banana": Simulator(_banana, [(-2, 2), (-1, 3)], 371.0725),
    "friedman20": Simulator(problems.friedman_function, _UNIT * 20, 4.831938),
    "onehundred": Simulator(_one_hundred, [(1, 2)] * 19 + [(1, 3)] + [(1, 2)] * 80, 5.733751),
    "ishigami": Simulator(problems.ishigami_function, [(-np.pi, np.pi)] * 3, 3.716563),
    "grlee2": Simulator(_gramacy_lee, [(-2, 6)] * 2, 0.07703807),
    "ripples": Simulator(_ripples, _UNIT * 2, 0.07754145),
    "robot": Simulator(_robot, [(0, 2 * np.pi)] * 4 + _UNIT * 4, 0.5236244),
    "ignition": Simulator(_ignition, _UNIT * 10, 2.479687),
    "cube3": Simulator(_cubes, _UNIT * 3, 0.5572555),
}
