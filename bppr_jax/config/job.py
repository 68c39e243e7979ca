"""A job: the checked data and the complete options of a fit, and its chains' tasks.

A task is what one chain has to do. The response has one or more components, such as principal
components, whose standardised values are its scores. The working response is the transform of a
score that the model fits. Each component is a separate regression, whose data and prior are a
problem. The method is the choice of model and sampler, and σ² is the noise variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from bppr_jax.config.options import Options
from bppr_jax.data import InputEncoding, ResponseEncoding, Rows
from bppr_jax.mcmc.initialisation.directions import Pursuit
from bppr_jax.mcmc.initialisation.screening import screen_inputs
from bppr_jax.mcmc.initialisation.start import start_chain
from bppr_jax.mcmc.initialisation.values import (
    InitialValues,
    fit_initial_values,
    plain_initial_values,
)
from bppr_jax.mcmc.plan import Plan
from bppr_jax.mcmc.proposal_weights import Directions, ProposalWeights
from bppr_jax.model.building import TrainingSet, build_problems, build_structure
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Response
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Ridges
from bppr_jax.run.engine.tasks import Progress, Task
from bppr_jax.run.host.cores import one_blas_thread


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that determines a fit's draws."""

    inputs: InputEncoding
    response: ResponseEncoding
    codes: np.ndarray  # (n, features): X as numbers, with a category as the index of its level
    Y: np.ndarray  # (n, outputs)
    options: Options
    rows: Rows  # their weights or known noise, and which were dropped or are copies

    def precisions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' weights, with mean 1, and each component's σ² if it is known, else 0."""
        sds = self.response.component_sd
        weights, variance = self.rows.precisions(len(self.Y), sds.max())
        if not variance:
            return weights, np.full(len(sds), self.options.method.residual.noise.known_variance)
        if np.any(self.rows.noise_sd):  # The same noise is a larger share of a smaller component.
            return weights, variance * (sds.max() / sds) ** 2
        # Without noise, σ is only a tolerance, which is the same share of every component.
        return weights, np.full(len(sds), variance)

    def problems(self) -> tuple[Structure, list[Problem]]:
        """Return the structure of the model, and a problem for each component of the response."""
        inputs, prior, method = self.inputs, self.options.prior, self.options.method
        counted_rows, _ = self.rows.counted(len(self.Y))
        weights, known_variances = self.precisions()
        scores = self.response.scores(self.Y[counted_rows])
        training = TrainingSet(
            design=inputs.design(self.codes[counted_rows]),
            is_dummy=inputs.is_dummy,
            targets=method.response.working(scores),
            censoring=method.response.sides(scores[:, 0]),
            weights=weights[counted_rows],
            # A nonlinear transform of the response has no natural zero to shrink towards.
            removed_means=self.response.origin * method.response.linear,
            known_variances=known_variances,
        )
        column_weights = np.array(prior.input_weights, float)[inputs.column_feature]
        families = Ridges(), *method.optional_families
        structure = build_structure(
            prior, column_weights, method.ridge_prior, method.residual, families, method.size_class
        )
        return structure, build_problems(
            structure, prior, column_weights, training, method.size_class, method.count_dispersion
        )

    def with_response(self, response: Response) -> "Job":
        """Return the job with another relation between the working response and y."""
        method = replace(self.options.method, response=response)
        return replace(self, options=replace(self.options, method=method))

    def tasks(self, vectorized: bool = False) -> list[Task]:
        """Return a task for each chain of each component, with the chains varying fastest."""
        options, method = self.options, self.options.method
        structure, problems = self.problems()
        sampler = method.sampler(structure, vectorized)
        plan = Plan(
            num_warmup=options.num_warmup,
            num_draws=options.num_samples // options.thinning,
            thinning=options.thinning,
            sweep_length=method.sweep_length,
            chunk_sweeps=method.chunk_sweeps,
            max_warmup=options.max_warmup,
            draws_together=method.draws_together,
        )
        tasks = []
        for component, problem in enumerate(problems):
            weights, initial_values = self._prepare_sampling(structure, problem)
            for chain in range(options.num_chains):
                key = _key(options, component, chain)
                tasks.append(
                    Task(
                        sampler,
                        plan,
                        problem,
                        weights,
                        initial_values,
                        key,
                        method.search,
                        method.race,
                    )
                )
        return tasks

    def start(self, task: Task) -> Progress:
        """Return the progress of a chain that has not yet run."""
        chain = start_chain(
            task.sampler.structure,
            task.problem,
            task.proposal_weights,
            task.initial_values,
            task.key,
            self.options.method.replicas,
            self.options.init_strategy,
        )
        return Progress(chain)

    def _prepare_sampling(
        self, structure: Structure, problem: Problem
    ) -> tuple[ProposalWeights, InitialValues]:
        """Return a problem's proposal weights and initial values, from the method's quick fits."""
        prior, method = self.options.prior, self.options.method
        input_weights = screen_inputs(problem) if method.screening else problem.prior.input_weights
        strategy, directions = self.options.init_strategy, None
        if strategy == "empty" and not method.pursuit and not method.residual.gp:
            initial_values = plain_initial_values(structure, problem)
        else:
            pursuit = method.pursuit or (Pursuit() if strategy == "guided" else None)
            with one_blas_thread():
                initial_values, directions = fit_initial_values(structure, problem, pursuit)
        if directions is None or not method.pursuit:
            directions = Directions.padded([], 0, structure.input_slots)
        weights = ProposalWeights(
            input_weights=input_weights,
            initial_directions=directions,
            concentration=np.asarray(prior.concentration, float),
            size_smoothing=np.asarray(prior.size_smoothing, float),
            input_smoothing=np.asarray(prior.input_smoothing, float),
        )
        return weights, initial_values


def _key(options: Options, component: int, chain: int) -> np.ndarray:
    """Return a chain's random key. It does not depend on where, or beside what, the chain runs."""
    spawn_key = (component, chain, 2, options.updates) if options.updates else (component, chain)
    return np.random.SeedSequence(options.seed, spawn_key=spawn_key).generate_state(2)
