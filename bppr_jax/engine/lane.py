"""A lane: one chain of one component of one data set. Every job is a list of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bppr_jax.engine.capacity import capacity, first_capacity, grow, settle
from bppr_jax.engine.plan import Plan
from bppr_jax.mcmc.chain import Chain, ChainInfo
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.model.draw import Draw, compact, join_draws, pad_axis
from bppr_jax.model.problem import Problem

# The share of a chain's slots that its rehearsal may fill.
REHEARSAL_SHARE = 0.75
# In posterior sds of log σ.
LEAST_FALL = 0.7


class Task(NamedTuple):
    """What a lane has to do."""

    sampler: Sampler
    plan: Plan
    problem: Problem
    key: np.ndarray  # the two words of a Threefry key


class Lane(NamedTuple):
    """What a compiled program takes for each lane."""

    problem: Any  # a `Problem` of host arrays
    key: np.ndarray
    chain: Chain


class Tally(NamedTuple):
    """Sums over the sweeps after warm-up."""

    sweeps: np.ndarray
    moves: np.ndarray  # (2, moves): possible proposals, then accepted ones
    swap_rates: np.ndarray  # (replicas - 1,)
    round_trips: np.ndarray


class Stretch(NamedTuple):
    """What a stretch of sweeps gave."""

    draws: Draw  # leading axis: draw; in each, the active ridges come first
    noise: np.ndarray  # (draw, k): the residual's parameters
    acceptance: np.ndarray  # (draw,): the share accepted in the sweep before each draw
    tally: Tally


class Progress(NamedTuple):
    """How far a lane has come. The arrays are on the host.

    A run that ends inside a chunk keeps that part as `tail`, and `chain` stays at the chunk's
    start. To go on, drop the tail and run the chunk again, as an unbroken run would have.
    """

    chain: Chain
    sweep: int = 0  # the sweeps before `chain`: a whole number of chunks
    stretches: tuple[Stretch, ...] = ()  # what those sweeps gave
    tail: Stretch | None = None
    extra_warmup: int = 0  # the iterations by which its warm-up has been prolonged
    refitted: bool = False  # whether `chain` has had the refit that comes before its next chunk

    def plan(self, plan: Plan) -> Plan:
        """The task's plan, with this lane's own warm-up."""
        return plan._replace(num_warmup=plan.num_warmup + self.extra_warmup)

    def finished(self, plan: Plan) -> bool:
        return self.tail is not None or self.sweep >= self.plan(plan).num_sweeps

    def iterations(self, plan: Plan) -> int:
        own = self.plan(plan)
        return int(own.iterations(own.num_sweeps if self.finished(plan) else self.sweep))

    def result(self) -> Stretch:
        return join([*self.stretches, *([] if self.tail is None else [self.tail])])


def needs_refit(task: Task, progress: Progress) -> bool:
    """At the start, and before each whole chunk of warm-up."""
    due = not progress.sweep or progress.plan(task.plan).chunks_to_warm(progress.sweep) > 0
    return task.sampler.structure.residual.refitted and due and not progress.refitted


def rehearsing(lane: Lane) -> Lane:
    """A lane for the chunk before the first refit, in which the ridges have the data alone.

    A residual that came first would leave them nothing to find. They stay within their slots,
    and do not yet know σ, which they alone might be unable to reach.
    """
    most = np.minimum(lane.problem.max_ridges, np.int32(REHEARSAL_SHARE * capacity(lane.chain)))
    problem = lane.problem._replace(max_ridges=np.asarray(most), known_variance=np.zeros(()))
    return lane._replace(problem=problem)


def record_chunk(task: Task, progress: Progress, chain: Chain, info: ChainInfo) -> Progress:
    """The progress after a chunk; one that ran out of slots only leaves the chain more of them."""
    if np.any(info.full):
        return progress._replace(chain=grow(progress.chain))
    if not np.isfinite(info.draw.intercept).all():
        raise FloatingPointError(
            "A chain's linear algebra lost all precision. Look for extreme outliers among the "
            "inputs, or extreme values in the Prior."
        )
    plan = progress.plan(task.plan)
    sweeps = plan.chunk(progress.sweep)
    counted = sweeps.wanted & (sweeps.number >= plan.warmup_sweeps)
    stretches = progress.stretches
    if counted.any():
        sums = np.ones_like(sweeps.number), info.moves, info.swaps.rates, info.swaps.round_trips
        stretch = Stretch(
            draws=compact(jax.tree.map(lambda array: array[sweeps.kept], info.draw)),
            noise=np.asarray(info.noise)[sweeps.kept],
            acceptance=(np.sum(info.moves[:, 1], axis=1) / sweeps.length)[sweeps.kept],
            tally=Tally(*(np.asarray(np.sum(values[counted], axis=0)) for values in sums)),
        )
        if not sweeps.wanted.all():
            return progress._replace(tail=stretch)
        stretches += (stretch,)
    least = first_capacity(task.sampler.structure, task.problem)
    lately = np.count_nonzero(info.draw.size[plan.chunk_sweeps // 2 :], axis=1).max()
    extra = progress.extra_warmup
    if plan.chunks_to_warm(progress.sweep) == 1 and _improving(task, chain, info):
        chunk = plan.chunk_sweeps * plan.sweep_length
        extra += chunk * (plan.num_warmup + chunk <= plan.max_warmup)
    sweep = progress.sweep + plan.chunk_sweeps
    return Progress(settle(chain, least, lately), sweep, stretches, extra_warmup=extra)


def _improving(task: Task, chain: Chain, info: ChainInfo) -> bool:
    """Whether the residual says so, or σ fell within the chunk by more than it wanders."""
    if task.sampler.structure.residual.improving(chain.latent):
        return True
    first, second = (np.log(half).mean() for half in np.array_split(info.draw.sigma, 2))
    return bool((first - second) * np.sqrt(2 * task.problem.num_rows) > LEAST_FALL)


def join(stretches: Sequence[Stretch]) -> Stretch:
    """Consecutive stretches as one."""
    width = max(stretch.noise.shape[1] for stretch in stretches)  # an empty one may have none
    return Stretch(
        join_draws([stretch.draws for stretch in stretches]),
        np.concatenate([pad_axis(stretch.noise, 1, width) for stretch in stretches]),
        np.concatenate([stretch.acceptance for stretch in stretches]),
        jax.tree.map(lambda *sums: np.asarray(sum(sums)), *(s.tally for s in stretches)),
    )
