"""The entrants of the bake-off."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import bppr_jax
from benchmarks import peers
from benchmarks.harness.scoring import Draws, Gaussian, Prediction
from benchmarks.peers import gaussian_processes
from benchmarks.problems import Split
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.initialisation.gradient_pursuit import pursue
from bppr_jax.posterior.function.terms import sum_terms

Method = Callable[[Split, int], Prediction]

PPR_RIDGE_COUNTS = (1, 3, 5, 10)
# So small a λ admits no ridge.
BACKGROUND_ALONE: dict[str, Any] = {"background": True, "prior": bppr_jax.Prior(mean_ridges=1e-300)}


def bayesian_ppr(split: Split, seed: int, preset: str, **options: Any) -> Draws:
    """This package under one of its presets."""
    with peers.quiet():
        fit = bppr_jax.fit(
            split.X, split.y, preset=preset, seed=seed, progress_bar=False, **options
        )
    draws = fit.predict_draws(split.X_test, noise=True)
    return Draws(fit.predict(split.X_test), np.concatenate(draws))


def classical_ppr(split: Split, seed: int) -> Gaussian:
    """Projection pursuit by least squares. A held-out quarter gives its size and its spread."""
    X, y = split.X, split.y
    held, train = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 4])
    errors = [
        np.sqrt(np.mean((_pursuit(X[train], y[train], X[held], count, seed) - y[held]) ** 2))
        for count in PPR_RIDGE_COUNTS
    ]
    best = int(np.nanargmin(errors))
    return Gaussian(_pursuit(X, y, split.X_test, PPR_RIDGE_COUNTS[best], seed), errors[best])


def _pursuit(X: np.ndarray, y: np.ndarray, X_new: np.ndarray, count: int, seed: int) -> np.ndarray:
    job = prepare_job(X, y, background=False, seed=seed)
    task = job.tasks()[0]
    with jax.enable_x64(True):
        _, draw = pursue(
            task.sampler.structure,
            max(PPR_RIDGE_COUNTS),
            task.problem,
            task.proposal_weights.input_weights,
            task.key,
            count,
        )
    scores = sum_terms(jax.tree.map(lambda a: np.asarray(a)[None], draw), job.inputs.encode(X_new))
    return job.response.center + job.response.component_sd * scores[0]


METHODS: dict[str, Method] = {
    "default": partial(bayesian_ppr, preset="default"),
    "ridges alone": partial(bayesian_ppr, preset="default", background=False),
    "background alone": partial(bayesian_ppr, preset="default", **BACKGROUND_ALONE),
    "paper": partial(bayesian_ppr, preset="paper"),
    "pyBayesPPR": peers.pybayesppr,
    "BART": peers.bart,
    "BMARS": peers.bass,
    "GP": peers.gaussian_process,
    "hetgpy": gaussian_processes.hetgpy_gp,
    "GPBoost": gaussian_processes.gpboost_gp,
    "forest": peers.random_forest,
    "boosting": peers.gradient_boosting,
    "lasso": peers.lasso,
    "PPR": classical_ppr,
    "single-index": partial(bayesian_ppr, preset="paper", prior=bppr_jax.Prior(max_ridges=1)),
    "pyBayesPPR-4": partial(peers.pybayesppr, num_chains=4),
}
# Four pooled chains of the peer take as long as all the other peers together.
PUBLISHED = tuple(name for name in METHODS if name != "pyBayesPPR-4")

_MODULES = {
    "pyBayesPPR": "pyBayesPPR",
    "pyBayesPPR-4": "pyBayesPPR",
    "BART": "stochtree",
    "BMARS": "pyBASS",
    "GP": "sklearn.gaussian_process",
    "hetgpy": "hetgpy",
    "GPBoost": "gpboost",
    "forest": "sklearn.ensemble",
    "boosting": "sklearn.ensemble",
    "lasso": "sklearn.linear_model",
}


def load(name: str) -> Method:
    """A method with its package imported, so that the import is not timed with the fit."""
    if name in _MODULES:
        importlib.import_module(_MODULES[name])
    return METHODS[name]
