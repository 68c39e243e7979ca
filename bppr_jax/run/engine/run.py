"""The loop that takes lanes to their end, in waves of chunks."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
from jax.sharding import Mesh

from bppr_jax.mcmc.capacity import capacity
from bppr_jax.mcmc.warmup.search import Search
from bppr_jax.mcmc.warmup.stages import for_rehearsal, needs_rehearsal
from bppr_jax.run.engine import devices, memory
from bppr_jax.run.engine.lane import Progress, Task, record_chunk
from bppr_jax.run.engine.program import run_wave
from bppr_jax.run.engine.wave import Wave
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

REPORT_SECONDS = 0.2
# Up to half of a wave's lanes go in waves that are narrower by this factor, down to a least width.
NARROWING, LEAST_WIDTH = 8, 16
# Data stay on a device between chunks if they take less than this share of its budget.
STAYING_SHARE = 0.2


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
            _run_in_waves(mesh, budget, tasks, progress, report)


def next_waves(
    num_devices: int, budget: int, tasks: Sequence[Task], progress: Sequence[Progress]
) -> list[tuple[list[int], int]]:
    """The unfinished lanes, in groups that share a program and fit in memory, with their widths.

    A lane that needs more slots thus leaves its group, and the others do not pay for them.
    """
    kinds = [(t.sampler, t.search, t.plan.chunk_sweeps, t.problem.x.shape) for t in tasks]
    numbers: dict[object, int] = {}
    kind_of = [numbers.setdefault(kind, len(numbers)) for kind in kinds]
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for i, task in enumerate(tasks):
        if not progress[i].finished(task.plan):
            groups[kind_of[i], capacity(progress[i].chain)].append(i)
    waves = []
    for (kind, _), lanes in groups.items():
        task, first = tasks[lanes[0]], progress[lanes[0]]
        memory.check_fits(budget, [task], [first])
        fitting = budget // memory.working_bytes(task, first)
        # Under `vmap` spare lanes cost less than a program for every width would.
        count = kind_of.count(kind) if task.sampler.vectorized else len(lanes)
        wide = num_devices << min((count - 1) // num_devices, fitting // 2).bit_length()
        narrow = max(wide // NARROWING, min(wide, LEAST_WIDTH * num_devices))
        while lanes:
            width = wide if 2 * len(lanes) > wide else narrow
            waves.append((lanes[:width], width))
            lanes = lanes[width:]
    return waves


def _run_in_waves(
    mesh: Mesh,
    budget: int,
    tasks: Sequence[Task],
    progress: list[Progress],
    report: Callable[[], None],
) -> None:
    held = sum(array.nbytes for task in tasks for array in jax.tree.leaves(task.problem))
    stays = held / mesh.size < STAYING_SHARE * budget
    earlier: dict[tuple[int, int, int], Wave] = {}  # by a lane, its capacity and the width
    while planned := next_waves(mesh.size, budget, tasks, progress):
        later: dict[tuple[int, int, int], Wave] = {}
        for lanes, width in planned:
            slots = capacity(progress[lanes[0]].chain)
            wave = earlier.get((lanes[0], slots, width))
            if wave is None or not set(lanes) <= set(wave.lanes):
                wave = Wave(mesh, {i: tasks[i] for i in lanes}, width)
            _run_chunk(wave, tasks, progress, lanes)
            later |= {(i, slots, width): wave for i in wave.lanes if stays}
        earlier = later
        report()


def _run_chunk(
    wave: Wave, tasks: Sequence[Task], progress: list[Progress], lanes: list[int]
) -> None:
    """For these of a wave's lanes, after any refit that is due."""
    if search := tasks[lanes[0]].search:
        _refit(search, wave, tasks, progress, lanes)
    plans = {i: progress[i].plan(tasks[i].plan).chunk(progress[i].sweep) for i in lanes}
    keeps = any(sweeps.counted.any() for sweeps in plans.values())
    ends = wave.run(
        run_wave,
        {i: progress[i].chain for i in lanes},
        {i: sweeps[:3] for i, sweeps in plans.items()},
        lambda info: info if keeps else info.without_draws(),
    )
    for i, (chain, info) in ends.items():
        progress[i] = record_chunk(tasks[i], progress[i], chain, info)


def _refit(
    search: Search, wave: Wave, tasks: Sequence[Task], progress: list[Progress], lanes: list[int]
) -> None:
    due = [i for i in lanes if progress[i].warmup.needs_refit(tasks[i].plan, progress[i].sweep)]
    if not due:
        return
    chains = {i: progress[i].chain for i in lanes}
    if fresh := [i for i in due if needs_rehearsal(chains[i], progress[i].sweep)]:
        alone = {
            i: tasks[i]._replace(problem=for_rehearsal(tasks[i].problem, chains[i])) for i in fresh
        }
        with ThreadPoolExecutor(1) as pool:
            pool.submit(wave.program, search, (), chains[due[0]])  # compiles meanwhile
            ends = Wave(wave.mesh, alone, wave.width).run(
                run_wave,
                {i: chains[i] for i in fresh},
                {i: tasks[i].plan.rehearsal()[:3] for i in fresh},
                lambda _: None,
            )
        chains |= {i: chain for i, (chain, _) in ends.items()}
    found = wave.run(search, chains)
    for i in due:
        warmup = progress[i].warmup.after_refit(search, float(found[i][1]))
        progress[i] = progress[i]._replace(chain=found[i][0], warmup=warmup)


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
                _run_chunk(Wave(mesh, {i: tasks[i]}, 1), tasks, progress, [i])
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
