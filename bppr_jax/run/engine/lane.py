"""A lane: one chain of one component of one data set. Every job is a list of them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bppr_jax.mcmc.capacity import first_capacity, grow, settle
from bppr_jax.mcmc.chain import Chain, ChainInfo
from bppr_jax.mcmc.plan import Plan
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.warmup.search import Search
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model.draw import Draw, compact, join_draws
from bppr_jax.model.noise import Named
from bppr_jax.model.problem import Problem


class Task(NamedTuple):
    """What a lane has to do."""

    sampler: Sampler
    plan: Plan
    problem: Problem
    key: np.ndarray  # the two words of a Threefry key
    search: Search | None = None  # for a kernel that is fitted in warm-up


class Tally(NamedTuple):
    """Sums over the sweeps after warm-up."""

    sweeps: np.ndarray
    moves: np.ndarray  # (2, moves): possible proposals, then accepted ones
    swap_rates: np.ndarray  # (replicas - 1,)
    round_trips: np.ndarray


class Stretch(NamedTuple):
    """What a stretch of sweeps gave."""

    draws: Draw  # leading axis: draw; in each, the active ridges come first
    parameters: Named  # the residual's, for each draw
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
    warmup: Warmup = Warmup()

    def plan(self, plan: Plan) -> Plan:
        """The task's plan, with this lane's own warm-up."""
        return self.warmup.prolonged(plan)

    def finished(self, plan: Plan) -> bool:
        return self.tail is not None or self.sweep >= self.plan(plan).num_sweeps

    def iterations(self, plan: Plan) -> int:
        own = self.plan(plan)
        return int(own.iterations(own.num_sweeps if self.finished(plan) else self.sweep))

    def result(self) -> Stretch:
        return join([*self.stretches, *([] if self.tail is None else [self.tail])])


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
    counted, stretches = sweeps.counted, progress.stretches
    if counted.any():
        sums = np.ones_like(sweeps.number), info.moves, info.swaps.rates, info.swaps.round_trips
        stretch = Stretch(
            draws=compact(jax.tree.map(lambda array: array[sweeps.kept], info.draw)),
            parameters={name: each[sweeps.kept] for name, each in info.parameters.items()},
            acceptance=(np.sum(info.moves[:, 1], axis=1) / sweeps.length)[sweeps.kept],
            tally=Tally(*(np.asarray(np.sum(values[counted], axis=0)) for values in sums)),
        )
        if not sweeps.wanted.all():
            return progress._replace(tail=stretch)
        stretches += (stretch,)
    least = first_capacity(task.sampler.structure, task.problem)
    lately = np.count_nonzero(info.draw.size[plan.chunk_sweeps // 2 :], axis=1).max()
    improving = partial(progress.warmup.improving, task.search, chain, info, task.problem.num_rows)
    warmup = progress.warmup.after_chunk(task.plan, progress.sweep, improving)
    sweep = progress.sweep + plan.chunk_sweeps
    return Progress(settle(chain, least, lately), sweep, stretches, warmup=warmup)


def join(stretches: Sequence[Stretch]) -> Stretch:
    """Consecutive stretches as one."""
    parameters = [stretch.parameters for stretch in stretches if stretch.parameters]
    return Stretch(
        join_draws([stretch.draws for stretch in stretches]),
        jax.tree.map(lambda *parts: np.concatenate(parts), *parameters or [{}]),
        np.concatenate([stretch.acceptance for stretch in stretches]),
        jax.tree.map(lambda *sums: np.asarray(sum(sums)), *(s.tally for s in stretches)),
    )
