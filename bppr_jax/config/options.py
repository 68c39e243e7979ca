"""Check the options of a fit, and fill in those that the caller left to the preset."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.config.call import Call
from bppr_jax.config.method import Method
from bppr_jax.config.presets import LIKELIHOODS, MIN_WARMUP_FOR_RACE, PRESETS, Preset
from bppr_jax.data import InputEncoding, Rows
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.censoring import read_limits
from bppr_jax.data.errors import listing
from bppr_jax.mcmc.initialisation.start import INIT_STRATEGIES
from bppr_jax.model.prior import Prior, complete_prior

# background="auto" tries a Gaussian process (GP) only on at least this many rows.
MIN_ROWS_FOR_GP = 20
# With more design columns than this, or than rows, a GP is slow and its length scales fit noise.
MAX_COLUMNS_FOR_GP = 200
TRANSFORMS = ("auto", "identity", "log")


@dataclass(frozen=True, kw_only=True)
class Request:
    """Options as the caller gave them, with None where the choice was left to the preset.

    Each field is copied from the argument of `fit` with its name. It is saved with the fit under
    that name, and passed on to the refits of `Fit.update` and `Fit.validate`. A new field needs a
    default, which files saved without it will get.
    """

    prior: Prior  # any input weights are a tuple, with one for each input
    num_chains: int | None
    num_warmup: int | None
    num_samples: int | None
    thinning: int | None
    init_strategy: str | None
    background: bool | str | None
    transform: str | None
    num_components: int | float | None = None
    scale_outputs: bool = False


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a fit, with every default filled in. Each is saved under its field's name."""

    preset: str
    prior: Prior  # its input weights are a tuple, with one for each input
    num_chains: int
    num_warmup: int
    max_warmup: int  # a chain that is still improving may warm up for this long
    num_samples: int
    max_samples: int  # sampling goes on to this if the chains disagree after `num_samples`
    thinning: int
    seed: int
    init_strategy: str
    background: bool | str  # whether the model has a GP, or "auto" if the data decide
    transform: str
    likelihood: str
    missing: str = field(compare=False)
    warps: bool  # whether inputs may be fitted on a log scale, or another monotone one
    method: Method  # the model and the sampler, with all their constants
    updates: int  # the number of calls of `Fit.update` that led to this fit
    rows_since: int  # the rows that updates have added since the last full-length fit
    request: Request = field(compare=False)

    @property
    def may_sample_longer(self) -> bool:
        """Whether sampling may continue after `num_samples`, should the chains disagree."""
        return self.num_samples < self.max_samples


def check_choices(call: Call) -> None:
    """Refuse unknown choices, and options that do not work together, without reading the data."""
    _check_choice("preset", call.preset, PRESETS)
    _check_choice("likelihood", call.likelihood, LIKELIHOODS)
    if not isinstance(call.prior, Prior | None):
        raise TypeError(f"prior must be a bppr_jax.Prior, not {type(call.prior).__name__}.")
    if call.transform is not None:
        _check_choice("transform", call.transform, TRANSFORMS)

    # Each of these is the option as a message names it, or None if it is not in use.
    transform = f'transform="{call.transform}"' if call.transform in ("auto", "log") else None
    noise_sd = "noise_sd" if call.noise_sd is not None else None
    likelihood = f'likelihood="{call.likelihood}"' if call.likelihood != "gaussian" else None
    limits = "limits" if read_limits(call.limits) is not None else None
    forces_gp = isinstance(call.background, bool | np.bool_) and call.background
    background = "background=True" if forces_gp else None
    paper = f'preset="{call.preset}"' if PRESETS[call.preset].is_paper else None
    conflicts = (
        (background, paper, "That preset is the paper's model, which has no Gaussian process."),
        (likelihood, paper, "That preset is the paper's model, whose noise is Gaussian."),
        (limits, paper, "That preset is the paper's model, whose response has no limits."),
        (limits, likelihood, "The noise of a censored response is Gaussian."),
        (limits, transform, "Transform y and its limits yourself."),
        (likelihood, noise_sd, "Known noise is Gaussian."),
        (likelihood, transform, "Transform y yourself."),
    )
    for first, second, reason in conflicts:
        if first and second:
            raise ValueError(f"{first} does not work with {second}. {reason}")


