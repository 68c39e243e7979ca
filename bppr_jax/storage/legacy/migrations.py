"""Migrations, which rewrite the contents of a file of an earlier format in the present one.

The constants here are those of earlier releases, and so must never change.

A fit's method is its model and sampler with their constants, and its request is the options as the
caller gave them. The residual is the noise plus any Gaussian process, which files call the
background. The search optimises that process's kernel.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bppr_jax.storage.legacy.format_3 import format_3_to_4

Attributes = dict[str, Any]
Arrays = dict[str, np.ndarray]

# Arrays that only earlier formats have.
FORMER_ARRAYS = "kernel_record", "kernel_idle", "noise_parameters"

_FORMAT_1_RIDGE_PRIORS: dict[str, Attributes] = {
    "zellner_siow": {"min_gap": 1e-9, "max_inflation": 1e8},
    "shrinkage": {
        "min_gap": 1e-9,
        "log_scales": [-6.0, 0.0],
        "log_roughnesses": [-1.5, 0.3],
        "usual_span": 3.0,
        "least_span": 0.5,
        "knot_rows": 128,
        "even_share": 0.5,
        "margin": 0.2,
        "max_signal_to_noise": 1e12,
    },
}
# Each preset's number of chains, warm-up, samples and kept draws.
_FORMAT_1_LENGTHS = {
    "paper": (4, 9000, 1000, math.inf),
    "default": (8, 8000, 8000, 160),
    "thorough": (4, 12_000, 48_000, 400),
}


def migrate(version: int, attributes: Attributes, arrays: Arrays) -> tuple[Attributes, Arrays]:
    """Return a fit's attributes and arrays in the present format, given those of this version."""
    for step in (_format_1_to_2, _format_2_to_3, format_3_to_4)[version - 1 :]:
        attributes, arrays = step(attributes, arrays)
    return attributes, arrays


def _format_1_to_2(attributes: Attributes, arrays: Arrays) -> tuple[Attributes, Arrays]:
    """Add the options and the method that format 2 introduced, as format 1's release had them."""
    options = attributes["options"]
    filled = _format_1_defaulted_options(
        options, attributes["inputs"]["features"], len(arrays["X"])
    )
    added = {
        "background": False,
        "transform": "identity",
        "warps": False,
        "filled": [*filled, "background", "transform"],
        "max_warmup": options["num_warmup"],
        "max_samples": options["num_samples"],
        "likelihood": "gaussian",
        "missing": "error",
        "updates": 0,
    }
    attributes = attributes | {"outputs": attributes["outputs"] | {"classes": []}}
    attributes = attributes | {"options": options | added, "method": _format_1_method(options)}
    zeros = np.zeros_like(arrays["state_sweep"])
    return attributes, arrays | {"state_extra_warmup": zeros, "state_refitted": zeros}


def _format_2_to_3(attributes: Attributes, arrays: Arrays) -> tuple[Attributes, Arrays]:
    """Add the boxes and the request that format 3 introduced, and name the noise's parameters."""
    options = attributes["options"]
    method = attributes["method"] | _split_format_2_residual(attributes["method"]["residual"])
    method |= {"pursuit": None, "boxes": None, "box_weights": [0.0] * len(method["move_names"])}
    attributes = attributes | {
        "options": options | {"request": _format_2_request(options), "rows_since": 0}
    }
    arrays, chains_shape = dict(arrays), arrays["state_sweep"].shape
    arrays["state_box"] = np.zeros_like(arrays["state_size"])
    arrays["state_record"] = arrays.pop("kernel_record", np.full(chains_shape, -np.inf))
    arrays["state_idle"] = arrays.pop("kernel_idle", np.zeros(chains_shape))
    # A draw's parameters were one vector: the noise's, and then, if there was a Gaussian process,
    # the square roots of the rows' weights.
    if (rest := arrays.pop("noise_parameters", None)) is not None:
        if "student_nu" in arrays:
            arrays["draw_nu"], rest = rest[..., 0], rest[..., 1:]
        else:
            shape = arrays["variance_ridges"].shape[2:]
            center, ridges, rest = np.split(rest, [1, 1 + math.prod(shape)], axis=-1)
            arrays["draw_variance_center"] = center[..., 0]
            arrays["draw_variance_ridges"] = ridges.reshape(*ridges.shape[:-1], *shape)
        if rest.shape[-1]:
            arrays["draw_row_roots"] = rest
    return attributes | {"method": method}, arrays


