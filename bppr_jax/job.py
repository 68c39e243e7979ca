"""A job: checked data and complete options, and the lanes that they give the engine."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from bppr_jax.data import (
    DataError,
    InputEncoding,
    ResponseEncoding,
    Rows,
    check_aligned,
    fit_classes,
    fit_inputs,
    fit_response,
    training_rows,
)
from bppr_jax.engine.lane import Progress, Task
from bppr_jax.engine.plan import Plan
from bppr_jax.engine.start import start_lane
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Power, Response
from bppr_jax.model.structure import Structure
from bppr_jax.model.tabulate import build_problems
from bppr_jax.options import Options, check_choices, fill_options
from bppr_jax.settings import Call, takes

# On fewer rows, a y of two values may be chance.
HINT_ROWS = 10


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
            return weights, np.full(len(sizes), self.options.method.residual.known_variance)
        # Without noise, each component is resolved as finely as its own size allows.
        noisy = np.any(self.rows.noise_sd)
        return weights, variance * (sizes.max() / sizes) ** (2 * noisy)

    def problems(self) -> tuple[Structure, list[Problem]]:
        """One for each component."""
        inputs, prior, method = self.inputs, self.options.prior, self.options.method
        return build_problems(
            prior,
            method.ridge_prior,
            method.residual,
            method.screening,
            inputs.design(self.codes),
            inputs.is_dummy,
            np.array(prior.input_weights, float)[inputs.column_feature],
            method.response.working(self.response.scores(self.Y)),
            self.response.origin * method.response.linear,
            *self.precisions(),
        )

    def with_response(self, response: Response) -> "Job":
        method = replace(self.options.method, response=response)
        return replace(self, options=replace(self.options, method=method))

    def tasks(self, vectorized: bool = False) -> list[Task]:
        """One task for each chain of each component, the chains varying fastest."""
        options, method = self.options, self.options.method
        structure, problems = self.problems()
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
            Task(sampler, plan, problem, _key(options, component, chain))
            for component, problem in enumerate(problems)
            for chain in range(options.num_chains)
        ]

    def start(self, task: Task) -> Progress:
        return start_lane(task, self.options.method.replicas, self.options.init_strategy)


@takes(Call)
def prepare_job(call: Call) -> Job:
    """`make_job`, from the arguments of `fit`."""
    return make_job(call)


def make_job(call: Call) -> Job:
    """Check a call and fill in its defaults. Nothing is compiled and no device is started."""
    check_choices(call)
    binary = call.likelihood == "bernoulli"
    X, y, rows, dropped = training_rows(
        call.X, call.y, call.weights, call.noise_sd, call.missing, call.categorical, counts=binary
    )
    inputs, codes = fit_inputs(X, call.categorical, impute=call.missing == "impute")
    inputs = replace(inputs, num_dropped=dropped)
    options = fill_options(call, inputs, rows, len(codes))
    if binary:
        response, Y = fit_classes(y, len(codes))
    else:
        response, Y, _ = fit_response(
            y,
            len(codes),
            num_components=call.num_components,
            basis=call.basis,
            scale_outputs=call.scale_outputs,
        )
    check_aligned(call.X, call.y)
    job = Job(inputs, response, codes, Y, options, rows)
    if Y.shape[1] > 1:
        _check_several_outputs(call, rows)
    elif call.likelihood == "gaussian" and len(np.unique(Y)) == 2 and len(Y) >= HINT_ROWS:
        warnings.warn(
            "y has just two values, and is fitted as a number with Gaussian noise. For the "
            'probability of a class, pass likelihood="bernoulli".',
            stacklevel=4,
        )
    return _with_log(job) if options.transform == "log" else job


def _check_several_outputs(call: Call, rows: Rows) -> None:
    if call.transform in ("auto", "log"):
        raise ValueError(
            f"transform={call.transform!r} does not work with several outputs. Transform y "
            "yourself, or fit each output alone."
        )
    if call.likelihood != "gaussian":
        raise ValueError(
            f'likelihood="{call.likelihood}" does not work with several outputs. Fit each alone.'
        )
    if call.scale_outputs and np.any(rows.noise_sd):
        raise ValueError(
            "A noise_sd above 0 does not work with scale_outputs=True, as it is in one unit for "
            "all the outputs. Give weights instead."
        )


def _with_log(job: Job) -> Job:
    scores, origin = job.response.scores(job.Y), -float(job.response.origin[0])
    if job.Y.min() <= 0:
        raise DataError(
            f'transform="log" needs a positive y, but its least value is {job.Y.min():g}. '
            'Shift y, or use transform="auto".'
        )
    if scores.any() and scores.min() - origin < 1e-12 * abs(origin):
        raise DataError(
            f'transform="log" cannot tell y = {job.Y.min():g} from zero beside values up to '
            f"{job.Y.max():g}. Take the log yourself."
        )
    return job.with_response(Power.for_scores(scores, origin, 0.0)) if scores.any() else job


def _key(options: Options, component: int, chain: int) -> np.ndarray:
    place = (component, chain, 2, options.updates) if options.updates else (component, chain)
    return np.random.SeedSequence(options.seed, spawn_key=place).generate_state(2)
