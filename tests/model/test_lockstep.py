"""The second forms, which a GPU runs, give the results of the plain ones."""

import jax
import numpy as np
import pytest

from bppr_jax.mcmc.moves.proposal import pick, unit
from bppr_jax.model.gp.neighbours import Sparse
from bppr_jax.model.numerics import reductions, smallmath
from bppr_jax.model.numerics.lockstep import entry, greatest, lockstep, total
from bppr_jax.model.numerics.ranks import order_statistics

RNG = np.random.default_rng(0)


def normal(*shape):
    """For two lanes of three replicas."""
    return RNG.normal(size=(2, 3, *shape))


def positive_definite(size):
    root = normal(size, 2 * size)
    return root @ root.swapaxes(-1, -2)


SLOT = RNG.integers(5, size=(2, 3), dtype=np.int32)
PADDED = np.where(np.arange(30) < 25, normal(30), np.inf)
CASES = {
    "short sum": (total, normal(4, 8)),
    "long sum": (total, normal(50)),
    "greatest": (greatest, normal(5)),
    "entry": (entry, normal(5, 2), SLOT),
    "unit": (unit, normal(8)),
    "short pick": (pick, normal(9).clip(0), RNG.random((2, 3))),
    "long pick": (pick, normal(32) > 0, RNG.random((2, 3))),
    "first pick": (pick, normal(12) > 0, np.zeros((2, 3))),
    "inner": (smallmath.inner, normal(4, 30), normal(5, 30)),
    "combine": (smallmath.combine, normal(5, 4), normal(4, 30)),
    "log product": (smallmath.log_product, 1e40 * np.exp(normal(12))),
    "put block": (smallmath.put_block, normal(10, 3), normal(2, 3), SLOT),
    "get block": (lambda array, slot: smallmath.get_block(array, 2, slot), normal(10, 3), SLOT),
    "small whiten": (smallmath.whiten, positive_definite(3)),
    "large whiten": (smallmath.whiten, positive_definite(7)),
    "orthonormalise": (smallmath.orthonormalise, normal(4, 30)),
    "moments": (reductions.moments, normal(3, 30), normal(30), normal(30)),
    "neighbours": (
        lambda places, weights, columns: Sparse(places, weights)(columns),
        *(RNG.integers(30, size=(2, 3, 30, 5), dtype=np.int32), normal(30, 5), normal(4, 30)),
    ),
    "extremes": (reductions.extremes, PADDED),
    "ranks": (lambda values, rank: order_statistics(values)(rank), PADDED, SLOT),
}


@pytest.mark.parametrize("name", CASES)
def test_a_second_form_equals_the_plain_one(x64, name):
    function, *arguments = CASES[name]

    def second(*arguments):
        with lockstep():
            return function(*arguments)

    def both(*arguments):
        return [jax.vmap(jax.vmap(form))(*arguments) for form in (second, function)]

    for ours, theirs in zip(*map(jax.tree.leaves, jax.jit(both)(*arguments)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


def test_the_sum_that_a_gpu_takes_for_combine_is_the_product(x64):
    weights, rows = normal(5, 4)[0, 0], normal(4, 30)[0, 0]
    np.testing.assert_allclose(smallmath._combine_by_sum(weights, rows), weights @ rows)
