"""How a chain's iterations are divided into sweeps, and its sweeps into chunks.

An iteration, or step, is one Metropolis–Hastings proposal. A sweep is a series of steps and then a
Gibbs step, and a chunk is the sweeps in one call of the compiled sampler. The run is all of a
chain's sweeps. The divisions do not depend on the number of draws, so a longer run extends a
shorter one exactly.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.model.padding import ceil_divide

# A chunk covers about this many iterations × rows × replicas, which takes a few seconds at most.
# A chain has one replica for each temperature.
CHUNK_WORK = 12_000_000
MAX_CHUNK_ITERATIONS = 2000
# The sweeps of a pilot run are numbered from here, which gives them random numbers of their own.
FIRST_PILOT_SWEEP = 2**28


class SweepSettings(NamedTuple):
    """What the sampler is told about a sweep, or about each sweep of a chunk."""

    number: Any  # counts from the start of the chain, and selects the random numbers
    num_steps: Any
    gain: Any  # the step size of the Robbins–Monro tuning; zero after warm-up


class Chunk(NamedTuple):
    """The sweeps of one chunk, and masks that say what becomes of their results."""

    settings: SweepSettings
    is_in_run: np.ndarray  # false past the end of the run, since a chunk always runs to its end
    is_sampling: np.ndarray  # in the run, and after warm-up
    is_kept: np.ndarray  # whether the sweep's draw is kept


class Plan(NamedTuple):
    """The lengths of a chain's run."""

    num_warmup: int  # iterations
    num_draws: int
    thinning: int  # iterations for each draw
    sweep_length: int  # the most iterations in a sweep
    chunk_sweeps: int  # the sweeps in a chunk
    max_warmup: int = 0  # a chain that is still improving may warm up for this many iterations
    # Draws are kept from this many consecutive sweeps at a time, with longer gaps in between. They
    # then share a kernel, and each distinct kernel makes prediction slower.
    draws_together: int = 1

    @property
    def warmup_sweeps(self) -> int:
        return ceil_divide(self.num_warmup, self.sweep_length)

    @property
    def sweeps_per_draw(self) -> int:
        return ceil_divide(self.thinning, self.sweep_length)

    @property
    def num_sweeps(self) -> int:
        """Return the sweeps up to the last draw."""
        groups, together = ceil_divide(self.num_draws, self.draws_together), self.draws_together
        unneeded = groups * together - self.num_draws
        return self.warmup_sweeps + groups * together * self.sweeps_per_draw - unneeded

    @property
    def chunk_iterations(self) -> int:
        """Return the iterations in a chunk whose sweeps all have the full length."""
        return self.chunk_sweeps * self.sweep_length

    def warmup_chunks_left(self, sweep: int) -> int:
        """Return how many whole chunks of warm-up remain after this many sweeps."""
        return (self.warmup_sweeps - sweep) // self.chunk_sweeps

    def iterations(self, sweeps: np.ndarray | int) -> np.ndarray:
        """Return the number of iterations in a chain's first `sweeps` sweeps."""
        in_warmup = np.minimum(sweeps * self.sweep_length, self.num_warmup)
        sampling_sweeps = np.maximum(sweeps - self.warmup_sweeps, 0)
        draws, sweeps_since_draw = np.divmod(sampling_sweeps, self.sweeps_per_draw)
        return in_warmup + draws * self.thinning + sweeps_since_draw * self.sweep_length

    def pilot_run(self, number: int = 0) -> SweepSettings:
        """Return the sweeps of an extra chunk of warm-up, which does not count towards the run."""
        settings = self._replace(num_warmup=self.chunk_iterations).chunk(0).settings
        first_sweep = FIRST_PILOT_SWEEP + number * self.chunk_sweeps
        return settings._replace(number=settings.number + first_sweep)

    @functools.lru_cache(maxsize=256)  # noqa: B019 (the cache keeps a plan alive, but it is small)
    def chunk(self, first_sweep: int) -> Chunk:
        """Return the chunk that starts with this sweep."""
        number = first_sweep + np.arange(self.chunk_sweeps)
        num_steps = (self.iterations(number + 1) - self.iterations(number)).astype(np.int32)
        is_warmup = number < self.warmup_sweeps
        gain = np.where(is_warmup, 0.3 / np.sqrt(1 + number / 10), 0.0)
        is_in_run = number < self.num_sweeps
        is_sampling = is_in_run & ~is_warmup
        sweeps_per_group = self.draws_together * self.sweeps_per_draw
        ends_a_draw = (self.warmup_sweeps - 1 - number) % sweeps_per_group < self.draws_together
        return Chunk(
            SweepSettings(number, num_steps, gain),
            is_in_run,
            is_sampling,
            is_sampling & ends_a_draw,
        )


def chunk_sweeps(sweep_length: int, num_rows: int, replicas: int) -> int:
    """Return the number of sweeps in a chunk, for a problem of this size."""
    iterations = min(CHUNK_WORK // (num_rows * replicas), MAX_CHUNK_ITERATIONS)
    return max(iterations // sweep_length, 2)
