"""What all the methods of a `Fit` work from."""

from functools import cached_property
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.reach import Reach
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.engine.lane import Progress
from bppr_jax.run.fitting.gathering import gather


class Core:
    def __init__(self, job: Job, lanes: list[Progress]) -> None:
        self._job = job
        self._lanes = lanes

    @cached_property
    def _posterior(self) -> Posterior:
        return gather(self._job, self._lanes)

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self._job.inputs, self._job.codes)

    def __getstate__(self) -> dict[str, Any]:
        return {"_job": self._job, "_lanes": self._lanes}

    def _codes(self, X: Any) -> np.ndarray:
        codes = self._job.inputs.codes(X)
        self._reach.check(codes)
        return codes

    def _rng(self, seed: int | None, stream: int = 1) -> np.random.Generator:
        return np.random.default_rng(
            [whole_number("seed", seed, 0, self._job.options.seed), stream]
        )
