"""The reading of a compiled function, and the limits on it. `.ci/run` compiles the real ones."""

import jax
import numpy as np
import pytest
from jax import lax

from benchmarks.cuda import Findings, broken_limits
from benchmarks.gpu.cases import Case
from benchmarks.gpu.hlo import CompiledFunction


def compiled(function, *arguments):
    return CompiledFunction(jax.jit(function).lower(*arguments).compile().as_text())


def test_open_loops_and_branches_are_waits():
    def function(values, length):
        values = lax.fori_loop(0, 7, lambda _, each: lax.sort(-each), values)
        values = lax.fori_loop(0, length, lambda _, each: lax.sort(-each), values)
        return lax.cond(values[0] > 0, lax.sort, lambda each: lax.sort(-each), values)

    parsed = compiled(function, np.ones(5000, np.float32), 3)
    assert {loop.trips for loop in parsed.loops()} == {7, None}
    assert sorted(each.opcode for each in parsed.waits()) == ["conditional", "while"]


def test_an_inner_loop_counts_once_for_each_turn():
    def launches(turns):
        def step(_, values):
            return lax.fori_loop(0, turns, lambda _, each: lax.sort(-each), values)

        def function(values):
            with jax.named_scope("steps"):
                return lax.fori_loop(0, 50, step, values)

        return compiled(function, np.ones(5000, np.float32)).launches_a_turn("steps")

    few, more, most = map(launches, (2, 3, 4))
    assert most - more == more - few >= 2


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"gpu_seconds": 31.0}, "3.1 times"),
        ({"launches": 71}, "71 launches"),
        ({"launches": 0}, "0 launches"),
        ({"open_loops": 1}, "unknown length"),
        ({"other_waits": 1}, "branch"),
        ({"xla_bytes": 1001}, "memory"),
    ],
)
def test_each_limit_is_held(change, complaint):
    case, findings = Case("sampler", None, 1000, sweeps=True), Findings(30.0, 10.0, 70, 0, 0, 1000)
    assert broken_limits(case, findings) == []
    (message,) = broken_limits(case, findings._replace(**change))
    assert complaint in message
