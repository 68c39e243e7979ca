"""The random numbers of a sweep, which are all drawn in one call.

Each use of a JAX generator costs compile time and a few microseconds, so a sweep draws one flat
array and cuts it up. No number can be used twice. One that has a fixed purpose has a field of its
own, and a move takes the rest from a `MoveRandoms`, which hands each of them out once.

A sweep is a run of steps and then a Gibbs step. A step chooses a move, such as the birth of a
ridge, and a slot of the padded array of terms to apply it to. A term has room for A inputs, its
input slots. β are the coefficients of the basis matrix B, and τ scales their prior variance.
"""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics import variates
from bppr_jax.model.numerics.variates import GAMMA_TRIES, GammaRandoms

# The single uniform numbers that a move may take.
UNIFORMS_PER_MOVE = 4


class _Stream:
    """A vector of random numbers that are handed out in order, each once."""

    def __init__(self, values: Array, description: str) -> None:
        self._values, self._description, self._num_taken = values, description, 0

    def take(self, count: int) -> Array:
        """Return the next `count` numbers. Running out is an error when the caller is traced."""
        start, end = self._num_taken, self._num_taken + count
        if end > len(self._values):
            raise ValueError(
                f"{end} {self._description} were asked for, but only {len(self._values)} were "
                "drawn. Draw more in `draw_sweep_randoms`."
            )
        self._num_taken = end
        return self._values[start:end]

    def take_array(self, *shape: int) -> Array:
        """Return the next numbers, as an array of this shape."""
        return self.take(math.prod(shape)).reshape(shape)


class MovePool(NamedTuple):
    """The random numbers that are set aside for one step's move. Only `MoveRandoms` reads them."""

    single_uniforms: Float[Array, " 4"]
    vector_uniforms: Float[Array, " p"]
    normals: Float[Array, " 2*A+1"]
    gammas: Float[Array, " 0_or_1"]


class MoveRandoms:
    """A move's source of random numbers. Every call returns numbers that no earlier call did.

    A step carries out exactly one move, so each of the moves that it might choose gets a source of
    its own over the same pool.
    """

    def __init__(self, pool: MovePool) -> None:
        self._single_uniforms = _Stream(pool.single_uniforms, "single uniform numbers")
        self._vector_uniforms = _Stream(pool.vector_uniforms, "uniform numbers in vectors")
        self._normals = _Stream(pool.normals, "normal numbers")
        self._gammas = _Stream(pool.gammas, "gamma variables")

    def uniform(self) -> Float[Array, ""]:
        """Return a number that is uniform on (0, 1). A move may take four."""
        return self._single_uniforms.take(1)[0]

    def uniforms(self, count: int) -> Float[Array, " count"]:
        """Return a vector of uniform numbers. A move may take one for each design column."""
        return self._vector_uniforms.take(count)

    def normal(self) -> Float[Array, ""]:
        """Return a standard normal number."""
        return self.normals(1)[0]

    def normals(self, count: int) -> Float[Array, " count"]:
        """Return standard normal numbers. A move may take two for each input slot, and one more."""
        return self._normals.take(count)

    def gamma(self) -> Float[Array, ""]:
        """Return a Gamma(κ, 1) variable. There is one only if the paper's change is scheduled."""
        return self._gammas.take(1)[0]


class TauWalkRandoms(NamedTuple):
    """The random numbers of a random-walk step for τ."""

    normal: Float[Array, ""]
    acceptance: Float[Array, ""]


class StepRandoms(NamedTuple):
    """The random numbers of one step, or of every step of a sweep. The first four are uniform."""

    move: Float[Array, ""]  # chooses the move
    slot: Float[Array, ""]  # chooses the slot
    acceptance: Float[Array, ""]
    family_move: Float[Array, ""] | None  # chooses the move again if the slot holds no ridge
    pool: MovePool
    tau_walk: TauWalkRandoms | None


class GibbsRandoms(NamedTuple):
    """The random numbers of the steps that end a sweep."""

    sigma: GammaRandoms
    tau: GammaRandoms
    tau_trade: Float[Array, " 2"]  # uniform: to propose and accept a joint rescaling of τ and sds
    swap: Float[Array, ""]  # uniform: decides a swap of temperatures
    intercept: Float[Array, ""]  # standard normal
    beta: Float[Array, " d"]  # standard normal


def draw_sweep_randoms(
    key: Array,
    *,
    num_steps: int,
    input_slots: int,
    num_inputs: int,
    num_columns: int,
    concentration: Array | None,
    has_other_families: bool,
    walks_tau: bool,
) -> tuple[StepRandoms, GibbsRandoms]:
    """Draw the random numbers of a sweep. Without a `concentration`, moves get no gamma variable.

    Seeded fits depend on the order in which the numbers are cut, so it must not change. Those for
    β come last, so that no other number depends on how many columns B has room for.
    """
    tries = 0 if concentration is None else GAMMA_TRIES
    # A step has a uniform for its move, its slot and its acceptance. It has one more for each that
    # applies of `family_move` and `tau_walk`, and an unused one if neither does.
    num_choices = 3 + max(has_other_families + walks_tau, 1)
    normals_per_step = 2 * input_slots + 2
    num_uniforms = num_steps * (num_choices + UNIFORMS_PER_MOVE + num_inputs + tries + 1)
    num_uniforms += 2 * (GAMMA_TRIES + 1) + 3
    num_normals = num_steps * (normals_per_step + tries) + 2 * GAMMA_TRIES + 1 + num_columns
    flat = variates.uniforms(key, num_uniforms + num_normals)
    uniforms = _Stream(flat[:num_uniforms], "uniform numbers")
    normals = _Stream(variates.normals(flat[num_uniforms:]), "normal numbers")

    choices = uniforms.take_array(num_steps, num_choices)
    single_uniforms = uniforms.take_array(num_steps, UNIFORMS_PER_MOVE)
    vector_uniforms = uniforms.take_array(num_steps, num_inputs)
    step_normals = normals.take_array(num_steps, normals_per_step)
    for_gammas = GammaRandoms(
        normals.take_array(num_steps, tries), uniforms.take_array(num_steps, tries + 1)
    )
    gammas = for_gammas.normals  # which is empty if no move needs a gamma variable
    if concentration is not None:
        gammas = variates.gamma(concentration, for_gammas)[:, None]
    for_steps = StepRandoms(
        move=choices[:, 0],
        slot=choices[:, 1],
        acceptance=choices[:, 2],
        family_move=choices[:, 3] if has_other_families else None,
        pool=MovePool(single_uniforms, vector_uniforms, step_normals[:, :-1], gammas),
        tau_walk=TauWalkRandoms(step_normals[:, -1], choices[:, -1]) if walks_tau else None,
    )
    for_gibbs = GibbsRandoms(
        sigma=GammaRandoms(normals.take(GAMMA_TRIES), uniforms.take(GAMMA_TRIES + 1)),
        tau=GammaRandoms(normals.take(GAMMA_TRIES), uniforms.take(GAMMA_TRIES + 1)),
        tau_trade=uniforms.take(2),
        swap=uniforms.take_array(),
        intercept=normals.take_array(),
        beta=normals.take(num_columns),
    )
    return for_steps, for_gibbs
