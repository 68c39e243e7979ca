"""One small study. Observations of one shape share the programs that are compiled for it."""

from functools import cache

import numpy as np
import pandas as pd

import bppr_jax as bppr
from tests.support import quick_fit

LOAD = "load (N/m)"
SPACE = {"place": (0, 1), LOAD: (-1, 1), "layers": range(1, 4), "coat": ["zinc", "none"]}
AT = pd.DataFrame({"place": [0.1, 0.3, 0.5, 0.7, 0.9]})
TRUTH = {LOAD: 0.6, "layers": 2, "coat": "zinc"}
NOISE = 0.02


def simulate(X):
    """It cannot tell the sign of the load."""
    place = np.asarray(X["place"])
    coat = (np.asarray(X["coat"]) == "zinc") * np.sin(3 * place)
    return np.asarray(X[LOAD]) ** 2 + np.asarray(X["layers"]) * place + coat


@cache
def study():
    X = bppr.design(SPACE, 64)
    # The default's warm-up, with its race, makes the emulator's error small beside the noise.
    sag = pd.Series(simulate(X), name="sag")
    return quick_fit(X, sag, space=SPACE, noise_sd=0, num_warmup=4200)


def observed(shift=0.0, noise_sd=NOISE, **truth):
    return bppr.Observations(simulate(AT.assign(**TRUTH | truth)) + shift, noise_sd, at=AT)


@cache
def calibrated():
    return study().calibrate(observed(), progress_bar=False)
