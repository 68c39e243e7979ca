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

from bppr_jax.mcmc.moves import changes, guided, jumps, selection
from bppr_jax.mcmc.moves.proposal import Context
from bppr_jax.mcmc.schedule import GUIDED_MOVES, PAPER_MOVES, Entry
from bppr_jax.mcmc.step import propose
from tests.sampling import Z_LIMIT, largest_shift, mixed_job, prior_ridges, statistics

pytestmark = pytest.mark.usefixtures("x64")

STEPS, STATES = 12, 12_000
# A move is tested together with its reverse.
FAMILIES = {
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
}


def mover(preset, *moves):
    """A function from an error, added to each log ratio, to the largest shift that results."""
    job = mixed_job(preset, concentration=3)
    task = job.tasks()[0]
    sampler = task.sampler._replace(schedule=tuple(Entry(move, 1) for move in moves))
    problem = jax.tree.map(jnp.asarray, task.problem)
    assert preset == "paper" or problem.guides.size.max() > 1

    def tilt(ridge):
        first = jnp.sum(ridge.direction * (ridge.inputs == 0)) + jnp.any(ridge.inputs == 1)
        return ridge.size + ridge.position + ridge.scale + first

    @jax.jit
    def run(ridges, error):
        def one_state(key, ridges):
            def one_step(ridges, noise):
                _, slot, (new, log_ratio) = propose(sampler, problem, ridges, noise, -1.5)
                log_ratio += error * (tilt(new) - tilt(jax.tree.map(lambda a: a[slot], ridges)))
                accept = jnp.log(noise.choice[2]) < log_ratio
                return jax.tree.map(
                    lambda a, b: jnp.where(accept, a.at[slot].set(b), a), ridges, new
                ), None

            noise, _ = sampler.noise(key, STEPS, 8, 0, problem.concentration)
            return lax.scan(one_step, ridges, noise)[0]

        return jax.vmap(one_state)(jax.random.split(jax.random.key(0), STATES), ridges)

    start = prior_ridges(job, STATES, seed=0)
    return lambda error: largest_shift(statistics(start), statistics(run(start, error)))


def test_every_scheduled_move_is_tested():
    tested = {move for _, *moves in FAMILIES.values() for move in moves}
    assert {entry.move for entry in PAPER_MOVES + GUIDED_MOVES} == tested


@pytest.mark.parametrize("schedule", [PAPER_MOVES, GUIDED_MOVES])
def test_a_move_and_its_reverse_are_equally_frequent(schedule):
    weights = dict(schedule)
    assert weights[jumps.birth] == weights[jumps.death]
    assert weights.get(guided.guided_birth) == weights.get(guided.guided_death)
    assert weights.get(selection.add) == weights.get(selection.drop)


@pytest.mark.parametrize("family", FAMILIES)
def test_move_keeps_the_prior_only_with_its_own_ratio(family):
    shift = mover(*FAMILIES[family])
    z, name = shift(0.0)
    assert z < Z_LIMIT, name
    assert shift(0.4)[0] > Z_LIMIT


def test_death_with_the_weights_before_removal_is_caught():
    def wrong_death(context):
        return jumps.death(context._replace(slot=-1))  # no slot is left out of the weights

    assert mover("paper", jumps.birth, wrong_death)(0.0)[0] > Z_LIMIT


@pytest.mark.parametrize(("size", "concentration"), [(2, 1000), (3, 1000), (3, 0.5)])
def test_change_is_power_spherical(size, concentration):
    job = mixed_job("paper")
    task = job.tasks()[0]
    ridges = prior_ridges(job, 50, seed=0)
    ridge = jax.tree.map(lambda array: array[ridges.size == size][0], ridges)
    kappa = jnp.float64(concentration)
    noise, _ = task.sampler.noise(jax.random.key(1), 20_000, 8, 0, kappa)

    def cosine(noise):
        context = Context(task.problem, None, None, None, ridge, None, noise, None)
        return changes.change(context).ridge.direction @ ridge.direction

    law = stats.beta(concentration + (size - 1) / 2, (size - 1) / 2)
    assert stats.kstest((1 + np.asarray(jax.vmap(cosine)(noise))) / 2, law.cdf).pvalue > 1e-3
