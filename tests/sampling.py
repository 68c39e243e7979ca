"""Small problems, exact draws from their priors, and comparisons of samples of ridges."""

from dataclasses import replace

import numpy as np

from bppr_jax import Prior
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.schedule import RIDGE_MOVES, UNGUIDED_MOVES
from bppr_jax.model.gp.hyperprior import Hyperparameters
from bppr_jax.model.padding import pad_axis
from bppr_jax.model.terms import Term
from bppr_jax.model.terms.box import Boxes
from tests import reference

WEIGHTS = (1.0, 2.5, 0.5, 1.0, 1.5)
SHAPES = "position", "scale", "roughness"
# No z-score of a right sampler should reach this, over all the statistics of all the tests.
Z_LIMIT = 4.5
# The padded columns of `mixed_inputs`, in a fit that has a GP.
COLUMNS_BESIDE_GP = 16
# The ranges of the GP's log variance over σ², up to noise of 5e-5 times the GP's sd. With a larger
# GP, rounding in a draw of it would no longer be small beside the noise.
LOW_NOISE_EDGES = (-5.0, -3.0, 4.5, 20.0)


def mixed_inputs(rows=48, seed=0):
    """Three continuous inputs and two dummies."""
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.normal(size=(rows, 3)), rng.integers(2, size=(rows, 2))])


def mixed_job(preset="default", options=None, boxes=0.0, dispersion=0.0, **prior):
    """With this prior mean of boxes, or else with none of their moves to compile.

    `dispersion` is that of the prior on the mean number of ridges.
    """
    X = mixed_inputs()
    y = 3 + np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 3] + np.random.default_rng(1).normal(size=len(X))
    settings = {"mean_ridges": 2, "max_ridges": 4, "max_inputs": 3, "input_weights": WEIGHTS}
    settings["num_basis"] = 4
    options = {"preset": preset, "background": False} | (options or {})
    y = y > 3 if options.get("likelihood") == "bernoulli" else y
    job = prepare_job(X, y, prior=Prior(**settings | prior), **options)
    method = replace(job.options.method, count_dispersion=dispersion)
    if boxes:
        method = replace(method, optional_families=(Boxes(mean=boxes),))
    elif method.optional_families:
        schedule = RIDGE_MOVES if method.pursuit else UNGUIDED_MOVES
        method = replace(method, optional_families=(), schedule=schedule)
    return replace(job, options=replace(job.options, method=method))


def prior_terms(job, count, seed):
    """`count` independent states from the prior, singular ones included."""
    rng, prior = np.random.default_rng(seed), job.options.prior
    structure = job.tasks()[0].sampler.structure
    shape, slots = (count, prior.max_ridges), structure.input_slots
    boxes = sum(family.mean for family in structure.families[1:])
    # The joint distribution of the numbers of ridges and of boxes, whose sum has a limit.
    most, dispersion = prior.max_ridges, job.options.method.count_dispersion
    mass = np.outer(
        reference.count_prior(prior.mean_ridges, most, dispersion),
        reference.count_prior(boxes, most),
    )
    mass *= np.add.outer(np.arange(most + 1), np.arange(most + 1)) <= most
    pairs = rng.choice(mass.size, size=(count, 1), p=mass.ravel() / mass.sum())
    num_ridges, num_boxes = np.divmod(pairs, most + 1)
    places = rng.permuted(np.broadcast_to(np.arange(most), shape), axis=1)
    active, box = places < num_ridges + num_boxes, places < num_boxes
    sets = reference.set_prior(prior.input_weights, prior.max_inputs, prior.size_decay)
    chosen = rng.choice(len(sets), size=shape, p=list(sets.values()))
    size = (np.array([len(inputs) for inputs in sets])[chosen] * active).astype(np.int32)
    used = np.arange(slots) < size[..., None]
    inputs = np.array([[*inputs, *[0] * (slots - len(inputs))] for inputs in sets])[chosen] * used
    direction = rng.normal(size=used.shape) * used
    direction /= np.maximum(np.linalg.norm(direction, axis=-1, keepdims=True), 1e-300)
    ridges = Term.empty(shape, structure.input_slots)._replace(
        size=size, inputs=inputs.astype(np.int32), direction=direction
    )
    ridges = ridges._replace(**{name: rng.random(shape) * active for name in SHAPES})
    if not boxes:
        return ridges
    most = prior.max_inputs if prior.max_inputs < len(WEIGHTS) else 6
    chances = 1 / np.arange(1, most + 1)
    size = np.where(box, 1 + rng.choice(most, size=shape, p=chances / chances.sum()), size)
    edges = box[..., None] & (np.arange(slots) < size[..., None])
    edge_inputs = rng.choice(len(WEIGHTS), size=edges.shape, p=np.divide(WEIGHTS, sum(WEIGHTS)))
    return ridges._replace(
        size=size.astype(np.int32),
        inputs=np.where(box[..., None], edge_inputs * edges, inputs).astype(np.int32),
        direction=np.where(box[..., None], rng.uniform(-1, 1, edges.shape) * edges, direction),
        family=(Boxes.code * box).astype(np.int32),
    )


