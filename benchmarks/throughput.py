"""What JAX's default devices can do: the table for a GPU owner. It needs no peer.

python -m benchmarks.throughput [agreement] [chains] [proposals] [precision]
"""

import sys
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from benchmarks.harness.measure import header, row, run_parts, seconds, timed_fit
from benchmarks.problems import Split, core_problem, friedman
from bppr_jax import Fit
from bppr_jax.mcmc.randomness import StepRandoms
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import State, build_state
from bppr_jax.mcmc.step import StepSettings, decide
from bppr_jax.model.likelihood import factorise, log_fit
from bppr_jax.model.problem import Problem
from bppr_jax.run.engine.tasks import Progress, Task
from bppr_jax.run.host.options import compile_options

PROPOSALS, WIDTHS = 960, (1, 4, 8)
# Rounding grows along a chain, but a single decision taken otherwise would exceed this by far.
TOLERANCE = 1e-4


def agreement() -> None:
    """Seeded fits under `vmap` on the default devices, against the CPU's own way. Fails if apart.

    The figures are the largest differences in a draw of f, in standard deviations of y.
    """
    print(f"{jax.device_count()} × {jax.devices()[0].device_kind}\n")
    header("preset", "from sampling", "from predicting")
    split, apart = friedman(300, 6, seed=0), []
    for preset in ("paper", "default", "thorough"):
        options = {"num_chains": 4, "num_warmup": 500, "num_samples": 500, "thinning": 50}
        fit = timed_fit(split, preset=preset, chain_method="vectorized", **options)[0]
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            reference = timed_fit(split, preset=preset, chain_method="parallel", **options)[0]
            expected, sampled = (each.predict_draws(split.X) for each in (reference, fit))
        pairs = (sampled, expected), (fit.predict_draws(split.X), sampled)
        errors = [float(np.max(np.abs(a - b)) / split.y.std()) for a, b in pairs]
        row(preset, *errors)
        if not np.max(errors) < TOLERANCE:
            apart.append(preset)
    if apart:
        sys.exit(f"These presets differ from the CPU's results: {', '.join(apart)}.")


def chains() -> None:
    """Iterations a second over all chains of the default sampler, once compiled."""
    print(f"{jax.device_count()} × {jax.devices()[0].device_kind}\n")
    on_cpu = jax.default_backend() == "cpu"
    header("rows", "chain_method", "chains", "iterations / s")
    for rows in (300, 3000):
        split = friedman(rows, 6, seed=0)
        for method in ("parallel", "vectorized") if on_cpu else ("vectorized",):
            for count in (4,) if on_cpu else (4, 64, 512):
                options = {"num_warmup": 1000, "num_samples": 1000, "thinning": 50}
                options |= {"num_chains": count, "chain_method": method}
                taken = min(timed_fit(split, **options)[1] for _ in range(2))
                row(rows, method, count, f"{2000 * count / taken:,.0f}")


def proposals() -> None:
    """µs of scoring an iteration, were several proposals scored against one state in one pass.

    Those after the first accepted one are wasted, and are charged to the others.
    """
    header("rows", "preset", "accepted", *(f"{width} a pass" for width in WIDTHS))
    options = compile_options(jax.devices()[0])
    for rows in (300, 3000):
        for preset in ("paper", "default"):
            fit = _short_fit(friedman(rows, 6, seed=0), preset, num_chains=1)
            task, progress = fit._job.tasks()[0], fit._chains[0]
            with jax.enable_x64(True):
                problem, state = jax.device_put(task.problem), _last_state(task, progress)
                weights = task.proposal_weights
                randoms, _ = task.sampler.draw_randoms(jax.random.key(0), weights, PROPOSALS, 0)
                arguments = (
                    problem,
                    state,
                    randoms,
                    StepSettings(weights, 1.0, progress.chain.log_step[0]),
                )
                runs = [
                    jax.jit(partial(_verdicts, task.sampler, width), compiler_options=options)
                    for width in WIDTHS
                ]
                calls = [lambda run=run, given=arguments: np.asarray(run(*given)) for run in runs]
                times = np.median([list(map(seconds, calls)) for _ in range(8)], axis=0)
                rate = calls[0]().mean()
            used = np.array([np.mean((1 - rate) ** np.arange(width)) for width in WIDTHS])
            row(rows, preset, f"{rate:.0%}", *(f"{t:.0f}" for t in 1e6 * times / used / PROPOSALS))


def _verdicts(
    sampler: Sampler,
    width: int,
    problem: Problem,
    state: State,
    randoms: StepRandoms,
    settings: StepSettings,
) -> Array:
    sampler = sampler._replace(vectorized=width > 1)

    def verdict(randoms: StepRandoms) -> Array:
        return decide(sampler, problem, state, randoms, settings)[1].accepted

    return lax.map(verdict, randoms, batch_size=width if width > 1 else None)


def precision() -> None:
    """The error in the log likelihood of fitted states, were B'B and B'y summed in float32.

    A Metropolis step needs errors well below 1. NaN means that B'B could not be factorised.
    """
    header("problem", "preset", "error of each chain")
    for name in ("friedman300", "borehole500", "piston3000"):
        for preset in ("paper", "default"):
            fit = _short_fit(core_problem(name, 0), preset, num_chains=4)
            errors = map(_single_precision_error, fit._job.tasks(), fit._chains)
            row(name, preset, ", ".join(f"{error:.2g}" for error in errors))


def _single_precision_error(task: Task, progress: Progress) -> float:
    structure, problem = task.sampler.structure, task.problem
    with jax.enable_x64(True):
        state = _last_state(task, progress)
        exact, tau = np.asarray(state.columns), state.tau
        B, y = exact.astype(np.float32), problem.whitened.y.astype(np.float32)
        gram = state.gram - exact.T @ exact + B.T @ B
        rounded = factorise(structure, gram, (y @ B).astype(float), tau)
        fits = [log_fit(structure, problem, each.effects, tau) for each in (state.factor, rounded)]
        return abs(float(fits[1] - fits[0]))


def _short_fit(split: Split, preset: str, num_chains: int) -> Fit:
    lengths = {"num_warmup": 4000, "num_samples": 2000, "thinning": 100}
    return timed_fit(split, preset=preset, background=False, num_chains=num_chains, **lengths)[0]


def _last_state(task: Task, progress: Progress) -> State:
    terms, tau = jax.tree.map(lambda array: array[0], (progress.chain.terms, progress.chain.tau))
    return jax.jit(build_state, static_argnums=0)(task.sampler.structure, task.problem, terms, tau)


if __name__ == "__main__":
    run_parts(__doc__, agreement, chains, proposals, precision)
