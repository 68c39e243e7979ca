"""From a design matrix, a response and a complete `Prior` to the padded arrays of a `Problem`.

A `Problem` is one regression with a single response: its data and its prior. Several outputs are
fitted as separate components, such as principal components, with a problem for each. The
`Structure` is the form of the model, which they share. The working response is y on the scale that
the model fits, and `column_weights` are the prior weights of the design columns.
"""

from typing import Any, NamedTuple

import numpy as np

from bppr_jax.model.padding import (
    NO_SIZE_CLASS,
    SizeClass,
    pad_axis,
    padded_rows,
    round_up,
    shuffled_order,
)
from bppr_jax.model.problem import (
    CONTINUOUS,
    DISCRETE,
    DUMMY,
    Data,
    PriorArrays,
    Problem,
    Whitened,
)
from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import RidgePrior
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import TermFamily
from bppr_jax.model.whitening import Diagonal


class TrainingSet(NamedTuple):
    """The standardised training data, in the user's order of rows and without padding."""

    design: np.ndarray  # (rows, columns)
    is_dummy: np.ndarray  # (columns,)
    targets: np.ndarray  # (rows, components): the working response
    censoring: np.ndarray  # (rows,): -1 or 1 where the target is a lower or upper limit, else 0
    weights: np.ndarray  # (rows,), with mean 1
    removed_means: np.ndarray  # (components,): what centring took from each target
    known_variances: np.ndarray  # (components,): σ² if it is known, and otherwise 0


def build_structure(
    prior: Any,
    column_weights: np.ndarray,
    ridge_prior: RidgePrior,
    residual: Residual,
    families: tuple[TermFamily, ...],
    size_class: SizeClass = NO_SIZE_CLASS,
) -> Structure:
    """Return the structure of a model, with room for as many inputs as a ridge may have."""
    min_slots = max(ridge_prior.min_input_slots, size_class.input_slots)
    input_slots = round_up(_max_inputs(prior, column_weights), min_slots, steps=2)
    return Structure(ridge_prior, residual, prior.num_basis, input_slots, families)


def build_problems(
    structure: Structure,
    prior: Any,
    column_weights: np.ndarray,
    training: TrainingSet,
    size_class: SizeClass = NO_SIZE_CLASS,
    count_dispersion: float = 0.0,
) -> list[Problem]:
    """Return a problem for each component of the response. They share most of their arrays."""
    num_rows = len(training.design)
    order = structure.residual.noise.row_order(training.design, training.targets)
    order = order[shuffled_order(num_rows)]
    shared_data = _padded_data(structure, training, order, size_class)
    shared_prior = _prior_arrays(structure, prior, column_weights, len(shared_data.x))
    shared_prior = shared_prior._replace(count_dispersion=_floats(count_dispersion))
    sqrt_weights: Any = shared_data.sqrt_weights

    def build(target: np.ndarray, removed_mean: float, known_variance: float) -> Problem:
        mean = target @ training.weights / num_rows
        padded_target = pad_axis(target[order], 0, len(sqrt_weights))
        y = sqrt_weights * (padded_target - mean)
        data = shared_data._replace(
            target=_floats(padded_target), known_variance=_floats(known_variance)
        )
        whitened = Whitened(
            whitening=Diagonal(sqrt_weights),
            y=_floats(y),
            mean=_floats(mean),
            sum_of_squares=_floats(y @ y + structure.residual.noise_floor * num_rows),
            ones=sqrt_weights,
            total_precision=_floats(num_rows),
            log_det=_floats(0),
        )
        problem = Problem(data, whitened, shared_prior)
        if not structure.ridge_prior.has_flat_intercept:
            problem = problem.with_prior(response_mean=_floats(removed_mean + mean))
        if not (column_weights.any() and target.any()):  # f can only be a constant
            problem = problem.with_prior(max_terms=_integers(0))
        return problem

    return list(map(build, training.targets.T, training.removed_means, training.known_variances))


