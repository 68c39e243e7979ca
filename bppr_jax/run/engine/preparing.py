"""What a batch's chains do before a chunk of warm-up: a race, a pilot run or a search.

A race chooses a chain's start among several entrants, and a search optimises its GP's kernel.
Before a fixed kernel's first search comes a pilot run, which is an extra chunk without the GP.

A chunk is the iterations in one call of the compiled sampler. A task is what one chain has to do,
and its entry of `progress` says how far it has come. A batch is the chains that run in one call.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.warmup.race import Race, score
from bppr_jax.mcmc.warmup.search import KernelSearch
from bppr_jax.mcmc.warmup.stages import needs_pilot_run, pilot_problem, within_capacity
from bppr_jax.model.problem import Problem
from bppr_jax.run.engine.batch import Batch
from bppr_jax.run.engine.compiled import run_chunks
from bppr_jax.run.engine.tasks import Progress, Task


def prepare_chains(
    batch: Batch, tasks: Sequence[Task], progress: list[Progress], members: list[int]
) -> None:
    """Hold the race or the search of those members of the batch that are due for one."""
    task = tasks[members[0]]
    is_fixed = task.sampler.structure.residual.has_fixed_kernel
    due = {
        index: progress[index].chain
        for index in members
        if progress[index].warmup.needs_preparing(
            tasks[index].plan, progress[index].sweep, is_fixed
        )
    }
    if due and task.race:
        for index, winner in _race(task.race, batch, tasks, due).items():
            warmup = progress[index].warmup._replace(is_optimised=True)
            progress[index] = progress[index]._replace(chain=winner, warmup=warmup)
    elif due and task.search:
        _search(task.search, batch, tasks, progress, due)


def _race(
    race: Race, batch: Batch, tasks: Sequence[Task], chains: dict[int, ChainState]
) -> dict[int, ChainState]:
    """Return the winner of each chain's race. The chains' nth entrants run together."""
    fields = {}
    for index, chain in chains.items():
        task = tasks[index]
        fields[index] = race.entrants(
            chain, task.sampler.structure, task.problem, task.initial_values, task.key
        )
    racing, num_chunks = _with_problems(within_capacity, batch, tasks, chains), 0
    for num_entrants in race.rounds:
        scored: dict[int, list[tuple[float, ChainState]]] = {index: [] for index in chains}
        for place in range(num_entrants):
            results = racing.run(
                run_chunks,
                chains={index: fields[index][place] for index in chains},
                sweeps={index: tasks[index].plan.pilot_run(num_chunks) for index in chains},
                select=lambda info: info.held_out_log_density,
            )
            num_chunks += 1
            for index, (entrant, log_densities) in results.items():
                scored[index].append((score(log_densities), entrant))
        for index, pairs in scored.items():
            fields[index] = [entrant for _, entrant in sorted(pairs, key=lambda pair: -pair[0])]
    return {index: field[0] for index, field in fields.items()}


def _search(
    search: KernelSearch,
    batch: Batch,
    tasks: Sequence[Task],
    progress: list[Progress],
    chains: dict[int, ChainState],
) -> None:
    """Optimise the chains' kernels. A new chain makes its pilot run first."""
    new = {
        index: chain
        for index, chain in chains.items()
        if needs_pilot_run(chain, progress[index].sweep)
    }
    if new:
        with ThreadPoolExecutor(1) as pool:
            # The search compiles meanwhile, so that it is ready in time.
            pool.submit(batch.compile, search, (), next(iter(new.values())))
            sweeps = {index: tasks[index].plan.pilot_run() for index in new}
            pilot_batch = _with_problems(pilot_problem, batch, tasks, new)
            results = pilot_batch.run(run_chunks, new, sweeps, select=lambda info: None)
            chains = chains | {index: chain for index, (chain, _) in results.items()}
    for index, (chain, log_evidence) in batch.run(search, chains).items():
        warmup = progress[index].warmup.after_search(search, float(log_evidence))
        progress[index] = progress[index]._replace(chain=chain, warmup=warmup)


def _with_problems(
    change: Callable[[Problem, ChainState], Problem],
    batch: Batch,
    tasks: Sequence[Task],
    chains: dict[int, ChainState],
) -> Batch:
    """Return a batch of the same size for these chains, with a change to each one's problem."""
    changed = {
        index: tasks[index]._replace(problem=change(tasks[index].problem, chain))
        for index, chain in chains.items()
    }
    return Batch(batch.mesh, changed, batch.size)
