"""What all the methods of a `Fit` work from.

A fit's *job* holds its resolved options and its encoded training data. The *runs* are its training
rows. *Codes* are rows of inputs, with numbers as they are and categories as level indices.
"""

import hashlib
from functools import cached_property
from typing import Any, Self

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.reach import Reach
from bppr_jax.posterior import condensing
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.engine.tasks import Progress
from bppr_jax.run.fitting.gathering import gather
from bppr_jax.run.fitting.runner import CompletedRun


class Core:
    """A fit's job and finished chains, and the helpers that its groups of methods share."""

    def __init__(self, job: Job, chains: list[Progress], weights: np.ndarray | None = None) -> None:
        """Hold a job and its finished chains.

        `weights` are those of the draws by which a saved fit predicted. Passing them spares
        choosing them again.
        """
        self._weights = weights
        self._job = job
        self._chains = chains

    @classmethod
    def _of_run(cls, run: CompletedRun) -> Self:
        """Return the fit of a run that has just ended, whose draws are already pooled."""
        fit = cls(run.job, run.chains)
        fit._posterior = run.posterior
        return fit

    @cached_property
    def _posterior(self) -> Posterior:
        """The pooled draws of all the chains."""
        posterior = gather(self._job, self._chains)
        if self._weights is not None:
            condensing.restore_weights(posterior, self._weights)
        return posterior

    @cached_property
    def _reach(self) -> Reach:
        """The region that the runs cover, for warnings of extrapolation."""
        return Reach(self._job.inputs, self._job.codes)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties out of a pickle, since they can be computed again."""
        return {"_job": self._job, "_chains": self._chains, "_weights": self._weights}

    def _codes(self, X: Any) -> np.ndarray:
        """Read new inputs as codes, and warn if they lie far from the runs."""
        codes = self._job.inputs.codes(X)
        self._reach.check(codes)
        return codes

    def _rng(self, seed: int | None, stream: int = 1) -> np.random.Generator:
        """Return one stream of random numbers from `seed`, which by default is the fit's."""
        return np.random.default_rng(
            [whole_number("seed", seed, 0, self._job.options.seed), stream]
        )

    def _noise_rng(
        self, seed: int | None, codes: np.ndarray, index: np.ndarray | None = None
    ) -> np.random.Generator:
        """Return a generator that repeats for the same call, but not for other rows or draws."""
        if seed is not None and index is None:
            return self._rng(seed)
        digest = hashlib.sha256(b"" if index is None else index.astype("<i8").tobytes())
        if seed is None:
            digest.update(codes.astype("<f8").tobytes())
        return self._rng(seed, stream=int.from_bytes(digest.digest()[:8]))
