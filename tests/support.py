"""Helpers that tests import."""

import warnings

import bppr_jax as bppr

QUICK = {"num_chains": 2, "num_warmup": 1000, "num_samples": 1000, "thinning": 50}
QUICK |= {"progress_bar": False}


def quick_fit(X, y, **options):
    """A short fit, without a bar or a warning that it is short."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bppr.ConvergenceWarning)
        return bppr.fit(X, y, **QUICK | options)
