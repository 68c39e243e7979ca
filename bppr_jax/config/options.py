"""The options of a fit: checked, and with every default filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.config.call import Call
from bppr_jax.config.method import Method
from bppr_jax.config.presets import LIKELIHOODS, PRESETS, Preset
from bppr_jax.data import InputEncoding, Rows
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.censoring import read_limits
from bppr_jax.data.errors import listing
from bppr_jax.mcmc.warmup.start import INIT_STRATEGIES
from bppr_jax.model.prior import Prior, complete_prior

# On fewer rows "auto" tries no background.
BACKGROUND_ROWS = 20
# With more design columns than this, or than rows, it is slow and its length scales fit the noise.
BACKGROUND_COLUMNS = 200
TRANSFORMS = ("auto", "identity", "log")


@dataclass(frozen=True)
class Request:
    """What the caller chose among the options that a preset fills in. The rest are None."""

    prior: Prior  # as in `Options`, input weights are a tuple
    num_chains: int | None
    num_warmup: int | None
    num_samples: int | None
    thinning: int | None
    init_strategy: str | None
    background: bool | str | None
    transform: str | None
    num_components: int | float | None = None
    scale_outputs: bool = False


@dataclass(frozen=True)
class Options:
    """The settings of a fit, with every default filled in."""

    preset: str
    prior: Prior  # its input weights are a tuple, with one for each feature
    num_chains: int
    num_warmup: int
    max_warmup: int  # a chain that is still improving may warm up for this long
    num_samples: int
    max_samples: int  # a fit that has not settled after `num_samples` goes on to this
    thinning: int
    seed: int
    init_strategy: str
    background: bool | str
    transform: str
    likelihood: str
    missing: str = field(compare=False)
    warps: bool  # whether inputs may be logged or warped
    method: Method
    updates: int  # the calls of `Fit.update` that led to it
    rows_since: int  # that they have added since the last one that learnt everything afresh
    request: Request = field(compare=False)

    @property
    def may_go_on(self) -> bool:
        return self.num_samples < self.max_samples


def check_choices(call: Call) -> None:
    """Refuse what is wrong with a call whatever its data."""
    for name, known in (("preset", PRESETS), ("likelihood", LIKELIHOODS)):
        if not isinstance(value := getattr(call, name), str) or value not in known:
            raise ValueError(f"{name} must be one of {listing(known)}, not {value!r}.")
    if not isinstance(call.prior, Prior | None):
        raise TypeError(f"prior must be a bppr_jax.Prior, not {type(call.prior).__name__}.")
    if call.transform is not None and not (
        isinstance(call.transform, str) and call.transform in TRANSFORMS
    ):
        raise ValueError(f"transform must be one of {listing(TRANSFORMS)}, not {call.transform!r}.")
    transform = f'transform="{call.transform}"', call.transform in ("auto", "log")
    noise_sd = "noise_sd", call.noise_sd is not None
    likelihood = f'likelihood="{call.likelihood}"', call.likelihood != "gaussian"
    limits = "limits", read_limits(call.limits) is not None
    background = "background=True", isinstance(call.background, bool | np.bool_) and call.background
    paper = f'preset="{call.preset}"', PRESETS[call.preset].as_printed
    for (first, given), (second, also), reason in (
        (background, paper, "That preset is the paper's model, which has none."),
        (likelihood, paper, "That preset is the paper's model, whose noise is Gaussian."),
        (limits, paper, "That preset is the paper's model, whose response has none."),
        (limits, likelihood, "The noise of a censored response is Gaussian."),
        (limits, transform, "Transform y and its limits yourself."),
        (likelihood, noise_sd, "Known noise is Gaussian."),
        (likelihood, transform, "Transform y yourself."),
    ):
        if given and also:
            raise ValueError(f"{first} does not work with {second}. {reason}")


def fill_options(call: Call, inputs: InputEncoding, rows: Rows, num_rows: int) -> Options:
    background = _background(call, PRESETS[call.preset], inputs, num_rows)
    if rows.noise_sd is not None and not rows.noise_sd.all():
        background = _for_exact_rows(call)
    preset = PRESETS[call.preset].for_table(num_rows, background)
    usual_start = "empty" if preset.as_printed else "guided"
    init_strategy = usual_start if call.init_strategy is None else call.init_strategy
    if init_strategy not in INIT_STRATEGIES:
        known = listing(INIT_STRATEGIES)
        raise ValueError(f"init_strategy must be one of {known}, not {init_strategy!r}.")
    if init_strategy != "empty" and preset.as_printed:
        raise ValueError(
            f'init_strategy="{init_strategy}" needs another preset: "paper" starts empty.'
        )
    num_warmup = whole_number("num_warmup", call.num_warmup, 0, preset.num_warmup)
    num_samples = whole_number("num_samples", call.num_samples, 1, preset.num_samples)
    usual = max(num_samples // preset.num_draws, 1) if preset.num_draws else 1
    thinning = whole_number("thinning", call.thinning, 1, usual)
    if thinning > num_samples:
        raise ValueError(
            f"thinning={thinning} is above num_samples={num_samples}, so no draw would be kept."
        )
    given = call.prior or Prior()
    prior = complete_prior(
        given, preset.usual_prior(num_rows, background), num_rows, inputs.is_dummy
    )
    hasty = preset.hasty and call.num_samples is None and call.thinning is None
    prior = replace(prior, input_weights=_feature_weights(prior.input_weights, inputs))
    if given.input_weights is not None:
        given = replace(given, input_weights=prior.input_weights)
    chosen = {each.name: getattr(call, each.name) for each in fields(Request)[1:]}
    chosen = {name: v.item() if isinstance(v, np.generic) else v for name, v in chosen.items()}
    return Options(
        preset=call.preset,
        prior=prior,
        num_chains=whole_number("num_chains", call.num_chains, 1, preset.num_chains),
        num_warmup=num_warmup,
        max_warmup=num_warmup * (preset.patience if call.num_warmup is None else 1),
        num_samples=num_samples * 3 // 5 if hasty else num_samples,
        max_samples=num_samples,
        thinning=thinning,
        seed=whole_number("seed", call.seed, 0),
        init_strategy=init_strategy,
        background=background,
        transform=preset.transform if call.transform is None else call.transform,
        likelihood=call.likelihood,
        missing=call.missing,
        warps=not preset.as_printed,
        method=preset.method(num_rows, background, call.likelihood, bool(read_limits(call.limits))),
        updates=0,
        rows_since=0,
        request=Request(given, **chosen),
    )


def _for_exact_rows(call: Call) -> bool:
    paper = PRESETS[call.preset].as_printed
    if paper or not (call.background is None or call.background):
        other = 'preset="paper"' if paper else "background=False"
        raise ValueError(
            f"noise_sd=0 does not work with {other}: only a background can go through every "
            "row. Leave noise_sd out, and the fit will estimate what the ridges miss."
        )
    return True


def _background(call: Call, preset: Preset, inputs: InputEncoding, num_rows: int) -> bool | str:
    wanted, prior = call.background, call.prior or Prior()
    if isinstance(wanted, bool | np.bool_):
        return bool(wanted)
    if wanted is not None and not (isinstance(wanted, str) and wanted == "auto"):
        raise ValueError(f'background must be "auto", True, False or None, not {wanted!r}.')
    # A background would undo a single-index model, or a limit on the order of interactions.
    restricted = prior.max_ridges == 1 or (prior.max_inputs or math.inf) < len(inputs.terms)
    possible = (call.likelihood != "bernoulli" or wanted is not None) and not preset.as_printed
    suited = num_rows >= BACKGROUND_ROWS and len(inputs.terms) <= min(num_rows, BACKGROUND_COLUMNS)
    if not (possible and suited) or (restricted and wanted is None):
        return False
    return "auto"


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
