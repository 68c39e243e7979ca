"""The arrays of a saved file. Saved files depend on these names, so none may change.

The response has one or more components, whose standardised values are its scores, and each has
chains of its own. A chain has a replica for each temperature, or rung, and a slot for each ridge
that it has room for. The dimension "term" runs over one ridge's inputs. A sweep is a series of
iterations that ends in a Gibbs step, and a chunk is the sweeps in one call of the compiled sampler.
"""

from typing import NamedTuple

from bppr_jax.model.noise import NOISES
from bppr_jax.model.terms import FAMILIES

FORMAT = "bppr_jax"
FORMAT_VERSION = 4


class Variable(NamedTuple):
    """The type, the named axes and the description of one array."""

    dtype: str
    dimensions: tuple[str, ...]
    description: str


def _shared(dtype: str, dimensions: str, description: str) -> Variable:
    """Declare an array that belongs to the whole fit. Spaces separate its dimensions."""
    return Variable(dtype, tuple(dimensions.split()), description)


def _by_chain(dtype: str, dimensions: str, description: str) -> Variable:
    """Declare an array that each chain of each component has."""
    return _shared(dtype, f"component chain {dimensions}", description)


_KINDS = ", ".join(f"{code} {name}" for family in FAMILIES for code, name in family.kinds.items())
_FAMILY_CODES = ", ".join(f"{family.code} {family.singular}" for family in FAMILIES)


DATA = {
    "X": _shared("f8", "row input", "training inputs; a category is the index of its level"),
    "y": _shared("f8", "row output", "training response"),
    "output_center": _shared("f8", "output", "mean of each output"),
    "output_scale": _shared("f8", "output", "divisor of each output before the decomposition"),
    "truncation_sd": _shared("f8", "output", "sd of what the components miss on new rows"),
    "loadings": _shared("f8", "component output", "y = output_center + scores @ loadings"),
    "component_sd": _shared("f8", "component", "sd of each component before it was normalised"),
    "component_origin": _shared("f8", "component", "mean removed from each score"),
    "explained": _shared("f8", "component", "share of the variance"),
    "held_out_sd": _shared("f8", "component", "sd of each score on new rows"),
}

DRAWS = {
    "sigma": _by_chain("f8", "draw", "noise sd of the standardised score"),
    "tau": _by_chain("f8", "draw", "prior variance of the coefficients over the noise variance"),
    "intercept": _by_chain("f8", "draw", "intercept of the standardised score"),
    "ridge_size": _by_chain("i4", "draw ridge", "number of active inputs; 0 marks padding"),
    "ridge_kind": _by_chain("i4", "draw ridge", _KINDS),
    "ridge_columns": _by_chain("i4", "draw ridge term", "design columns, in the first places"),
    "ridge_weights": _by_chain("f8", "draw ridge term", "their weights, or edges' steepnesses"),
    "ridge_knots": _by_chain("f8", "draw ridge knot", "knots, or the places of a box's edges"),
    "ridge_coefficients": _by_chain(
        "f8", "draw ridge basis", "coefficients of the basis functions"
    ),
    "acceptance": _by_chain("f8", "draw", "share of moves accepted in the sweep before the draw"),
}

# A chain's results have two parts. The first came before its stored state. The second is the end
# of a run that stopped inside a chunk; a longer run drops it, and repeats the chunk from the state.
TALLIES = {
    "part_draws": _by_chain("i8", "part", "draws before the state, then after it"),
    "part_sweeps": _by_chain("i8", "part", "sweeps after warm-up"),
    "proposed": _by_chain("i8", "part move", "possible proposals"),
    "accepted": _by_chain("i8", "part move", "accepted proposals"),
    "swap_rate_sum": _by_chain("f8", "part pair", "swap probabilities, summed over the sweeps"),
    "round_trips": _by_chain("i8", "part", "journeys to the hottest rung and back"),
}

STATE = {
    "state_sweep": _by_chain("i8", "", "sweeps before the state"),
    "state_extra_warmup": _by_chain("i8", "", "iterations by which warm-up was prolonged"),
    "state_refitted": _by_chain("i4", "", "1 if the next chunk's race or search has been made"),
    "state_record": _by_chain("f8", "", "log evidence at the last search that raised it"),
    "state_idle": _by_chain("i4", "", "searches for the kernel since that one"),
    "state_slots": _by_chain("i8", "", "slots of the state; any further ones are padding"),
    "state_size": _by_chain("i4", "replica slot", "number of active inputs; 0 marks a free slot"),
    "state_columns": _by_chain("i4", "replica slot term", "design columns, in the first places"),
    "state_direction": _by_chain("f8", "replica slot term", "unit direction on those columns"),
    "state_position": _by_chain("f8", "replica slot", "place of the first knot in its range"),
    "state_scale": _by_chain("f8", "replica slot", "place of the ridge's log scale in its range"),
    "state_roughness": _by_chain("f8", "replica slot", "place of its log roughness in its range"),
    "state_box": _by_chain("i4", "replica slot", f"the term's family: {_FAMILY_CODES}"),
    "state_tau": _by_chain("f8", "replica", "tau of each replica"),
    "state_rung": _by_chain("i4", "replica", "rung of the ladder; 0 is the posterior"),
    "state_heading": _by_chain("i4", "replica", "0 untravelled, 1 rising, 2 falling"),
    "state_log_gaps": _by_chain("f8", "pair", "log of each fall in log inverse temperature"),
    "state_log_step": _by_chain("f8", "rung", "log of the tuned step of the turn move"),
}

