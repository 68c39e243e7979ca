"""Small data, exact comparison of fits, and a way to stop a run after a known amount of work."""

import itertools
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pandas as pd

from bppr_jax.run.engine import run

# Several chunks a chain, with both warm-up and the run ending inside one.
LONG = {"num_chains": 2, "num_warmup": 2500, "num_samples": 4000, "thinning": 100}


def small_data(seed=0, rows=48):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows, 3))
    return X, np.sin(4 * X[:, 0]) + X[:, 1] + 0.1 * rng.standard_normal(rows)


def mixed_data(seed=0, rows=48):
    """Inputs of every kind, and three outputs of rank two."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "größe": rng.uniform(size=rows),
            "colour": rng.choice(["red", "green", "青"], rows),
            "coated": rng.choice([False, True], rows),
            "batch": rng.choice([1, 2], rows),
            "fixed": 7.0,
        }
    )
    first = np.sin(3 * X["größe"]) + (X["colour"] == "red") + 0.1 * rng.standard_normal(rows)
    second = X["größe"] * X["coated"] + X["batch"] + 0.1 * rng.standard_normal(rows)
    return X, pd.DataFrame({"a": first, "b": second, "a+b": first + second})


def assert_same_fit(first, second):
    """Equal options, draws, sampler statistics and states, to the last bit."""
    assert first._job.options == second._job.options
    assert first._job.inputs == second._job.inputs

    def arrays(fit):
        states = [(lane.chain, lane.sweep) for lane in fit._chains]
        posterior = fit._posterior
        parts = posterior.function.ridges, posterior.stats, posterior.codes, posterior.Y
        return jax.tree.leaves((parts, states, fit._job.response.to_dict()))

    for a, b in zip(arrays(first), arrays(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@contextmanager
def watch_chunks(stop_at=None, error=KeyboardInterrupt):
    """Yield a list with an entry for each chunk run. From chunk `stop_at` on, they raise."""
    record, counter, seen = run.record_chunk, itertools.count(1), []

    def watched(task, progress, *results):
        if stop_at is not None and next(counter) >= stop_at:
            raise error
        seen.append(progress.sweep)
        return record(task, progress, *results)

    with mock.patch.object(run, "record_chunk", watched):
        yield seen
