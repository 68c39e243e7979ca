"""What boxes cost where f is smooth: the default beside the same preset without their moves.

python -m benchmarks.boxes [few] [more]

The two alternate, so run it in one go, with nothing else running. It can be resumed.
"""

from unittest import mock

import numpy as np

from benchmarks.harness.measure import geometric_mean, header, remembered, row, run_parts, timed_fit
from benchmarks.harness.scoring import Draws
from benchmarks.problems.simulators import SIMULATORS
from bppr_jax.config.presets import PRESETS
from bppr_jax.mcmc.schedule import DEFAULT_MOVES, RIDGE_MOVES

SMOOTH = ("borehole", "piston", "circuit", "wingweight", "banana", "ishigami", "grlee2", "robot")


@remembered
def _with_and_without(name: str, rows: int, noise: float, seed: int) -> list[list[float]]:
    """CRPS against f, and seconds."""
    split, found = SIMULATORS[name].split(rows, noise, seed), []
    for schedule in (DEFAULT_MOVES, RIDGE_MOVES):
        with mock.patch.dict(PRESETS, default=PRESETS["default"]._replace(schedule=schedule)):
            fit, seconds = timed_fit(split, seed=seed)
        draws = np.concatenate(fit.predict_draws(split.X_test))
        found.append([Draws(draws.mean(axis=0), draws).crps(split.target).mean(), seconds])
    return found


def _table(sizes: dict[str, int], noise: float, seeds: int) -> None:
    """The first seed compiles, so it is not timed."""
    header("simulator", "runs", "CRPS over that without", "time over that without")
    found = [
        [_with_and_without(name, rows, noise, seed) for seed in range(seeds)]
        for name, rows in sizes.items()
    ]
    crps, times = np.divide(*np.transpose(found, (2, 3, 0, 1)))
    for each, own_crps, own_times in zip(sizes.items(), crps, times, strict=True):
        row(*each, geometric_mean(own_crps), geometric_mean(own_times[1:]))
    row("all", "", _with_error(crps.ravel()), _with_error(times[:, 1:].ravel()))


def _with_error(ratios: np.ndarray) -> str:
    return f"{geometric_mean(ratios):.3f} ± {np.std(np.log(ratios)) / len(ratios) ** 0.5:.3f}"


def few() -> None:
    """Ten runs an input, without noise."""
    _table({name: 10 * len(SIMULATORS[name].box) for name in SMOOTH}, 0.0, 8)


def more() -> None:
    """With noise of a hundredth of f's variance."""
    _table(dict.fromkeys(SMOOTH, 250), 0.01, 4)


if __name__ == "__main__":
    run_parts(__doc__, few, more)
