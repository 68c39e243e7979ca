"""Each move, alone, leaves the prior invariant; with a wrong ratio it does not.

States are drawn exactly from the prior and moved a few times, so they are independent and a
z-test applies. The likelihood's part is the same for every move, and test_posterior checks it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

from bppr_jax.mcmc.moves import boxes, changes, guided, jumps, selection
from bppr_jax.mcmc.moves.proposal import Context, symmetric
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.mcmc.schedule import BIRTHS, DEFAULT_MOVES, PAPER_MOVES, WITHOUT_GUIDED_MOVES, Entry
from bppr_jax.mcmc.step import StepSettings, propose
from bppr_jax.model.terms.box import Boxes
from tests.sampling import Z_LIMIT, largest_shift, mixed_job, prior_terms, statistics

pytestmark = pytest.mark.usefixtures("x64")

STEPS, STATES = 12, 12_000
# A move is tested together with its reverse.
MOVE_SETS = {
    "paper birth and death": ("paper", jumps.birth, jumps.death),
    "change": ("paper", changes.change),
    "birth and death": ("default", jumps.birth, jumps.death),
    "guided birth and death": ("default", guided.guided_birth, guided.guided_death),
    "replace": ("default", jumps.replace),
    "turn": ("default", changes.turn),
    "slide": ("default", changes.slide),
    "rescale": ("default", changes.rescale),
    "flip": ("default", changes.flip),
    "add and drop": ("default", selection.add, selection.drop),
    "swap": ("default", selection.swap),
    # Beside a box's own moves, one of a ridge takes up the steps that choose no box.
    "birth and death of a box": ("default", boxes.box_birth, boxes.box_death, changes.slide),
    "shift of an edge": ("default", boxes.shift_edge, changes.rescale),
    "add and drop an edge": ("default", boxes.add_edge, boxes.drop_edge, changes.slide),
}
ONLY_ON_BOX = {entry.move for entry in DEFAULT_MOVES if not entry.weight}
ON_BOX = {entry.move for entry in DEFAULT_MOVES if entry.weight_on(Boxes.name)}


def mover(preset, *moves, dispersion=0.0):
    """A function from an error, added to each log ratio, to the largest shift that results."""
    # There are boxes about, which a ridge's moves must leave out of their sums.
    boxes = 0.8 * (preset == "default")
    job = mixed_job(preset, boxes=boxes, dispersion=dispersion, concentration=3)
    task = job.tasks()[0]
    schedule = [
        Entry(move, move not in ONLY_ON_BOX, ((Boxes.name, move in ON_BOX),)) for move in moves
    ]
    if preset == "default" and not ON_BOX & set(moves):
        schedule.append(Entry(lambda context, _: symmetric(context.term), 0, ((Boxes.name, 1),)))
    sampler = task.sampler._replace(schedule=tuple(schedule))
    problem, weights = jax.tree.map(jnp.asarray, (task.problem, task.proposal_weights))
    settings = StepSettings(weights, inverse_temperature=1.0, log_step=-1.5)
    assert preset == "paper" or weights.initial_directions.size.max() > 1

    def tilt(ridge):
        first = jnp.sum(ridge.direction * (ridge.inputs == 0)) + jnp.any(ridge.inputs == 1)
        return ridge.size + ridge.position + ridge.scale + first

    @jax.jit
    def run(ridges, error):
        def one_state(key, ridges):
            def one_step(ridges, randoms):
                _, slot, (new, log_ratio) = propose(sampler, problem, ridges, randoms, settings)
                log_ratio += error * (tilt(new) - tilt(jax.tree.map(lambda a: a[slot], ridges)))
                accept = jnp.log(randoms.acceptance) < log_ratio
                return jax.tree.map(
                    lambda a, b: jnp.where(accept, a.at[slot].set(b), a), ridges, new
                ), None

            randoms, _ = sampler.draw_randoms(key, weights, STEPS, 0)
            return lax.scan(one_step, ridges, randoms)[0]

        return jax.vmap(one_state)(jax.random.split(jax.random.key(0), STATES), ridges)

    start = prior_terms(job, STATES, seed=0)
    return lambda error: largest_shift(statistics(start), statistics(run(start, error)))


def test_every_scheduled_move_is_tested():
    tested = {move for _, *moves in MOVE_SETS.values() for move in moves}
    assert {entry.move for entry in PAPER_MOVES + DEFAULT_MOVES} == tested


@pytest.mark.parametrize("schedule", [PAPER_MOVES, DEFAULT_MOVES])
def test_a_move_and_its_reverse_are_equally_frequent(schedule):
    weights = {entry.move: entry.weight for entry in schedule}
    assert weights[jumps.birth] == weights[jumps.death]
    assert weights.get(guided.guided_birth) == weights.get(guided.guided_death)
    assert weights.get(selection.add) == weights.get(selection.drop)


@pytest.mark.parametrize("moves", MOVE_SETS)
def test_move_keeps_the_prior_only_with_its_own_ratio(moves):
    shift = mover(*MOVE_SETS[moves])
    z, name = shift(0.0)
    assert z < Z_LIMIT, name
    assert shift(0.4)[0] > Z_LIMIT


@pytest.mark.parametrize("right", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_births_keep_the_prior_of_an_unknown_mean_number_of_ridges(monkeypatch, right):
    if not right:
        known_mean = property(lambda context: context.problem.prior.mean_ridges)
        monkeypatch.setattr(Context, "mean_ridges", known_mean)
    z, name = mover("default", jumps.birth, jumps.death, dispersion=1.0)(0.0)
    assert (z < Z_LIMIT) == right, name


@pytest.mark.parametrize("schedule", [DEFAULT_MOVES, WITHOUT_GUIDED_MOVES[DEFAULT_MOVES]])
def test_a_move_of_a_box_and_its_reverse_are_equally_frequent(schedule):
    weights = {entry.move: entry.weight for entry in schedule}
    on_box = {entry.move: entry.weight_on(Boxes.name) for entry in schedule}
    assert sum(on_box.values()) == sum(w for move, w in weights.items() if move not in BIRTHS)
    assert on_box[boxes.box_death] == weights[boxes.box_birth]
    assert on_box[boxes.add_edge] == on_box[boxes.drop_edge]


def test_death_with_the_weights_before_removal_is_caught():
    def wrong_death(context, randoms):
        return jumps.death(context._replace(slot=-1), randoms)  # no slot is left out of the weights

    assert mover("paper", jumps.birth, wrong_death)(0.0)[0] > Z_LIMIT


@pytest.mark.parametrize(("size", "concentration"), [(2, 1000), (3, 1000), (3, 0.5)])
def test_change_is_power_spherical(size, concentration):
    job = mixed_job("paper")
    task = job.tasks()[0]
    ridges = prior_terms(job, 50, seed=0)
    ridge = jax.tree.map(lambda array: array[ridges.size == size][0], ridges)
    weights = task.proposal_weights._replace(concentration=jnp.float64(concentration))
    randoms, _ = task.sampler.draw_randoms(jax.random.key(1), weights, 20_000, 0)

    def cosine(randoms):
        context = Context(task.problem, weights, None, None, None, None, ridge, None)
        return changes.change(context, MoveRandoms(randoms.pool)).term.direction @ ridge.direction

    distribution = stats.beta(concentration + (size - 1) / 2, (size - 1) / 2)
    assert (
        stats.kstest((1 + np.asarray(jax.vmap(cosine)(randoms))) / 2, distribution.cdf).pvalue
        > 1e-3
    )
