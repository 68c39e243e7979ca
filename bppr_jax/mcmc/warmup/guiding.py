"""What classical fits tell a problem's chains before they start."""

from typing import Any

import numpy as np

from bppr_jax.mcmc.warmup import box_search
from bppr_jax.model.excess import first_guess
from bppr_jax.model.guides import Guides, Pursuit, likeliest
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.suspects import first_precisions


def with_guides(structure: Structure, problem: Problem, pursuit: Pursuit) -> Problem:
    """With a guess at outliers or at censored rows, any boxes, and guides to what they leave."""
    host: Any = problem
    noise, slots, allowed = structure.residual.noise, structure.input_slots, host.input_weights > 0
    guides = Guides.empty(pursuit.places, slots)
    boxes = Guides.empty(box_search.MAX_BOXES if structure.boxes else 0, slots)
    if not problem.max_ridges:
        return problem._replace(guides=guides, box_guides=boxes)
    x, y, root = (array[: host.num_rows] for array in (host.x.T, host.target, host.root))
    spare = 0, len(host.y) - len(y)
    if noise.rejects_rows:
        trust = first_precisions(x[:, allowed], y, root)
        problem = host._replace(trust=np.pad(trust, spare, constant_values=1.0))
        root = root * np.sqrt(trust)
    if host.excess.any():
        excess = first_guess(x[:, allowed], y, host.excess[: len(y)])
        problem = host._replace(excess=np.pad(excess, spare))
        y = y + excess
    if structure.boxes and problem.mean_boxes and noise.shows_steps:
        first, every = slice(pursuit.rows), np.flatnonzero(allowed)
        columns = likeliest(x[first], y[first], root[first], every, box_search.MAX_COLUMNS)
        limits = int(np.flatnonzero(problem.edge_prior)[-1]), structure.boxes.least_rows
        boxes, values = box_search.find_boxes(x, y, root, columns, limits, slots)
        y = y - values
    most = int(np.flatnonzero(problem.size_prior)[-1])
    found, guides.best[...] = pursuit.guides(x, y, root, allowed, most)
    for place, (columns, weights) in enumerate(found):
        size = guides.size[place] = len(columns)
        guides.inputs[place, :size], guides.direction[place, :size] = columns, weights
    return problem._replace(guides=guides, box_guides=boxes)
