"""A job: checked data and complete options, and the lanes that they give the engine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from bppr_jax.data import (
    DataError,
    InputEncoding,
    ResponseEncoding,
    check_aligned,
    fit_inputs,
    fit_response,
    usable_rows,
)
from bppr_jax.data.errors import listing
from bppr_jax.engine.lane import Progress, Task
from bppr_jax.engine.plan import Plan
from bppr_jax.engine.start import INIT_STRATEGIES, start_lane
from bppr_jax.method import Method
from bppr_jax.model.prior import Prior, complete_prior
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Power, Response
from bppr_jax.model.structure import Structure
from bppr_jax.model.tabulate import build_problems
from bppr_jax.presets import PRESETS, Preset
from bppr_jax.settings import Call, takes

# The options that a preset fills in, besides the fields of the prior.
PRESET_OPTIONS = (
    "num_chains",
    "num_warmup",
    "num_samples",
    "thinning",
    "init_strategy",
    "background",
    "transform",
)
# Where "auto" tries a background. On fewer rows a fitted kernel is far too sure of itself. On more,
# prediction from a few neighbours averages away less noise than the ridges do.
BACKGROUND_ROWS = range(20, 8193)
TRANSFORMS = ("auto", "identity", "log")


@dataclass(frozen=True)
class Options:
    """The settings of a fit, with every default filled in."""

    preset: str
    prior: Prior  # its input weights are a tuple, with one for each feature
    num_chains: int
    num_warmup: int
    max_warmup: int  # a chain that is still improving may warm up for this long
    num_samples: int
    thinning: int
    seed: int
    init_strategy: str
    background: bool | str
    transform: str
    warps: bool  # whether long-tailed inputs may be warped
    method: Method
    # The options and the fields of the prior that the caller left out.
    filled: frozenset[str] = field(compare=False)


@dataclass(frozen=True, eq=False)
class Job:
    inputs: InputEncoding
    response: ResponseEncoding
    codes: np.ndarray  # (n, features)
    Y: np.ndarray  # (n, outputs)
    options: Options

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
            Task(sampler, plan, problem, _key(options.seed, component, chain))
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
    if not isinstance(call.preset, str) or call.preset not in PRESETS:
        raise ValueError(f"preset must be one of {listing(PRESETS)}, not {call.preset!r}.")
    if not isinstance(call.prior, Prior | None):
        raise TypeError(f"prior must be a bppr_jax.Prior, not {type(call.prior).__name__}.")
    X, y, dropped = usable_rows(call.X, call.y, call.missing, call.categorical)
    inputs, codes = fit_inputs(X, call.categorical, impute=call.missing == "impute")
    inputs = replace(inputs, num_dropped=int(dropped.sum()))
    options = _fill_options(call, inputs, len(codes))
    response, Y, _ = fit_response(
        y,
        len(codes),
        num_components=call.num_components,
        basis=call.basis,
        scale_outputs=call.scale_outputs,
    )
    check_aligned(call.X, call.y)
    job = Job(inputs, response, codes, Y, options)
    if options.transform != "identity" and Y.shape[1] > 1 and call.transform is not None:
        raise ValueError(
            f"transform={options.transform!r} does not work with several outputs. Transform y "
            "yourself, or fit each output alone."
        )
    return _with_log(job) if options.transform == "log" else job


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


def _fill_options(call: Call, inputs: InputEncoding, num_rows: int) -> Options:
    preset = PRESETS[call.preset].for_rows(num_rows)
    init_strategy = "empty" if call.init_strategy is None else call.init_strategy
    if init_strategy not in INIT_STRATEGIES:
        known = listing(INIT_STRATEGIES)
        raise ValueError(f"init_strategy must be one of {known}, not {init_strategy!r}.")
    if init_strategy == "pursuit" and preset.as_printed:
        raise ValueError('init_strategy="pursuit" needs another preset: "paper" starts empty.')
    num_warmup = whole_number("num_warmup", call.num_warmup, 0, preset.num_warmup)
    num_samples = whole_number("num_samples", call.num_samples, 1, preset.num_samples)
    usual = max(num_samples // preset.num_draws, 1) if preset.num_draws else 1
    thinning = whole_number("thinning", call.thinning, 1, usual)
    if thinning > num_samples:
        raise ValueError(
            f"thinning={thinning} is above num_samples={num_samples}, so no draw would be kept."
        )
    given = call.prior or Prior()
    prior = complete_prior(given, preset.ridge_prior.defaults(), num_rows, inputs.is_dummy)
    background = _background(call, preset, inputs, num_rows)
    transform = preset.transform if call.transform is None else call.transform
    if not isinstance(transform, str) or transform not in TRANSFORMS:
        raise ValueError(f"transform must be one of {listing(TRANSFORMS)}, not {transform!r}.")
    values = {name: getattr(call, name) for name in PRESET_OPTIONS} | vars(given)
    return Options(
        preset=call.preset,
        prior=replace(prior, input_weights=_feature_weights(prior.input_weights, inputs)),
        num_chains=whole_number("num_chains", call.num_chains, 1, preset.num_chains),
        num_warmup=num_warmup,
        max_warmup=num_warmup * (preset.patience if call.num_warmup is None else 1),
        num_samples=num_samples,
        thinning=thinning,
        seed=whole_number("seed", call.seed, 0),
        init_strategy=init_strategy,
        background=background,
        transform=transform,
        warps=not preset.as_printed,
        method=preset.method(num_rows, background),
        filled=frozenset(name for name, value in values.items() if value is None),
    )


def _background(call: Call, preset: Preset, inputs: InputEncoding, num_rows: int) -> bool | str:
    wanted, prior = call.background, call.prior or Prior()
    if isinstance(wanted, bool | np.bool_):
        if wanted and preset.as_printed:
            raise ValueError('background=True does not work with preset="paper", which has none.')
        return bool(wanted)
    if wanted is not None and not (isinstance(wanted, str) and wanted == "auto"):
        raise ValueError(f'background must be "auto", True, False or None, not {wanted!r}.')
    # A background would undo a single-index model, or a limit on the order of interactions.
    restricted = prior.max_ridges == 1 or (prior.max_inputs or math.inf) < len(inputs.terms)
    if preset.as_printed or num_rows not in BACKGROUND_ROWS or (restricted and wanted is None):
        return False
    return "auto"


def whole_number(name: str, value: Any, least: int, default: int | None = None) -> int:
    if value is None and default is not None:
        return default
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def _feature_weights(given: Any, inputs: InputEncoding) -> tuple[float, ...]:
    names = inputs.names
    weights: list[Any] = [1.0] * len(names)
    if isinstance(given, Mapping) or hasattr(given, "items"):
        for name, weight in given.items():
            weights[inputs.index(name)] = weight
    elif given is not None:
        if np.ndim(given) != 1 or len(given) != len(names):
            raise ValueError(
                f"Prior: input_weights needs one weight for each of the {len(names)} inputs "
                f"({listing(names)}), or a mapping from names to weights."
            )
        weights = np.asarray(given).tolist()
    for name, weight in zip(names, weights, strict=True):
        if not isinstance(weight, Real) or not 0 <= float(weight) < math.inf:
            raise ValueError(
                f"Prior: input_weights must be finite and at least 0, but {name!r} has {weight!r}."
            )
    if not any(weights):
        raise ValueError("Prior: input_weights are all zero, so no input could be used.")
    return tuple(map(float, weights))


def _key(seed: int, component: int, chain: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=(component, chain)).generate_state(2)
