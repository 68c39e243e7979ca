"""A job: checked data and complete options, and the lanes that they give the engine."""

from dataclasses import dataclass, replace

import numpy as np

from bppr_jax.config.options import Options
from bppr_jax.data import (
    InputEncoding,
    ResponseEncoding,
    Rows,
)
from bppr_jax.mcmc.plan import Plan
from bppr_jax.mcmc.warmup.guiding import with_guides
from bppr_jax.mcmc.warmup.start import start_chain
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Response
from bppr_jax.model.structure import Structure
from bppr_jax.model.tabulate import build_problems
from bppr_jax.run.engine.lane import Progress, Task
from bppr_jax.run.host.cores import one_blas_thread


@dataclass(frozen=True, eq=False)
class Job:
    inputs: InputEncoding
    response: ResponseEncoding
    codes: np.ndarray  # (n, features)
    Y: np.ndarray  # (n, outputs)
    options: Options
    rows: Rows

    def precisions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' weights, with mean 1, and each component's σ² where it is known, or else 0."""
        sizes = self.response.component_sd
        weights, variance = self.rows.precisions(len(self.Y), sizes.max())
        if not variance:
            return weights, np.full(len(sizes), self.options.method.residual.noise.known_variance)
        # Without noise, each component is resolved as finely as its own size allows.
        noisy = np.any(self.rows.noise_sd)
        return weights, variance * (sizes.max() / sizes) ** (2 * noisy)

    def problems(self, screened: bool = True) -> tuple[Structure, list[Problem]]:
        """One for each component. Only proposals need the inputs `screened`."""
        inputs, prior, method = self.inputs, self.options.prior, self.options.method
        counted, (weights, variances) = self.rows.counted(len(self.Y))[0], self.precisions()
        scores = self.response.scores(self.Y[counted])
        return build_problems(
            prior,
            method.ridge_prior,
            method.residual,
            method.boxes,
            method.screening and screened,
            inputs.design(self.codes[counted]),
            inputs.is_dummy,
            np.array(prior.input_weights, float)[inputs.column_feature],
            method.response.working(scores),
            method.response.sides(scores[:, 0]),
            self.response.origin * method.response.linear,
            weights[counted],
            variances,
        )

    def with_response(self, response: Response) -> "Job":
        method = replace(self.options.method, response=response)
        return replace(self, options=replace(self.options, method=method))

    def tasks(self, vectorized: bool = False) -> list[Task]:
        """One task for each chain of each component, the chains varying fastest."""
        options, method = self.options, self.options.method
        structure, problems = self.problems()
        if pursuit := method.pursuit:
            with one_blas_thread():
                problems = [with_guides(structure, each, pursuit) for each in problems]
        sampler = method.sampler(structure, vectorized)
        plan = Plan(
            options.num_warmup,
            options.num_samples // options.thinning,
            options.thinning,
            method.sweep_length,
            method.chunk_sweeps,
            options.max_warmup,
        )
        # A key depends on the lane's place in its job alone, not on where or with what it runs.
        return [
            Task(sampler, plan, problem, _key(options, component, chain), method.search)
            for component, problem in enumerate(problems)
            for chain in range(options.num_chains)
        ]

    def start(self, task: Task) -> Progress:
        settings = self.options.method.replicas, self.options.init_strategy
        return Progress(start_chain(task.sampler.structure, task.problem, task.key, *settings))


def _key(options: Options, component: int, chain: int) -> np.ndarray:
    place = (component, chain, 2, options.updates) if options.updates else (component, chain)
    return np.random.SeedSequence(options.seed, spawn_key=place).generate_state(2)
