"""How a chain's iterations are cut into sweeps, and its sweeps into chunks.

The cuts do not depend on `num_samples`, so a longer run extends a shorter one exactly.
"""

import functools
from typing import NamedTuple

import numpy as np

# A chunk covers about this many iterations × rows × replicas: a few seconds at the most.
CHUNK_WORK = 12_000_000
MAX_CHUNK_ITERATIONS = 2000


class Sweeps(NamedTuple):
    """The sweeps of one chunk."""

    number: np.ndarray
    length: np.ndarray  # iterations
    gain: np.ndarray  # the step of the tuning; zero after warm-up
    kept: np.ndarray  # whether the sweep ends in a kept draw
    wanted: np.ndarray  # false past the end of the run, since a chunk always runs whole
    counted: np.ndarray  # wanted, and after warm-up


class Plan(NamedTuple):
    num_warmup: int
    num_draws: int
    thinning: int
    sweep_length: int
    chunk_sweeps: int
    max_warmup: int = 0  # a chain that is still improving warms up by whole chunks up to this

    @property
    def warmup_sweeps(self) -> int:
        return -(-self.num_warmup // self.sweep_length)

    @property
    def draw_sweeps(self) -> int:
        return -(-self.thinning // self.sweep_length)

    @property
    def num_sweeps(self) -> int:
        return self.warmup_sweeps + self.num_draws * self.draw_sweeps

    def chunks_to_warm(self, sweep: int) -> int:
        """How many whole chunks of warm-up are left."""
        return (self.warmup_sweeps - sweep) // self.chunk_sweeps

    def iterations(self, sweeps: np.ndarray | int) -> np.ndarray:
        """The iterations in a chain's first `sweeps` sweeps."""
        draws, rest = np.divmod(np.maximum(sweeps - self.warmup_sweeps, 0), self.draw_sweeps)
        warmup = np.minimum(sweeps * self.sweep_length, self.num_warmup)
        return warmup + draws * self.thinning + rest * self.sweep_length

    def rehearsal(self) -> Sweeps:
        """A chunk of warm-up that counts for nothing, with random numbers of its own."""
        sweeps = self._replace(num_warmup=self.chunk_sweeps * self.sweep_length).chunk(0)
        return sweeps._replace(number=sweeps.number + 2**28)

    @functools.lru_cache(maxsize=256)  # noqa: B019 (a plan is a few numbers)
    def chunk(self, first: int) -> Sweeps:
        index = first + np.arange(self.chunk_sweeps)
        sampled = index + 1 - self.warmup_sweeps
        wanted = index < self.num_sweeps
        done = self.iterations(np.append(index, index[-1] + 1))
        return Sweeps(
            number=index,
            length=np.diff(done).astype(np.int32),
            gain=np.where(sampled > 0, 0.0, 0.3 / np.sqrt(1 + index / 10)),
            kept=wanted & (sampled > 0) & (sampled % self.draw_sweeps == 0),
            wanted=wanted,
            counted=wanted & (sampled > 0),
        )


def chunk_sweeps(sweep_length: int, num_rows: int, replicas: int) -> int:
    iterations = min(CHUNK_WORK // (num_rows * replicas), MAX_CHUNK_ITERATIONS)
    return max(iterations // sweep_length, 2)
