"""What one chain has to do, and how far it has come.

A fit has `num_chains` chains for each component of the response. A sweep is a series of proposals
and then a Gibbs step, and a chunk is the sweeps in one call of the compiled sampler. The terms of f
are ridge functions and boxes, each in a slot of a padded array. A chain's run is all its sweeps,
whereas `runs` are the results of its chunks, each a `RunOfDraws`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bppr_jax.mcmc.capacity import grow, initial_capacity, shrink
from bppr_jax.mcmc.chain import ChainInfo, ChainState
from bppr_jax.mcmc.initialisation.values import InitialValues
from bppr_jax.mcmc.plan import Chunk, Plan
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.warmup.race import Race
from bppr_jax.mcmc.warmup.search import KernelSearch
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model.draw import Draw, compact, join_draws
from bppr_jax.model.noise import NamedArrays
from bppr_jax.model.problem import Problem


class Task(NamedTuple):
    """What one chain has to do."""

    sampler: Sampler
    plan: Plan  # the lengths of its warm-up, its sampling, its sweeps and its chunks
    problem: Problem  # the data and the prior
    proposal_weights: ProposalWeights
    initial_values: InitialValues
    key: np.ndarray  # the two words of a Threefry key
    search: KernelSearch | None = None  # for a kernel that is optimised in warm-up
    race: Race | None = None  # for a start that is chosen among several

    @property
    def arguments(self) -> tuple[Problem, ProposalWeights, np.ndarray]:
        """Return the arrays that a compiled function takes for this chain, besides its state."""
        return self.problem, self.proposal_weights, self.key


class Tally(NamedTuple):
    """Counts of moves and of swaps of temperature, summed over the sweeps after warm-up."""

    sweeps: np.ndarray
    moves: np.ndarray  # (2, moves): possible proposals, then accepted ones
    swap_rates: np.ndarray  # (replicas - 1,)
    round_trips: np.ndarray


class RunOfDraws(NamedTuple):
    """The results of consecutive sweeps after warm-up. The leading axes run over the draws."""

    draws: Draw  # the terms of each are in its first slots
    parameters: NamedArrays  # of the noise and of any GP's kernel
    acceptance: np.ndarray  # the share of the steps that were accepted in each draw's last sweep
    tally: Tally


class Progress(NamedTuple):
    """How far a chain has come. The arrays are on the host.

    A run may end inside a chunk. That chunk's draws are then the `tail`, and `chain` stays at the
    chunk's start. To go on, drop the tail and run the chunk again, as an unbroken run would have.
    """

    chain: ChainState
    sweep: int = 0  # the sweeps before `chain`, which make a whole number of chunks
    runs: tuple[RunOfDraws, ...] = ()  # the results of those sweeps
    tail: RunOfDraws | None = None
    warmup: Warmup = Warmup()

    def plan(self, plan: Plan) -> Plan:
        """Return the task's plan, with any extension of this chain's warm-up."""
        return self.warmup.extended(plan)

    def next_chunk(self, plan: Plan) -> Chunk:
        """Return the chunk that the chain is to run next."""
        return self.plan(plan).chunk(self.sweep)

    def following_chunk(self, plan: Plan) -> Chunk | None:
        """Return the chunk after the next, if there is one and warm-up can no longer change it."""
        extended, first_sweep = self.plan(plan), self.sweep + plan.chunk_sweeps
        if extended.warmup_sweeps <= self.sweep and first_sweep < extended.num_sweeps:
            return extended.chunk(first_sweep)
        return None

    def is_finished(self, plan: Plan) -> bool:
        """Return whether the chain has all the draws of the task's plan."""
        return self.tail is not None or self.sweep >= self.plan(plan).num_sweeps

    def iterations(self, plan: Plan) -> int:
        """Return the number of iterations that the chain has done."""
        extended = self.plan(plan)
        sweeps = extended.num_sweeps if self.is_finished(plan) else self.sweep
        return int(extended.iterations(sweeps))

    def result(self) -> RunOfDraws:
        """Return all the chain's draws so far."""
        return join_runs(self.runs if self.tail is None else (*self.runs, self.tail))


def record_chunk(task: Task, progress: Progress, chain: ChainState, info: ChainInfo) -> Progress:
    """Return the progress after a chunk that ended in this state, with these results.

    If the chain ran out of slots, it stays where it was and gets more of them, to try again.
    """
    if np.any(info.ran_out_of_slots):
        return progress._replace(chain=grow(progress.chain))
    if not np.isfinite(np.asarray(info.draw.intercept)).all():
        raise FloatingPointError(
            "A chain's linear algebra lost all precision. Look for extreme outliers among the "
            "inputs, or extreme values in the Prior."
        )
    chunk, runs = progress.next_chunk(task.plan), progress.runs
    if chunk.is_sampling.any():
        run = _kept_results(chunk, info)
        if not chunk.is_in_run.all():
            return progress._replace(tail=run)
        runs += (run,)
    is_improving = partial(
        progress.warmup.is_improving, task.search, chain, info, task.problem.data.num_rows
    )
    warmup = progress.warmup.after_chunk(task.plan, progress.sweep, is_improving)
    later_sizes = info.draw.size[task.plan.chunk_sweeps // 2 :]
    most_used = int(np.count_nonzero(later_sizes, axis=1).max())
    chain = shrink(chain, initial_capacity(task.sampler.structure, task.problem), most_used)
    return Progress(chain, progress.sweep + task.plan.chunk_sweeps, runs, warmup=warmup)


def _kept_results(chunk: Chunk, info: ChainInfo) -> RunOfDraws:
    """Thin a chunk's draws, and sum the statistics of its sweeps after warm-up."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.sum(values[chunk.is_sampling], axis=0))

    num_accepted = np.sum(info.move_counts[:, 1], axis=1)
    return RunOfDraws(
        draws=compact(jax.tree.map(lambda array: array[chunk.is_kept], info.draw)),
        parameters={name: array[chunk.is_kept] for name, array in info.parameters.items()},
        acceptance=(num_accepted / chunk.settings.num_steps)[chunk.is_kept],
        tally=Tally(
            sweeps=total(np.ones_like(chunk.settings.number)),
            moves=total(np.asarray(info.move_counts)),
            swap_rates=total(np.asarray(info.swaps.rates)),
            round_trips=total(np.asarray(info.swaps.round_trips)),
        ),
    )


def join_runs(runs: Sequence[RunOfDraws]) -> RunOfDraws:
    """Return consecutive runs of draws as one."""
    # A run that has no draws may lack the parameters' arrays.
    parameters = [run.parameters for run in runs if run.parameters] or [{}]
    return RunOfDraws(
        draws=join_draws([run.draws for run in runs]),
        parameters=jax.tree.map(lambda *arrays: np.concatenate(arrays), *parameters),
        acceptance=np.concatenate([run.acceptance for run in runs]),
        tally=jax.tree.map(lambda *sums: np.asarray(sum(sums)), *(run.tally for run in runs)),
    )
