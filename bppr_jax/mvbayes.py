"""An adapter for the packages mvBayes and impala. Use it as `mvBayes(bayes_model, X, Y)`."""

import zlib
from types import SimpleNamespace
from typing import Any

import numpy as np

from bppr_jax import api
from bppr_jax.config.presets import PRESETS
from bppr_jax.data.arguments import whole_number
from bppr_jax.result import Fit

__all__ = ["bayes_model"]


class BayesModel:
    """The fit of one component of a multivariate response, in the form that mvBayes expects.

    Attributes:
        fit: The `bppr_jax.Fit`.
        samples: `residSD`, `tau` and `num_ridges`, each with one value for each pooled draw.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        scalars = {name: values.ravel() for name, values in fit._posterior.scalars.items()}
        self.samples = SimpleNamespace(residSD=scalars.pop("sigma"), **scalars)

    def predict(self, Xtest: Any, idxSamples: Any = None) -> np.ndarray:
        """Return draws of f, of shape (draws, rows): all of them, or those at `idxSamples`."""
        if idxSamples is None:
            return np.concatenate(self.fit.predict_draws(Xtest))
        return self.fit.predict_draws(Xtest, draws=np.atleast_1d(idxSamples))


def bayes_model(X: Any, y: Any, **options: Any) -> BayesModel:
    """Fit one component y (n,). The options are those of `bppr_jax.fit`; no progress is shown.

    mvBayes passes the same options for every component and takes their draws to be independent,
    so the fit's seed is derived from both `seed` and y.
    """
    if np.ndim(y) != 1:
        raise ValueError(f"bayes_model fits one component, of shape (n,), but y is {np.shape(y)}.")
    preset = PRESETS.get(options.get("preset", "default"))
    if preset and options.get("num_samples") is None:
        # mvBayes needs the same number of draws for every component, so none may stop early.
        options["num_samples"] = preset.for_data(len(y), False).num_samples
    options.setdefault("progress_bar", False)
    checksum_of_y = zlib.crc32(np.asarray(y).astype(str).tobytes())
    entropy = [whole_number("seed", options.get("seed", 0), 0), checksum_of_y]
    options["seed"] = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    return BayesModel(api.fit(X, y, **options))
