"""The core benchmark problems: five simulated, five real, and two with multivariate response.

The simulated functions and their input boxes are those of Surjanovic and Bingham's Virtual Library
of Simulation Experiments.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bppr_jax.cli.files import read_table

Function = Callable[[np.ndarray], np.ndarray]
Box = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Split:
    """Training and test data. `f_test` is the noiseless test response, where that is known."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    f_test: np.ndarray | None = None

    @property
    def target(self) -> np.ndarray:
        """What the error of a prediction is measured against."""
        return self.y_test if self.f_test is None else self.f_test

    def rmse(self, prediction: np.ndarray) -> float:
        """The root mean squared error of a prediction at `X_test`."""
        return float(np.sqrt(np.mean((prediction.reshape(self.target.shape) - self.target) ** 2)))


def friedman_function(X: np.ndarray) -> np.ndarray:
    """Friedman's function of the first five inputs."""
    x1, x2, x3, x4, x5 = X.T[:5]
    return 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5


def borehole_function(X: np.ndarray) -> np.ndarray:
    """The flow of water through a borehole, in cubic metres a year."""
    r_w, r, T_u, H_u, T_l, H_l, length, K_w = X.T
    log_ratio = np.log(r / r_w)
    resistance = 1 + 2 * length * T_u / (log_ratio * r_w**2 * K_w) + T_u / T_l
    return 2 * np.pi * T_u * (H_u - H_l) / (log_ratio * resistance)


def ishigami_function(X: np.ndarray) -> np.ndarray:
    """Ishigami's function with a = 7 and b = 0.1."""
    x1, x2, x3 = X.T
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def piston_function(X: np.ndarray) -> np.ndarray:
    """The cycle time of a piston, in seconds."""
    mass, area, V_0, spring, P_0, T_a, T_0 = X.T
    force = P_0 * area + 19.62 * mass - spring * V_0 / area
    gas = P_0 * V_0 * T_a / T_0
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / volume**2))


def friedman_curves(X: np.ndarray) -> np.ndarray:
    """Friedman's function along 50 values of its first variable; X holds the other four."""
    grid = np.linspace(0, 1, 50)
    return np.column_stack([friedman_function(np.insert(X, 0, t, axis=1)) for t in grid])


def spill_function(X: np.ndarray) -> np.ndarray:
    """√(4π) times the concentration after two spills, at 6 places by 20 times."""
    mass, diffusion, place, delay = X.T[:, :, None]
    s = np.repeat(np.linspace(0, 2.5, 6), 20)
    t = np.tile(np.linspace(0.3, 60, 20), 6)

    def plume(distance: np.ndarray, age: np.ndarray) -> np.ndarray:
        spread = diffusion * np.where(age > 0, age, 1.0)
        return (age > 0) * mass / np.sqrt(spread) * np.exp(-(distance**2) / (4 * spread))

    return plume(s, t) + plume(s - place, t - delay)


BOREHOLE_BOX = (
    (0.05, 0.15),
    (100, 50_000),
    (63_070, 115_600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12_045),
)
PISTON_BOX = (
    (30, 60),
    (0.005, 0.02),
    (0.002, 0.01),
    (1000, 5000),
    (90_000, 110_000),
    (290, 296),
    (340, 360),
)
SPILL_BOX = ((7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295))

# name: (function, box, training rows, noise sd)
SIMULATED: dict[str, tuple[Function, Box, int, float]] = {
    "friedman300": (friedman_function, [(0, 1)] * 6, 300, 1.0),
    "borehole500": (borehole_function, BOREHOLE_BOX, 500, 1.0),
    "ishigami500": (ishigami_function, [(-np.pi, np.pi)] * 3, 500, 0.2),
    "friedman3000": (friedman_function, [(0, 1)] * 6, 3000, 1.0),
    "piston3000": (piston_function, PISTON_BOX, 3000, 0.003),
}
REAL = ("yacht", "energy", "concrete", "wine", "kin8nm")
CORE_PROBLEMS = (*SIMULATED, *REAL)


def simulate(
    function: Function, box: Box, n: int, noise: float, seed: int, num_test: int = 2000
) -> Split:
    """Uniform inputs on a box, and the function's values with Gaussian noise of sd `noise`."""
    rng = np.random.default_rng(seed)
    lower, upper = np.array(box, dtype=float).T
    X = rng.uniform(lower, upper, size=(n + num_test, len(box)))
    f = function(X)
    y = f + noise * rng.standard_normal(f.shape)
    return Split(X[:n], y[:n], X[n:], y[n:], f[n:])


def friedman(n: int, p: int, seed: int, noise: float = 1.0) -> Split:
    """Friedman's problem with `p` inputs, of which all but five are inert."""
    if p < 5:
        raise ValueError(f"Friedman's function needs at least 5 inputs, not p={p}.")
    return simulate(friedman_function, [(0, 1)] * p, n, noise, seed)


def functional_friedman(seed: int) -> Split:
    """200 noisy curves of 50 points, from 9 inputs of which 4 matter."""
    return simulate(friedman_curves, [(0, 1)] * 9, 200, 1.0, seed, num_test=1000)


def spill(seed: int) -> Split:
    """1,000 noiseless fields of 120 points, from 4 inputs."""
    return simulate(spill_function, SPILL_BOX, 1000, 0.0, seed, num_test=1000)


def core_problem(name: str, seed: int, data_folder: str | Path | None = None) -> Split:
    """One of `CORE_PROBLEMS`. A real one is a random 75/25 split of NAME.csv in `data_folder`."""
    if name in SIMULATED:
        return simulate(*SIMULATED[name], seed)
    if name not in REAL:
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(CORE_PROBLEMS)}.")
    if data_folder is None:
        raise ValueError(f"{name} is real data: pass --data FOLDER, which must hold {name}.csv.")
    table = read_table(Path(data_folder) / f"{name}.csv").to_numpy(dtype=float)
    train, test = np.split(np.random.default_rng(seed).permutation(table), [3 * len(table) // 4])
    return Split(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])
