"""Other packages' methods, each as `method(split, seed) -> prediction at split.X_test`.

Settings are each package's defaults unless a docstring says otherwise. The packages are imported
on use, so that a benchmark needs only those that it runs.
"""

import contextlib
import io
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness.scoring import Draws, Gaussian
from benchmarks.problems import Split

GP_MAX_ROWS = 500
_NUM_FOLDS = 5


@dataclass(frozen=True)
class Chains:
    """Independent pyBayesPPR chains: those that finished, and the errors of those that crashed."""

    models: list[Any]
    seconds: list[float]
    crashes: list[str]

    def function_draws(self, X: np.ndarray) -> np.ndarray:
        """Draws of f, of shape (chain, draw, rows)."""
        with quiet():
            return np.stack([model.predict(X) for model in self.models])

    def sigma(self) -> np.ndarray:
        """Draws of the noise's standard deviation, of shape (chain, draw)."""
        return np.sqrt([model.samples.s2 for model in self.models])

    def predict(self, X: np.ndarray, seed: int = 0) -> Draws:
        """The prediction of the pooled chains."""
        return _add_noise(np.concatenate(self.function_draws(X)), self.sigma().ravel(), seed)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Keep a peer's progress and warnings out of a benchmark's output."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        yield


def fit_pybayesppr(
    X: np.ndarray, y: np.ndarray, seed: int, num_chains: int = 1, **options: Any
) -> Chains:
    """Run chains one after another, timing each. It is an error only if all of them crash."""
    import pyBayesPPR

    chains = Chains([], [], [])
    for chain_seed in np.random.SeedSequence(seed).generate_state(num_chains):
        np.random.seed(chain_seed)
        start = time.perf_counter()
        try:
            with quiet():
                chains.models.append(pyBayesPPR.bppr(X.copy(), y.copy(), silent=True, **options))
        except Exception as error:
            chains.crashes.append(f"{type(error).__name__}: {error}")
        else:
            chains.seconds.append(time.perf_counter() - start)
    if not chains.models:
        raise RuntimeError(f"every pyBayesPPR chain crashed: {chains.crashes[0]}")
    return chains


def pybayesppr(split: Split, seed: int, num_chains: int = 1) -> Draws:
    """The paper's authors' package. Any crashed chain fails the run; see `fit_pybayesppr`."""
    chains = fit_pybayesppr(split.X, split.y, seed, num_chains)
    if chains.crashes:
        raise RuntimeError(f"{len(chains.crashes)} chain(s) crashed: {chains.crashes[0]}")
    return chains.predict(split.X_test, seed)


def bart(split: Split, seed: int) -> Draws:
    """stochtree's BART from its warm start, with 500 draws (not 100) to resolve the tails."""
    from stochtree import BARTModel

    model = BARTModel()
    with quiet():
        options = {"random_seed": seed, "num_threads": 1}
        model.sample(split.X, split.y, num_mcmc=500, general_params=options)
        draws = model.predict(split.X_test, terms="y_hat")
    return _add_noise(draws.T, np.sqrt(model.global_var_samples), seed)


def bass(split: Split, seed: int) -> Draws:
    """Bayesian MARS, from pyBASS."""
    import pyBASS

    np.random.seed(seed)
    with quiet():
        model = pyBASS.bass(split.X, split.y, verbose=False)
        draws = model.predict(split.X_test)
    return _add_noise(draws, np.sqrt(model.samples.s2), seed)


def bass_pca(split: Split, seed: int, num_components: int = 15, num_draws: int = 100) -> Draws:
    """Bayesian MARS on principal components, thinned to `num_draws` to bound the memory."""
    import pyBASS

    np.random.seed(seed)
    kept = np.linspace(0, 999, num_draws).astype(int)
    with quiet():
        model = pyBASS.bassPCA(split.X, split.y, npc=num_components, verbose=False)
        mean = model.predict(split.X_test, mcmc_use=kept).mean(axis=0)
        draws = model.predict(split.X_test, mcmc_use=kept, nugget=True, trunc_error=True)
    return Draws(mean, draws)


def gaussian_process(split: Split, seed: int) -> Gaussian:
    """Matérn 5/2 with one length scale per input and a nugget, on at most `GP_MAX_ROWS` rows."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.preprocessing import StandardScaler

    rows = np.random.default_rng(seed).permutation(len(split.y))[:GP_MAX_ROWS]
    scaler = StandardScaler().fit(split.X)
    width = split.X.shape[1]
    # Standardised rows lie about √p apart, and a much shorter start leaves the gradient flat.
    matern = kernels.Matern(np.full(width, np.sqrt(width)), (1e-2, 1e4), nu=2.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(0.1, (1e-8, 10))
    model = GaussianProcessRegressor(kernel, normalize_y=True, random_state=seed)
    with quiet():
        model.fit(scaler.transform(split.X[rows]), split.y[rows])
        return Gaussian(*model.predict(scaler.transform(split.X_test), return_std=True))


def random_forest(split: Split, seed: int) -> Gaussian:
    """200 trees (not 100), with the spread of the out-of-bag residuals."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(200, oob_score=True, random_state=seed).fit(split.X, split.y)
    return Gaussian(model.predict(split.X_test), _spread(split.y - model.oob_prediction_))


def gradient_boosting(split: Split, seed: int) -> Gaussian:
    """Up to 300 stages: cross-validation gives their number and the residuals' spread."""
    from sklearn.ensemble import GradientBoostingRegressor

    held_out = np.empty((300, len(split.y)))
    for train, test in _folds(seed).split(split.X):
        model = GradientBoostingRegressor(n_estimators=len(held_out), random_state=seed)
        model.fit(split.X[train], split.y[train])
        held_out[:, test] = list(model.staged_predict(split.X[test]))
    spreads = [_spread(split.y - stage) for stage in held_out]
    model.set_params(n_estimators=int(np.argmin(spreads)) + 1).fit(split.X, split.y)
    return Gaussian(model.predict(split.X_test), min(spreads))


def lasso(split: Split, seed: int) -> Gaussian:
    """On standardised inputs: cross-validation gives the penalty and the residuals' spread."""
    from sklearn.linear_model import LassoCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = make_pipeline(StandardScaler(), LassoCV(cv=_folds(seed)))
    with quiet():
        model.fit(split.X, split.y)
    return Gaussian(model.predict(split.X_test), np.sqrt(model[-1].mse_path_.mean(axis=1).min()))


def _folds(seed: int) -> Any:
    from sklearn.model_selection import KFold

    return KFold(_NUM_FOLDS, shuffle=True, random_state=seed)


def _spread(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.mean(residuals**2)))


def _add_noise(function_draws: np.ndarray, sigma: np.ndarray, seed: int) -> Draws:
    # A stream apart from the one that the same seed gives to the simulated data.
    noise = np.random.default_rng([seed, 1]).standard_normal(function_draws.shape)
    return Draws(function_draws.mean(axis=0), function_draws + sigma[:, None] * noise)