def fill_options(call: Call, inputs: InputEncoding, rows: Rows, num_rows: int) -> Options:
    """Complete a call's options with the defaults that its preset has for data of this size."""
    background = _choose_gp(call, inputs, num_rows)
    if rows.noise_sd is not None and not rows.noise_sd.all():
        _check_gp_is_allowed(call)
        background = True  # Only a GP can interpolate rows that have no noise.
    preset = PRESETS[call.preset].for_data(num_rows, background)
    init_strategy = _choose_init_strategy(call, preset, num_rows, background)

    num_warmup = whole_number("num_warmup", call.num_warmup, 0, preset.num_warmup)
    max_warmup = num_warmup * preset.max_warmup_factor if call.num_warmup is None else num_warmup
    num_samples = whole_number("num_samples", call.num_samples, 1, preset.num_samples)
    default_thinning = max(num_samples // preset.num_draws, 1) if preset.num_draws else 1
    thinning = whole_number("thinning", call.thinning, 1, default_thinning)
    if thinning > num_samples:
        raise ValueError(
            f"thinning={thinning} is above num_samples={num_samples}, so no draw would be kept."
        )
    may_go_on = call.num_samples is None and call.thinning is None
    max_samples = round(num_samples * preset.max_samples_factor) if may_go_on else num_samples

    expects_ridges = bool(call.prior and call.prior.mean_ridges)
    default_prior = preset.prior_defaults(num_rows, len(inputs.terms), background, expects_ridges)
    prior = complete_prior(call.prior or Prior(), default_prior, num_rows, inputs.is_dummy)
    prior = replace(prior, input_weights=_weight_for_each_input(prior.input_weights, inputs))
    method = preset.method(
        num_rows, len(inputs.terms), background, call.likelihood, bool(read_limits(call.limits))
    )
    # What the caller has chosen is taken literally.
    if expects_ridges:
        method = replace(method, count_dispersion=0.0)
    if call.thinning is not None:
        method = replace(method, draws_together=1)
    if init_strategy != "dispersed" or num_warmup < MIN_WARMUP_FOR_RACE:
        method = replace(method, race=None)
    return Options(
        preset=call.preset,
        prior=prior,
        num_chains=whole_number("num_chains", call.num_chains, 1, preset.num_chains),
        num_warmup=num_warmup,
        max_warmup=max_warmup,
        num_samples=num_samples,
        max_samples=max_samples,
        thinning=thinning,
        seed=whole_number("seed", call.seed, 0),
        init_strategy=init_strategy,
        background=background,
        transform=preset.transform if call.transform is None else call.transform,
        likelihood=call.likelihood,
        missing=call.missing,
        warps=not preset.is_paper,
        method=method,
        updates=0,
        rows_since=0,
        request=_record_request(call, prior),
    )


def _check_choice(name: str, value: Any, choices: Mapping[str, Any] | tuple[str, ...]) -> None:
    """Refuse a value of the option `name` that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def _record_request(call: Call, completed_prior: Prior) -> Request:
    """Copy the caller's own choices from a call, as plain Python values that can be saved."""
    values = {}
    for declared in fields(Request):
        value = getattr(call, declared.name)
        values[declared.name] = value.item() if isinstance(value, np.generic) else value
    prior = call.prior or Prior()
    if prior.input_weights is not None:
        prior = replace(prior, input_weights=completed_prior.input_weights)
    values["prior"] = prior
    return Request(**values)


def _choose_init_strategy(call: Call, preset: Preset, num_rows: int, background: bool | str) -> str:
    """Return how the chains are to start: the caller's choice if it is valid, or the preset's."""
    if call.init_strategy is None:
        return preset.init_strategy(num_rows, background)
    _check_choice("init_strategy", call.init_strategy, INIT_STRATEGIES)
    if call.init_strategy != "empty" and preset.is_paper:
        raise ValueError(
            f'init_strategy="{call.init_strategy}" needs another preset: "paper" starts empty.'
        )
    return call.init_strategy


def _choose_gp(call: Call, inputs: InputEncoding, num_rows: int) -> bool | str:
    """Return whether the model has a GP: True, False, or "auto" to let the data decide."""
    if isinstance(call.background, bool | np.bool_):
        return bool(call.background)
    is_default = call.background is None
    if not is_default and not (isinstance(call.background, str) and call.background == "auto"):
        raise ValueError(
            f'background must be "auto", True, False or None, not {call.background!r}.'
        )
    num_columns = len(inputs.terms)
    suits_data = num_rows >= MIN_ROWS_FOR_GP and num_columns <= min(num_rows, MAX_COLUMNS_FOR_GP)
    if PRESETS[call.preset].is_paper or not suits_data:
        return False
    # A GP would undo a single-index model, or a limit on the order of interactions.
    prior = call.prior or Prior()
    is_restricted = prior.max_ridges == 1 or (prior.max_inputs or math.inf) < num_columns
    if is_default and (is_restricted or call.likelihood == "bernoulli"):
        return False
    return "auto"


def _check_gp_is_allowed(call: Call) -> None:
    """Refuse options that rule out a GP, for data that need one because some noise_sd is 0."""
    if PRESETS[call.preset].is_paper:
        conflict = 'preset="paper"'
    elif call.background is not None and not call.background:
        conflict = "background=False"
    else:
        return
    raise ValueError(
        f"noise_sd=0 does not work with {conflict}: only a Gaussian process can interpolate every "
        "row. Leave noise_sd out, and the fit will estimate what the ridges miss."
    )


def _weight_for_each_input(given: Any, inputs: InputEncoding) -> tuple[float, ...]:
    """Check `Prior.input_weights` (None, a sequence or a mapping), and list them in order."""
    names = inputs.names
    weights: list[Any] = [1.0] * len(names)
    if hasattr(given, "items"):  # a mapping, or a pandas Series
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