def _padded_data(
    structure: Structure, training: TrainingSet, order: np.ndarray, size_class: SizeClass
) -> Data:
    """Return the data that all components share, with the rows in this order and no target yet."""
    design = training.design[order]
    num_rows, num_columns = design.shape
    row_padding = 0, padded_rows(max(num_rows, size_class.rows)) - num_rows
    column_padding = 0, round_up(max(num_columns, size_class.columns), 8, steps=2) - num_columns
    is_discrete = np.array(
        [structure.ridge_prior.is_discrete(column, structure.num_basis) for column in design.T],
        bool,
    )
    kinds = np.select([training.is_dummy, is_discrete], [DUMMY, DISCRETE], CONTINUOUS)
    ranges = np.stack([design.min(axis=0), design.max(axis=0)])
    return Data(
        x=_floats(np.ascontiguousarray(np.pad(design.T, (column_padding, row_padding)))),
        target=_floats([]),
        censoring=_floats(np.pad(training.censoring[order], row_padding)),
        row_mask=_floats(np.pad(np.ones(num_rows), row_padding)),
        sqrt_weights=_floats(np.pad(np.sqrt(training.weights[order]), row_padding)),
        num_rows=_integers(num_rows),
        known_variance=_floats(0),
        column_kinds=_integers(np.pad(kinds, column_padding)),
        column_ranges=_floats(np.pad(ranges, ((0, 0), column_padding))),
    )


def _prior_arrays(
    structure: Structure, prior: Any, column_weights: np.ndarray, padded_columns: int
) -> PriorArrays:
    """Return the numbers of a `Prior` whose defaults have been filled in."""
    num_allowed = int(np.count_nonzero(column_weights))
    weights = pad_axis(column_weights, 0, padded_columns).astype(float)
    if not num_allowed:
        weights[0] = 1.0  # This only keeps proposals finite. No term is allowed in that case.
    weights /= weights[weights > 0].mean()
    max_inputs = _max_inputs(prior, column_weights)
    size_weights = np.zeros(structure.input_slots + 1)
    size_weights[1 : max_inputs + 1] = np.arange(1.0, max_inputs + 1) ** -prior.size_decay
    return PriorArrays(
        mean_ridges=_floats(prior.mean_ridges),
        count_dispersion=_floats(0),
        max_terms=_integers(prior.max_ridges),
        size_probabilities=_floats(size_weights / size_weights.sum()),
        input_weights=_floats(weights),
        log_set_norm=_floats(_log_symmetric_sums(weights, structure.input_slots)),
        knot_quantile=_floats(prior.knot_quantile),
        prob_local=_floats(prior.prob_local),
        tau_shape=_floats(prior.tau_shape),
        tau_scale=_floats(prior.tau_scale),
        response_mean=_floats(0),
        by_family={
            family.name: family.prior_arrays(prior, num_allowed) for family in structure.families
        },
    )


def _max_inputs(prior: Any, column_weights: np.ndarray) -> int:
    """Return the most inputs that a ridge can have, given how many columns are allowed."""
    return max(min(prior.max_inputs, int(np.count_nonzero(column_weights))), 1)


def _log_symmetric_sums(weights: np.ndarray, max_size: int) -> np.ndarray:
    """Return the logs of the elementary symmetric polynomials in the weights, up to `max_size`.

    Entry a is the sum, over all sets of a inputs, of the product of their weights.
    """
    log_sums = np.full(max_size + 1, -np.inf)
    log_sums[0] = 0.0
    for log_weight in np.log(weights[weights > 0]):
        log_sums[1:] = np.logaddexp(log_sums[1:], log_sums[:-1] + log_weight)
    return np.where(np.isfinite(log_sums), log_sums, 0.0)


# Every array has a fixed type, since JAX would compile again for a plain Python number.
def _floats(values: Any) -> Any:
    return np.asarray(values, np.float64)


def _integers(values: Any) -> Any:
    return np.asarray(values, np.int32)