def prior_kernel(constants, rng):
    """Draw the hyperparameters of a kernel on `mixed_inputs`, padded as a problem's columns are."""
    fields = reference.draw_kernel(constants, rng, 48, 5)
    for name in "log_inverse_length_scales", "included", "projections", "warps", "amplitude_slopes":
        fields[name] = pad_axis(fields[name], 0, COLUMNS_BESIDE_GP)
    return Hyperparameters(**fields)


def kernel_statistics(hyperparameters):
    """Return {name: value for each state}, for hyperparameters with a leading axis of states."""
    log_scales, included, size = (
        hyperparameters.log_inverse_length_scales[:, :5],
        hyperparameters.included[:, :5],
        hyperparameters.log_variance,
    )
    overall = np.log(np.sum(included * np.exp(2 * log_scales), axis=1)) / 2
    result = {"overall": overall, "kernel roughness": hyperparameters.log_roughness, "size": size}
    result |= {
        "odds": hyperparameters.log_odds[:, 0],
        "second odds": hyperparameters.log_odds[:, 1],
    }
    result |= {"spread of scales": np.log(log_scales.std(axis=1)), "included": included.sum(axis=1)}
    result |= {
        "projection": hyperparameters.projections[:, 0, 0],
        "projections": np.linalg.norm(hyperparameters.projections, axis=(1, 2)),
        "projection sizes": hyperparameters.projection_sizes.sum(axis=1),
        "warps": np.linalg.norm(hyperparameters.warps, axis=1),
        "amplitude slopes": np.linalg.norm(hyperparameters.amplitude_slopes, axis=1),
        "amplitude size": hyperparameters.amplitude_size,
    }
    result |= {f"{name} squared": value**2 for name, value in result.items()}
    result |= {f"scale {j}": np.tanh(log_scales[:, j]) * included[:, j] for j in range(5)}
    return result | {"absent": 1.0 * (size < -3), "size by overall": size * overall}


def statistics(ridges, num_inputs=5):
    """{name: value for each state}, none of which depends on the order of slots or of inputs."""
    ridges = type(ridges)(*map(np.asarray, ridges))
    active = ridges.size > 0
    used = np.arange(ridges.inputs.shape[-1]) < ridges.size[..., None]
    holds = (ridges.inputs[..., None] == np.arange(num_inputs)) & used[..., None]
    member, theta = holds.any(axis=-2), (holds * ridges.direction[..., None]).sum(axis=-2)
    per_ridge = {f"a={size}": ridges.size == size for size in range(1, 5)}
    for j in range(num_inputs):
        per_ridge |= {f"uses {j}": member[..., j], f"theta {j}": theta[..., j]}
        per_ridge |= {f"uses {i},{j}": member[..., i] & member[..., j] for i in range(j)}
    per_ridge["theta^4"] = (theta**4).sum(axis=-1)
    per_ridge["tiny theta"] = (member & (np.abs(theta) < 0.05)).sum(axis=-1)
    for name in SHAPES:
        value = getattr(ridges, name)
        per_ridge |= {name: value, f"{name} at an end": np.abs(value - 0.5) > 0.4}
    is_box = ridges.family == Boxes.code
    cuts = ridges.direction * is_box[..., None]
    per_ridge |= {"box": is_box, "edges": is_box * ridges.size, "cuts": cuts.sum(axis=-1)}
    per_ridge |= {"deep cuts": (cuts**2).sum(axis=-1), "box scale": is_box * ridges.scale}
    result = {name: (value * active).sum(axis=-1) for name, value in per_ridge.items()}
    result |= {f"M={count}": active.sum(axis=-1) == count for count in range(active.shape[-1] + 1)}
    # The adaptive proposal, if wrongly corrected, makes ridges resemble each other.
    result["shared inputs"] = (member.sum(axis=-2) ** 2).sum(axis=-1)
    result["shared sizes"] = sum((ridges.size == a).sum(axis=-1) ** 2 for a in range(1, 5))
    return {name: value.astype(float) for name, value in result.items()}


def largest_shift(before, after):
    """The largest |z| of a paired difference in means over independent states, and its name."""
    scores = {}
    for name in before:
        change = after[name] - before[name]
        if change.std() > 1e-12:
            scores[name] = abs(change.mean()) / change.std() * np.sqrt(len(change))
    worst = max(scores, key=scores.get)
    return scores[worst], worst
