"""The second forms of functions give the results of the plain ones, and stay few."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import bppr_jax
from bppr_jax.model.numerics import second_forms, small_matrices, tracing
from bppr_jax.model.numerics.second_forms import entry, short_sum

RNG = np.random.default_rng(0)
MAX_SECOND_FORMS = 15


def normal(*shape):
    """Return normal numbers for two chains of three replicas."""
    return RNG.normal(size=(2, 3, *shape))


def positive_definite(size):
    factor = normal(size, 2 * size)
    return factor @ factor.swapaxes(-1, -2)


VECTORIZED_CASES = {
    "short sum": (short_sum, normal(4, 8)),
    "long sum": (short_sum, normal(50)),
    "entry": (entry, normal(5, 2), RNG.integers(5, size=(2, 3), dtype=np.int32)),
    "combine rows": (second_forms.combine_rows, normal(5, 4), normal(4, 30)),
    "small Cholesky": (second_forms.inverse_cholesky, positive_definite(3)),
    "large Cholesky": (second_forms.inverse_cholesky, positive_definite(7)),
    "orthonormalise": (second_forms.orthonormalise, normal(4, 30)),
    "moments": (second_forms.moments, normal(3, 30), normal(30), normal(30)),
}


@pytest.mark.parametrize("name", VECTORIZED_CASES)
def test_a_vectorized_form_equals_the_plain_one(x64, name):
    function, *arguments = VECTORIZED_CASES[name]

    def vectorized(*arguments):
        with tracing.vectorized_forms():
            return function(*arguments)

    def both(*arguments):
        return [jax.vmap(jax.vmap(form))(*arguments) for form in (vectorized, function)]

    for second, plain in zip(*map(jax.tree.leaves, jax.jit(both)(*arguments)), strict=True):
        np.testing.assert_allclose(second, plain, rtol=1e-11, atol=1e-12)


def test_the_sum_by_which_a_gpu_combines_rows_is_the_product(x64):
    weights, rows = normal(5, 4)[0, 0], normal(4, 30)[0, 0]
    np.testing.assert_allclose(second_forms._combine_as_one_sum(weights, rows), weights @ rows)


@pytest.mark.skipif(not tracing.ONE_FUNCTION_AVAILABLE, reason="this JAX cannot")
def test_the_forms_for_one_function_equal_the_plain_ones(x64):
    def all_three(values, a, b):
        return (
            second_forms.order_statistics(values)(np.arange(0, 300, 7, dtype=np.int32)),
            second_forms.top_indices(-values[:24], 8),
            second_forms.product(a, b),
        )

    as_one = jax.jit(lambda *arguments: tracing.as_one_function(all_three, *arguments))
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = np.r_[rng.normal(size=300).round(seed), np.full(20, np.inf)]
        arguments = values, rng.normal(size=(4, 320)), rng.normal(size=(320, 48))
        for second, plain in zip(as_one(*arguments), jax.jit(all_three)(*arguments), strict=True):
            np.testing.assert_allclose(second, plain, atol=1e-12)


def test_a_block_is_written_and_read_at_its_index_and_nowhere_if_that_is_out_of_range(x64):
    array, block = normal(10, 3)[0, 0], normal(2, 3)[0, 0]
    written = small_matrices.put_block(array, block, 1)
    np.testing.assert_array_equal(written, np.vstack([array[:2], block, array[4:]]))
    np.testing.assert_array_equal(small_matrices.get_block(written, 2, 1), block)
    np.testing.assert_array_equal(small_matrices.put_block(array, block, 5), array)


@pytest.mark.parametrize("size", [9, 100])
def test_short_and_long_vectors_are_counted_and_chosen_from_alike(x64, size):
    integers = RNG.integers(-1, size, size=300, dtype=np.int32)
    counts = np.bincount(integers[integers >= 0], minlength=size)
    np.testing.assert_array_equal(small_matrices.count_occurrences(integers, size), counts)
    weights, uniforms = RNG.normal(size=size).clip(0), np.r_[0.0, RNG.random(50)]
    chosen = jax.vmap(small_matrices.weighted_choice, (None, 0))(weights, uniforms)
    expected = np.searchsorted(np.cumsum(weights), uniforms * weights.sum(), side="right")
    np.testing.assert_array_equal(chosen, expected)


def test_a_log_product_does_not_overflow(x64):
    values = 1e40 * np.exp(normal(12)[0, 0])
    assert small_matrices.log_product(values) == pytest.approx(np.log(values).sum())


def test_the_second_forms_are_few_and_in_one_module():
    counts = {
        path.name: len(re.findall(r"@when_(?:vectorized|one_function)", path.read_text("utf-8")))
        for path in Path(bppr_jax.__file__).parent.rglob("*.py")
    }
    assert [name for name, count in counts.items() if count] == ["second_forms.py"]
    assert counts["second_forms.py"] <= MAX_SECOND_FORMS