# The arrays from here on are present only where a fit has them.

# The unknowns of a chain's noise, and any fixed kernel.
UNKNOWNS = {
    **{
        name: _by_chain("f8", array.dimensions, array.description)
        for noise in NOISES
        for name, array in noise.stored_unknowns.items()
    },
    "kernel_rates": _by_chain("f8", "column", "inverse length scale of each padded design column"),
    "kernel_roughness": _by_chain("f8", "", "Gaussian length scales over the Matern ones"),
    "kernel_variances": _by_chain("f8", "kernel_term", "Gaussian, Matern 3/2, 5/2, over sigma^2"),
    "kernel_projections": _by_chain("f8", "column projection", "further directions of variation"),
    "kernel_warps": _by_chain("f8", "column", "multiple of sqrt(4 + x^2) - 2 that is added to x"),
    "kernel_amplitude_slopes": _by_chain("f8", "column", "slopes of the log amplitude"),
    "kernel_tau_factor": _by_chain("f8", "", "factor on the scale of tau's prior; 1 if absent"),
}

ROWS = {
    "row_weights": _shared("f8", "row", "weights, as they were given"),
    "row_noise_sd": _shared("f8", "row", "known noise sd, in the units of y"),
    "row_uses": _shared("i8", "given_row", "training rows that each row of the call became"),
    "row_capped": _shared("f8", "row", "weights as they are fitted, with the heaviest lowered"),
    "row_originals": _shared("i8", "row", "the row that each copies, or itself"),
    "row_failed": _shared("f8", "failed_row input", "inputs of the runs that gave no response"),
}
LINK = {
    "output_top": _shared("f8", "output", "where the outputs' transform turns straight; 0 if none"),
}
# The state of a kernel that is sampled or optimised.
HYPERPARAMETERS = {
    "state_log_rates": _by_chain("f8", "replica column", "log inverse length scales"),
    "state_reads": _by_chain("f8", "replica column", "1 if the kernel includes the column"),
    "state_log_roughness": _by_chain("f8", "replica", "log of kernel_roughness"),
    "state_log_size": _by_chain("f8", "replica", "log variance over the design, over sigma^2"),
    "state_log_odds": _by_chain("f8", "replica matern_term", "log odds of Matern, then of 3/2"),
    "state_projections": _by_chain("f8", "replica column projection", "standardised projections"),
    "state_projection_sizes": _by_chain("f8", "replica projection", "their standardised log sizes"),
    "state_warps": _by_chain("f8", "replica column", "standardised warps"),
    "state_amplitude_slopes": _by_chain("f8", "replica column", "standardised amplitude slopes"),
    "state_amplitude_size": _by_chain("f8", "replica", "their standardised log size"),
}
# The state of a kernel that takes Hamiltonian steps.
HAMILTONIAN = {
    "state_log_step_size": _by_chain("f8", "replica", "log of the tuned leapfrog step"),
    "state_mass": _by_chain("f8", "replica coordinate", "diagonal of the tuned mass matrix"),
    "state_diverged": _by_chain("f8", "replica", "1 if the last trajectory diverged"),
}
# What each draw keeps of the noise and of the kernel.
PARAMETERS = {
    **{
        f"draw_{name}": _by_chain("f8", f"draw {array.dimensions}", array.description)
        for noise in NOISES
        for name, array in noise.stored_parameters.items()
    },
    "draw_row_roots": _by_chain("f8", "draw padded_row", "square roots of the weights, shuffled"),
    "draw_row_targets": _by_chain("f8", "draw padded_row", "the latent response, shuffled"),
    "draw_kernel_rates": _by_chain("f8", "draw column", "as kernel_rates"),
    "draw_kernel_roughness": _by_chain("f8", "draw", "as kernel_roughness"),
    "draw_kernel_variances": _by_chain("f8", "draw kernel_term", "as kernel_variances"),
    "draw_kernel_projections": _by_chain("f8", "draw column projection", "as kernel_projections"),
    "draw_kernel_warps": _by_chain("f8", "draw column", "as kernel_warps"),
    "draw_kernel_amplitude_slopes": _by_chain("f8", "draw column", "as kernel_amplitude_slopes"),
    "draw_diverging": _by_chain("f8", "draw", "1 if the trajectory to the draw's kernel diverged"),
}

BY_CHAIN = DRAWS | TALLIES | STATE | UNKNOWNS | HYPERPARAMETERS | HAMILTONIAN | PARAMETERS
VARIABLES = DATA | ROWS | LINK | BY_CHAIN
