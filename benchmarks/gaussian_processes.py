"""Other packages' Gaussian processes, fitted exactly on all the rows.

Each has a length scale for every input, a constant mean and a nugget, all by maximum likelihood.
It predicts a new observation or, without `noise`, f.
"""

import numpy as np

from benchmarks.peers import quiet
from benchmarks.problems import Split
from benchmarks.scoring import Gaussian


def hetgpy_gp(split: Split, seed: int, noise: bool = True, kernel: str = "Matern5_2") -> Gaussian:
    """hetgpy's homoscedastic model, with the bounds and the start that it chooses itself."""
    from hetgpy import homGP

    X, X_test, y = _standardised(split)
    model = homGP()
    with quiet():
        model.mle(X, y, covtype=kernel)
        found = model.predict(X_test)
    return _in_units(split, found["mean"], found["sd2"] + noise * found["nugs"])


def gpboost_gp(split: Split, seed: int, noise: bool = True) -> Gaussian:
    """GPBoost with a Matérn 5/2 kernel."""
    from gpboost import GPModel

    X, X_test, y = _standardised(split)
    with quiet():
        model = GPModel(gp_coords=X, cov_function="matern_ard", cov_fct_shape=2.5, seed=seed)
        model.fit(y, np.ones((len(X), 1)))
        found = model.predict(
            gp_coords_pred=X_test,
            X_pred=np.ones((len(X_test), 1)),
            predict_var=True,
            predict_response=noise,
        )
    return _in_units(split, found["mu"], found["var"])


def _standardised(split: Split) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lower, span = split.X.min(axis=0), np.ptp(split.X, axis=0)
    y = (split.y - split.y.mean()) / split.y.std()
    return (split.X - lower) / span, (split.X_test - lower) / span, y


def _in_units(split: Split, mean: np.ndarray, variance: np.ndarray) -> Gaussian:
    unit = split.y.std()
    return Gaussian(split.y.mean() + unit * mean, unit * np.sqrt(np.maximum(variance, 0)))
