"""The loop that takes lanes to their end, in waves of chunks."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from bppr_jax.engine import devices, memory
from bppr_jax.engine.lane import Lane, Progress, Task, record_chunk
from bppr_jax.engine.program import run_wave, wave_program
from bppr_jax.host.cores import one_blas_thread
from bppr_jax.host.settings import double_precision
from bppr_jax.mcmc.capacity import capacity
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.warmup.stages import for_rehearsal, needs_rehearsal

REPORT_SECONDS = 0.2


def run_lanes(
    tasks: Sequence[Task], progress: list[Progress], report: Callable[[], None] = lambda: None
) -> None:
    """Run every lane to the end of its plan.

    Each entry of `progress` is replaced after each chunk, so at any moment, an interruption
    included, the list is a point from which the same run can go on. `report` is called from this
    thread now and then.
    """
    mesh = devices.lane_mesh()
    with double_precision():
        budget = memory.device_budget(mesh)
    memory.check_fits(budget, tasks, progress)
    with one_blas_thread():
        if mesh.size == 1 and devices.on_cpu(mesh) and not tasks[0].sampler.vectorized:
            _run_on_threads(mesh, budget, tasks, progress, report)
        else:
            while waves := next_waves(mesh.size, budget, tasks, progress):
                for wave in waves:
                    _run_wave(mesh, tasks, progress, wave)
                report()


def next_waves(
    num_devices: int, budget: int, tasks: Sequence[Task], progress: Sequence[Progress]
) -> list[list[int]]:
    """The lanes that are furthest behind, in groups that share a program and fit in memory.

    A lane that needs more slots thus leaves its group, and the others do not pay for them.
    """
    waiting = [i for i, task in enumerate(tasks) if not progress[i].finished(task.plan)]
    behind = min((progress[i].sweep for i in waiting), default=0)
    groups: dict[object, list[int]] = defaultdict(list)
    for i in waiting:
        if progress[i].sweep == behind:
            task = tasks[i]
            program = (
                task.sampler,
                task.search,
                progress[i].plan(task.plan),
                task.problem.x.shape,
                capacity(progress[i].chain),
            )
            groups[program].append(i)
    waves = []
    for lanes in groups.values():
        first = lanes[0]
        memory.check_fits(budget, [tasks[first]], [progress[first]])
        fitting = budget // memory.working_bytes(tasks[first], progress[first])
        width = num_devices << (fitting.bit_length() - 1)
        waves += [lanes[start : start + width] for start in range(0, len(lanes), width)]
    return waves


def _run_wave(mesh: Mesh, tasks: Sequence[Task], progress: list[Progress], wave: list[int]) -> None:
    """One chunk for lanes that share a program and a plan, after any refit that is due."""
    task, sweep = tasks[wave[0]], progress[wave[0]].sweep
    sampler, search, plan = task.sampler, task.search, progress[wave[0]].plan(task.plan)

    def call(work: Callable[..., Any], shared: Any, lanes: list[Lane]) -> list[Any]:
        return _prepare(work, sampler, mesh, shared, lanes)()

    def present(chosen: list[int]) -> list[Lane]:
        return [Lane(tasks[i].problem, tasks[i].key, progress[i].chain) for i in chosen]

    if search and (
        due := [i for i in wave if progress[i].warmup.needs_refit(tasks[i].plan, sweep)]
    ):
        lanes = present(due)
        if needs_rehearsal(lanes[0].chain, sweep):
            alone = [
                lane._replace(problem=for_rehearsal(lane.problem, lane.chain)) for lane in lanes
            ]
            with ThreadPoolExecutor(1) as pool:
                pool.submit(_prepare, search, sampler, mesh, (), lanes)  # compiles meanwhile
                ends = call(run_wave, plan.rehearsal()[:3], alone)
            lanes = [lane._replace(chain=end[0]) for lane, end in zip(lanes, ends, strict=True)]
        for i, (chain, value) in zip(due, call(search, (), lanes), strict=True):
            warmup = progress[i].warmup.after_refit(search, float(value))
            progress[i] = progress[i]._replace(chain=chain, warmup=warmup)
    ends = call(run_wave, plan.chunk(sweep)[:3], present(wave))
    for i, (chain, info) in zip(wave, ends, strict=True):
        progress[i] = record_chunk(tasks[i], progress[i], chain, info)


def _prepare(
    work: Callable[..., Any], sampler: Sampler, mesh: Mesh, shared: Any, lanes: list[Lane]
) -> Callable[[], list[Any]]:
    """Compile a program, to be called for each lane's result. Repeats pad the wave's width."""
    each = -(-len(lanes) // mesh.size)
    padded = [tuple(lanes[i % len(lanes)]) for i in range(mesh.size << (each - 1).bit_length())]
    with double_precision():
        arguments = (
            devices.to_devices(mesh, shared, split=False),
            devices.to_devices(mesh, jax.tree.map(_stack, *padded), split=True),
        )
        program = wave_program(sampler, mesh, arguments, work)

    def results() -> list[Any]:
        with double_precision():
            stacked = devices.to_host(mesh, program(*arguments))
        return [jax.tree.map(itemgetter(place), stacked) for place in range(len(lanes))]

    return results


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _run_on_threads(
    mesh: Mesh,
    budget: int,
    tasks: Sequence[Task],
    progress: list[Progress],
    report: Callable[[], None],
) -> None:
    """On a CPU, waves of one lane on every core beat one wide wave, which leaves cores idle."""
    largest = max(map(memory.working_bytes, tasks, progress))
    threads = min(devices.count_threads(mesh), len(tasks), budget // largest)
    queue, stop = deque(range(len(tasks))), threading.Event()

    def work() -> None:
        # Lanes take turns, so that they end together and no core waits for the last one.
        while not stop.is_set():
            try:
                i = queue.popleft()
            except IndexError:
                return
            if not progress[i].finished(tasks[i].plan):
                _run_wave(mesh, tasks, progress, [i])
                queue.append(i)

    pool = ThreadPoolExecutor(threads, thread_name_prefix="bppr")
    try:
        running = {pool.submit(work) for _ in range(threads)}
        while running:
            done, running = wait(running, REPORT_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            report()
    finally:
        stop.set()
        pool.shutdown()