def _split_format_2_residual(old: Attributes) -> Attributes:
    """Separate the constants of the noise, the GP and its search, which format 2 kept together."""
    residual = {"kind": "residual", "noise_floor": old["noise_floor"]}
    residual["period"] = old.get("sweeps_between", 1)
    if "background" not in old["kind"]:
        return {"residual": residual | {"noise": old, "background": None}, "search": None}
    residual["noise"] = old.get("noise", {"kind": "white"})
    added = {"jitter": 1e-15, "sampler": None, "head_rows": 0}
    residual["background"] = added | old | {"kind": "background"}
    return {"residual": residual, "search": old | {"kind": "search"}}


def _format_2_request(options: Attributes) -> Attributes:
    """Rebuild what the caller asked for, from the final values and the list of those filled in."""

    def asked(values: Attributes, names: Iterable[str]) -> Attributes:
        return {name: None if name in options["filled"] else values[name] for name in names}

    names = "num_chains num_warmup num_samples thinning init_strategy background transform"
    return asked(options, names.split()) | {"prior": asked(options["prior"], options["prior"])}


def _format_1_method(options: Attributes) -> Attributes:
    """Return the method in format 2. Format 1 left most of it to the code of its release."""
    shrinkage = options["model"] == "shrinkage"
    kept = "move_names", "move_weights", "sweep_length", "chunk_sweeps", "replicas"
    return {name: options[name] for name in kept} | {
        "ridge_prior": {"kind": options["model"]} | _FORMAT_1_RIDGE_PRIORS[options["model"]],
        "residual": {"kind": "white", "noise_floor": 1e-9},
        "response": {"kind": "identity"},
        "tau_move": "trade" if shrinkage else "walk",
        "screening": shrinkage,
        "tuning": {"turn_rate": 0.3, "swap_rate": 0.35, "min_effective_rows": 10.0},
    }


def _format_1_defaulted_options(
    options: Attributes, features: list[Attributes], rows: int
) -> list[str]:
    """Return the options that the call may have left out, since they equal format 1's defaults."""
    prior, shrinkage = options["prior"], options["model"] == "shrinkage"
    chains, warmup, samples, draws = _FORMAT_1_LENGTHS[options["preset"]]
    if shrinkage and rows > 1500:
        eighths = min(max(round(24_000 / rows), 2), 8)
        chains, warmup, samples = 4, warmup * eighths // 8, samples * eighths // 8
    dummies = sum(len(f["columns"]) for f in features if f["kind"] == "categorical")
    numbers, basis = sum(f["kind"] == "numeric" for f in features), prior["num_basis"]
    inputs = max(min(3, numbers) + min(3, math.ceil(dummies / 2)), 1)
    defaults = {
        "num_chains": chains,
        "num_warmup": warmup,
        "num_samples": samples,
        "thinning": max(options["num_samples"] // draws, 1),
        "init_strategy": "empty",
        "mean_ridges": 10,
        "max_ridges": 150 if shrinkage else max(min(150, rows // basis - 2), 1),
        "max_inputs": 16 if shrinkage else inputs,
        "size_decay": 1.5 if shrinkage else 0,
        "input_weights": [1] * len(features),
        "num_basis": 4,
        "knot_quantile": max(1 - max(min(20, rows / 10), basis + 1) / rows, 0.01),
        "prob_local": 2 / 3,
        "tau_shape": 0.5,
        "tau_scale": 0.5 if shrinkage else rows / 2,
        "concentration": 1000,
        "size_smoothing": 1,
        "input_smoothing": 1,
    }
    return [name for name, value in defaults.items() if (options | prior)[name] == value]
