"""Other packages' Gaussian processes, fitted exactly on all the rows.

Each has a length scale for every input and a nugget, by maximum likelihood.
It predicts a new observation or, without `noise`, f.
"""

import itertools

import numpy as np

from benchmarks.harness.scoring import Gaussian
from benchmarks.peers import quiet
from benchmarks.problems import Split

# GPBoost is made for noisy data, and gets this much. On smooth f it loses precision all the same.
DITHER = 2e-4


def hetgpy_gp(split: Split, seed: int, noise: bool = True, kernel: str = "Matern5_2") -> Gaussian:
    """hetgpy's homoscedastic model. Its own bounds stop the length scales far too short."""
    from hetgpy import homGP

    X, X_test, y = _standardised(split)
    lower, start, upper = _lengths(X, kernel)
    model = homGP()
    with quiet():
        model.mle(X, y, lower, upper, init={"theta": start, "g": 0.01}, covtype=kernel)
        found = model.predict(X_test)
    return _in_units(split, found["mean"], found["sd2"] + noise * found["nugs"])


def hetgpy_varying(split: Split, seed: int) -> Gaussian:
    """hetgpy's heteroscedastic model, with a Matérn 5/2 kernel."""
    from hetgpy import hetGP

    X, X_test, y = _standardised(split)
    lower, start, upper = _lengths(X, "Matern5_2")
    model = hetGP()
    with quiet():
        model.mle(X, y, lower, upper, init={"theta": start}, covtype="Matern5_2")
        found = model.predict(X_test)
    return _in_units(split, found["mean"], found["sd2"] + found["nugs"])


def _lengths(X: np.ndarray, kernel: str) -> np.ndarray:
    """The least, the first and the greatest. hetgpy's Gaussian kernel takes their squares."""
    lengths = np.outer([0.01, 0.2 * np.sqrt(X.shape[1]), 300], np.ones(X.shape[1]))
    return lengths ** (2 if kernel == "Gaussian" else 1)


def gpboost_gp(split: Split, seed: int, noise: bool = True) -> Gaussian:
    """GPBoost with a Matérn 5/2 kernel."""
    from gpboost import GPModel

    X, X_test, y = _standardised(split)
    with quiet():
        model = GPModel(gp_coords=X, cov_function="matern_ard", cov_fct_shape=2.5, seed=seed)
        model.fit(y + DITHER * np.random.default_rng(seed).standard_normal(len(y)))
        found = model.predict(gp_coords_pred=X_test, predict_var=True, predict_response=noise)
    return _in_units(split, found["mu"], found["var"])


def tuned_gp(split: Split, seed: int, exact: bool = False) -> Gaussian:
    """scikit-learn's, the likeliest of a Gaussian and a Matérn 5/2 kernel from two starts each.

    It predicts f where the split knows f. If `exact`, the nugget is held near zero.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    X, X_test, y = _standardised(split)
    nugget = WhiteKernel(1e-8, "fixed") if exact else WhiteKernel(1e-2, (1e-8, 1))
    models = []
    with quiet():
        for smoothness, length in itertools.product((np.inf, 2.5), (0.3, 1.5)):
            lengths = np.full(X.shape[1], length * np.sqrt(X.shape[1]))
            kernel = ConstantKernel(1, (1e-3, 1e5)) * Matern(lengths, (1e-2, 1e4), smoothness)
            models.append(GaussianProcessRegressor(kernel + nugget, random_state=seed).fit(X, y))
        best = max(models, key=lambda model: model.log_marginal_likelihood_value_)
        mean, sd = best.predict(X_test, return_std=True)
    noise = best.kernel_.k2.noise_level * (split.f_test is not None)
    return _in_units(split, mean, sd**2 - noise)


def _standardised(split: Split) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lower, span = split.X.min(axis=0), np.ptp(split.X, axis=0)
    y = (split.y - split.y.mean()) / split.y.std()
    return (split.X - lower) / span, (split.X_test - lower) / span, y


def _in_units(split: Split, mean: np.ndarray, variance: np.ndarray) -> Gaussian:
    unit = split.y.std()
    return Gaussian(split.y.mean() + unit * mean, unit * np.sqrt(np.maximum(variance, 0)))
