"""Fits by any checkout of this package, in a process of its own, through its public interface."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import Split

_WORKER = """
import pickle, sys, time, warnings
import bppr_jax as bppr
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    X, y, X_test, noise, options = pickle.load(sys.stdin.buffer)
    start = time.process_time()
    fit = bppr.fit(X, y, progress_bar=False, **options)
    facts = {"seconds": time.process_time() - start}
    found = fit.diagnose()
    facts |= {"rhat": float(found.rhat["f"].median()), "run_longer": found.verdict == "run_longer"}
    answer = fit.predict(X_test), fit.predict_draws(X_test, noise=noise), facts
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.flush()
"""


class Checkout:
    def __init__(self, folder: Path) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _WORKER],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def fit(self, split: Split, **options: Any) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        """The mean, pooled draws of the split's target, and the fit's time and diagnosis."""
        question = split.X, split.y, split.X_test, split.f_test is None, options
        pickle.dump(question, self._process.stdin)
        self._process.stdin.flush()
        mean, draws, facts = pickle.load(self._process.stdout)
        return mean, np.concatenate(draws), facts

    def close(self) -> None:
        self._process.communicate()
