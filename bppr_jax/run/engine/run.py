"""The loop that runs every chain to its end, one chunk at a time.

A chunk is the iterations in one call of the compiled sampler. A task is what one chain has to do,
and its entry of `progress` says how far it has come. A batch is the chains, its members, that run
in one call. A chain's capacity is the number of slots for ridges in its arrays, and `budget` is the
bytes that one device may use.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
from jax.sharding import Mesh

from bppr_jax.mcmc.capacity import capacity
from bppr_jax.run.engine import devices, memory
from bppr_jax.run.engine.batch import Batch
from bppr_jax.run.engine.compiled import run_chunks
from bppr_jax.run.engine.preparing import prepare_chains
from bppr_jax.run.engine.tasks import Progress, Task, record_chunk
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

REPORT_SECONDS = 0.2
# Each size of batch is compiled anew, so there are only two. The smaller is less than the larger by
# this factor, but has at least so many chains on each device.
SIZE_RATIO, MIN_SMALL_BATCH = 8, 16
# The data stay on the devices between chunks if they take less than this share of the budget.
RESIDENT_SHARE = 0.2


def run_chains(
    tasks: Sequence[Task], progress: list[Progress], report: Callable[[], None] = lambda: None
) -> None:
    """Run every chain to the end of its plan.

    A chain's entry of `progress` is replaced after each chunk. So at any moment, even after an
    interruption, the same run can go on from that list. `report` is called from this thread now
    and then.
    """
    mesh = devices.chain_mesh()
    with double_precision():
        budget = memory.device_budget(mesh)
    memory.check_fits(budget, tasks, progress)
    with one_blas_thread():
        if mesh.size == 1 and devices.on_cpu(mesh) and not tasks[0].sampler.vectorized:
            _run_on_threads(mesh, budget, tasks, progress, report)
        else:
            _run_in_batches(mesh, budget, tasks, progress, report)


def next_batches(
    num_devices: int,
    budget: int,
    tasks: Sequence[Task],
    forms: list[int],
    progress: Sequence[Progress],
) -> list[tuple[list[int], int]]:
    """Divide the unfinished chains into batches. Return the members and the size of each.

    The members of a batch share a compiled function and fit in memory together. So a chain that
    needs more slots leaves its batch, and the others do not pay for those slots. `forms` is
    the result of `number_forms`.
    """
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, task in enumerate(tasks):
        if not progress[index].is_finished(task.plan):
            groups[forms[index], capacity(progress[index].chain)].append(index)

    batches = []
    for (form, _), members in groups.items():
        task, first = tasks[members[0]], progress[members[0]]
        memory.check_fits(budget, [task], [first])
        max_per_device = budget // memory.working_bytes(task, first)
        # Under `vmap`, the size allows for finished chains too, since idle places in a batch cost
        # less than compiling for another size.
        count = forms.count(form) if task.sampler.vectorized else len(members)
        # Each device gets the least power of two that holds its share, or the most that fits.
        doublings = min((count - 1) // num_devices, max_per_device // 2).bit_length()
        large = num_devices * 2**doublings
        small = max(large // SIZE_RATIO, min(large, MIN_SMALL_BATCH * num_devices))
        while members:
            size = large if 2 * len(members) > large else small
            batches.append((members[:size], size))
            members = members[size:]
    return batches


def number_forms(tasks: Sequence[Task]) -> list[int]:
    """Give one number to the chains that can run in one batch, if their capacities are equal."""
    forms = (
        (task.sampler, task.search, task.race, task.plan.chunk_sweeps, task.problem.data.x.shape)
        for task in tasks
    )
    number_of_form: dict[object, int] = {}
    return [number_of_form.setdefault(form, len(number_of_form)) for form in forms]


def _run_in_batches(
    mesh: Mesh,
    budget: int,
    tasks: Sequence[Task],
    progress: list[Progress],
    report: Callable[[], None],
) -> None:
    """Run the chains in rounds, each of which gives one chunk to every unfinished chain."""
    data_bytes = sum(array.nbytes for task in tasks for array in jax.tree.leaves(task.arguments))
    keeps_batches = data_bytes / mesh.size < RESIDENT_SHARE * budget
    # The last round's batches, under the key (any member, the capacity, the size).
    reusable: dict[tuple[int, int, int], Batch] = {}
    forms = number_forms(tasks)
    while planned := next_batches(mesh.size, budget, tasks, forms, progress):
        used: dict[tuple[int, int, int], Batch] = {}
        # Any one batch may fill the memory, so no call may still be running when another begins.
        runs_ahead = keeps_batches and len(planned) == 1
        for members, size in planned:
            num_slots = capacity(progress[members[0]].chain)
            batch = reusable.get((members[0], num_slots, size))
            if batch is None or not set(members) <= set(batch.members):
                batch = Batch(mesh, {index: tasks[index] for index in members}, size)
            _run_chunk(batch, tasks, progress, members, runs_ahead)
            if keeps_batches:
                used |= {(index, num_slots, size): batch for index in batch.members}
        reusable = used
        report()


def _run_chunk(
    batch: Batch,
    tasks: Sequence[Task],
    progress: list[Progress],
    members: list[int],
    runs_ahead: bool = False,
) -> None:
    """Run and record a chunk of these members of a batch, after any race or search.

    If `runs_ahead`, the devices may begin the following chunk while the host records this one.
    """
    prepare_chains(batch, tasks, progress, members)
    chunks = {index: progress[index].next_chunk(tasks[index].plan) for index in members}
    needs_draws = any(chunk.is_sampling.any() for chunk in chunks.values())
    results = batch.run(
        run_chunks,
        chains={index: progress[index].chain for index in members},
        sweeps={index: chunk.settings for index, chunk in chunks.items()},
        select=lambda info: info if needs_draws else info.without_draws(),
    )
    if runs_ahead:
        following = {index: progress[index].following_chunk(tasks[index].plan) for index in members}
        sweeps = {index: chunk.settings for index, chunk in following.items() if chunk}
        if len(sweeps) == len(members):
            batch.run_ahead(run_chunks, sweeps)
    for index, (chain, info) in results.items():
        progress[index] = record_chunk(tasks[index], progress[index], chain, info)


def _run_on_threads(
    mesh: Mesh,
    budget: int,
    tasks: Sequence[Task],
    progress: list[Progress],
    report: Callable[[], None],
) -> None:
    """Run single chains on each core of a CPU. One large batch would leave cores idle."""
    largest = max(map(memory.working_bytes, tasks, progress))
    num_threads = min(devices.count_threads(mesh), len(tasks), budget // largest)
    queue, stop = deque(range(len(tasks))), threading.Event()

    def work() -> None:
        # The chains take turns, so that they end together and no core waits for the last one.
        while not stop.is_set():
            try:
                index = queue.popleft()
            except IndexError:
                return
            if not progress[index].is_finished(tasks[index].plan):
                _run_chunk(Batch(mesh, {index: tasks[index]}, 1), tasks, progress, [index])
                queue.append(index)

    pool = ThreadPoolExecutor(num_threads, thread_name_prefix="bppr")
    try:
        running = {pool.submit(work) for _ in range(num_threads)}
        while running:
            done, running = wait(running, REPORT_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()  # raises any error of that thread
            report()
    finally:
        stop.set()
        pool.shutdown()
