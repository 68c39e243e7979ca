"""The compiled functions that a fit runs on a GPU, each built by the engine's own code."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from benchmarks.problems import friedman
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.presets import PRESETS
from bppr_jax.mcmc.capacity import with_capacity
from bppr_jax.mcmc.initialisation.gradient_pursuit import pursue
from bppr_jax.mcmc.initialisation.start import MAX_PURSUIT_RIDGES
from bppr_jax.model.draw import Draw
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.terms.box import Boxes
from bppr_jax.model.terms.fitted_ridges import SplineRidges
from bppr_jax.posterior.function import batch_draws, evaluation
from bppr_jax.posterior.function.expansions import ConditionalGP, Expansion
from bppr_jax.posterior.function.gp_bases import FourierBasis, KernelBasis, LocalBasis, Windows
from bppr_jax.run.engine import memory
from bppr_jax.run.engine.compiled import compile_for_batch
from bppr_jax.run.engine.tasks import Progress, Task


class Case(NamedTuple):
    name: str
    compile: Callable[[Mesh], Compiled]
    estimate: int | None = None  # the bytes that the engine allows for it on each device
    devices: int = 1
    sweeps: bool = False  # whether it is the sampler, which may never wait for the host
    bounces: int = 0  # its open loops, which run once in a period
    num_basis: int = 4
    boxes: bool = False


def _start(model: str, rows: int, inputs: int, slots: int) -> tuple[Task, Progress]:
    """`model` is a preset, or a likelihood or "limits" under the default."""
    split = friedman(rows, inputs, seed=0)
    y = split.y > np.median(split.y) if model == "bernoulli" else split.y
    options = {"preset": model, "background": model != "paper"}
    options = options if model in PRESETS else {"likelihood": model}
    options = {"limits": (y.min(), None)} if model == "limits" else options
    job = prepare_job(split.X, y, num_chains=1, **options)
    task = job.tasks(vectorized=True)[0]
    start = job.start(task)
    return task, start._replace(chain=with_capacity(start.chain, slots))


def _batch(task: Task, progress: Progress, chains: int) -> Any:
    def stacked(array: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((chains, *array.shape), array.dtype)

    return jax.tree.map(stacked, (*task.arguments, progress.chain))


def _placed(arguments: Any, mesh: Mesh) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec())

    def placed(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    return jax.tree.map(placed, arguments)


def _compile_stored(function: Any, static: tuple, arguments: Any, mesh: Mesh) -> Compiled:
    jitted = jax.jit(partial(function.__wrapped__, *static))
    return jitted.lower(*_placed(arguments, mesh)).compile()


def sampling(
    model: str,
    rows: int,
    chains: int,
    slots: int,
    *,
    inputs: int = 6,
    devices: int = 1,
    warm: bool = False,
) -> Case:
    """A chunk of sweeps: the first, or one after warm-up, where sweeps may be shorter."""
    task, progress = _start(model, rows, inputs, slots)
    sweeps = task.plan.chunk(task.plan.warmup_sweeps if warm else 0).settings
    arguments = (
        jax.tree.map(lambda array: np.tile(array, (chains, 1)), sweeps),
        _batch(task, progress, chains),
    )
    name = f"`{model}`{' after warm-up' * warm}, {rows:,} × {inputs}"
    name += f", {chains:,} chains, {slots} slots"
    name += f", {devices} devices" * (devices > 1)
    estimate = chains // devices * memory.working_bytes(task, progress)
    build = partial(compile_for_batch, task.sampler, arguments=arguments)
    bounces = int(model == "limits")
    structure = task.sampler.structure
    has_boxes = Boxes() in structure.families
    return Case(name, build, estimate, devices, True, bounces, structure.num_basis, has_boxes)


def kernel_fit(rows: int, chains: int, inputs: int = 6) -> Case:
    task, progress = _start("default", rows, inputs, 32)
    arguments = (), _batch(task, progress, chains)
    build = partial(compile_for_batch, task.sampler, arguments=arguments, function=task.search)
    name = f"kernel fit, {rows:,} × {inputs}, {chains} chains"
    return Case(name, build, chains * memory.working_bytes(task, progress))


def _evaluation(name: str, part: Any, inputs: int) -> Case:
    """One block of a basis, at as many rows as prediction gives a GPU."""
    batches, rows = evaluation.GPU_SHAPES[-1]
    design = np.zeros((1, batches, rows, inputs))
    moments = (2,) if isinstance(part, ConditionalGP) else ()
    total = np.zeros((batches, *moments, len(part.coefficients), rows))
    return Case(name, partial(_compile_stored, evaluation.add_block, (), (total, part, design)))


def _kernel(inputs: int) -> Kernel:
    plain = Kernel.plain(np.zeros(inputs), np.zeros(()), np.zeros(3))
    return plain._replace(projections=np.zeros((inputs, Hyperprior.num_projections)))


def _kernel_basis(rows: int, inputs: int) -> KernelBasis:
    return KernelBasis.of(_kernel(inputs), np.zeros((rows, inputs)))


def exact_gp(rows: int, inputs: int = 8, draws: int = 48) -> Case:
    shapes = (draws, rows), (1, rows, rows), (draws, 1)
    part = ConditionalGP(_kernel_basis(rows, inputs), *map(np.zeros, shapes))
    return _evaluation(f"the GP's mean and variance, on {rows:,} rows", part, inputs)


def local_gp(rows: int, inputs: int = 8, draws: int = 128) -> Case:
    windows = Windows(np.zeros((1, 4, inputs)), np.zeros((1, 4)))
    part = Expansion(LocalBasis(_kernel_basis(rows, inputs), windows), np.zeros((draws, rows)))
    return _evaluation(f"a local GP of {rows:,} rows", part, inputs)


def prior_paths(inputs: int = 8, draws: int = 8) -> Case:
    features = GaussianProcess().features
    basis = FourierBasis.of(_kernel(inputs), np.zeros((features, inputs)), np.zeros(features))
    return _evaluation(
        "the GP's prior draws", Expansion(basis, np.zeros((draws, features))), inputs
    )


def warm_start(rows: int) -> Case:
    task, progress = _start("default", rows, 6, 32)
    static = task.sampler.structure, MAX_PURSUIT_RIDGES
    arguments = task.problem, task.proposal_weights.input_weights, task.key, np.int64(0)
    build = partial(_compile_stored, pursue, static, arguments)
    return Case(f"`pursuit` start, {rows:,} × 6", build, memory.working_bytes(task, progress))


def _draws(slots: tuple[int, ...], most_inputs: int) -> Draw:
    return Draw(
        *np.zeros((3, *slots[:-1])),
        *np.zeros((2, *slots), np.int32),
        inputs=np.zeros((*slots, most_inputs), np.int32),
        weights=np.zeros((*slots, most_inputs)),
        knots=np.zeros((*slots, 6)),
        coefficients=np.zeros((*slots, 4)),
    )


def ridges(inputs: int, draws: int = 64) -> Case:
    count = evaluation.TERMS_IN_A_BLOCK
    basis = SplineRidges.of(_draws((count,), min(inputs, 16)), inputs)
    return _evaluation(
        f"ridges in {inputs} inputs", Expansion(basis, np.zeros((draws, count))), inputs
    )


def check_of_convergence(rows: int) -> Case:
    runs, length, inputs = batch_draws.RUNS_FOR_A_BATCH, batch_draws.RUN_LENGTHS[0], 8
    kernel = jax.tree.map(lambda array: np.stack([array] * runs), _kernel(inputs))
    shapes = (rows, inputs), (rows,), (length, rows)
    given = batch_draws.TrainingRows(kernel, *(np.zeros((runs, *shape)) for shape in shapes))
    points = np.zeros((runs, batch_draws.MAX_POINTS, inputs))
    whole = batch_draws.Runs(_draws((runs, length, 16), inputs), points, given)
    build = partial(_compile_stored, batch_draws.conditional_moments, (), (whole, np.int32(0)))
    return Case(f"check of convergence, {rows} rows", build)


SHORT: list[Callable[[], Case]] = [
    partial(sampling, "default", 60, 4096, 16, devices=4),
    partial(sampling, "paper", 20_000, 256, 20),
    partial(ridges, 8),
    partial(exact_gp, 64),
]
ALL: list[Callable[[], Case]] = [
    *SHORT,
    partial(sampling, "default", 300, 1024, 32),
    partial(sampling, "paper", 300, 4, 12),
    partial(sampling, "paper", 300, 256, 12, warm=True),
    partial(sampling, "default", 1000, 4, 32),
    partial(sampling, "default", 20_000, 256, 48),
    partial(sampling, "default", 3000, 4, 150, inputs=40),
    partial(sampling, "thorough", 300, 256, 32),
    partial(sampling, "thorough", 20_000, 4, 72),
    partial(sampling, "student", 1000, 256, 32),
    partial(sampling, "heteroscedastic", 1000, 256, 32),
    partial(sampling, "student", 3000, 4, 32),
    partial(sampling, "heteroscedastic", 3000, 4, 32),
    partial(sampling, "bernoulli", 1000, 256, 32),
    partial(sampling, "limits", 300, 256, 32),
    partial(sampling, "limits", 3000, 4, 32),
    partial(kernel_fit, 1000, 4),
    partial(kernel_fit, 20_000, 256),
    partial(exact_gp, 1024),
    prior_paths,
    partial(local_gp, 4096),
    partial(warm_start, 3000),
    partial(check_of_convergence, 64),
    partial(ridges, 48),
]
