"""A job: checked data and complete options, and the lanes that they give the engine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from bppr_jax.data import (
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
from bppr_jax.model.tabulate import build_problems
from bppr_jax.presets import PRESETS
from bppr_jax.settings import Call, takes

# The options that a preset fills in, besides the fields of the prior.
PRESET_OPTIONS = ("num_chains", "num_warmup", "num_samples", "thinning", "init_strategy")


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

    def tasks(self, vectorized: bool = False) -> list[Task]:
        """One task for each chain of each component, the chains varying fastest."""
        options, inputs, method = self.options, self.inputs, self.options.method
        weights = np.array(options.prior.input_weights, float)[inputs.column_feature]
        structure, problems = build_problems(
            options.prior,
            method.ridge_prior,
            method.residual,
            method.screening,
            inputs.design(self.codes),
            inputs.is_dummy,
            weights,
            method.response.working(self.response.scores(self.Y)),
            self.response.origin,
        )
        sampler = method.sampler(structure, vectorized)
        plan = Plan(
            options.num_warmup,
            options.num_samples // options.thinning,
            options.thinning,
            method.sweep_length,
            method.chunk_sweeps,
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
    return Job(inputs, response, codes, Y, options)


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
    values = {name: getattr(call, name) for name in PRESET_OPTIONS} | vars(given)
    return Options(
        preset=call.preset,
        prior=replace(prior, input_weights=_feature_weights(prior.input_weights, inputs)),
        num_chains=whole_number("num_chains", call.num_chains, 1, preset.num_chains),
        num_warmup=num_warmup,
        max_warmup=num_warmup,
        num_samples=num_samples,
        thinning=thinning,
        seed=whole_number("seed", call.seed, 0),
        init_strategy=init_strategy,
        method=preset.method(num_rows),
        filled=frozenset(name for name, value in values.items() if value is None),
    )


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
