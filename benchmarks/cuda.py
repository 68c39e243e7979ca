"""Compile a fit's functions for an A100 or an H100, with no GPU, and check what they ask of it.

python -m benchmarks.cuda [--short] [--card H100] [--only TEXT]

It needs the extra `cuda-compiler`. It fails if a function breaks a limit. Nothing runs, so it says
nothing about speed.
"""

import argparse
import os
import sys
import threading
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from benchmarks.gpu.cards import CARDS, absent_devices
from benchmarks.gpu.cases import ALL, SHORT, Case
from benchmarks.gpu.hlo import CompiledFunction
from benchmarks.harness.measure import header, row
from benchmarks.harness.workers import describe_environment
from bppr_jax.mcmc.vectorized_steps import STEPS_SCOPE
from bppr_jax.run.engine.devices import CHAIN_AXIS
from bppr_jax.run.host.programs import LIMIT_VARIABLE

MAX_COMPILE_RATIO = 3.0
# Each matrix product takes the GPU's compiler a second, so a CPU time counts as this at least.
LEAST_SECONDS = 2.0
# With four basis functions a ridge. Orthonormalising takes more for each further one.
MAX_LAUNCHES, EACH_FURTHER, FOR_BOXES = 70, 5, 5
MAX_DEVICES = 4
# A compilation that has stalled cannot be interrupted, so the process ends after this long.
GIVE_UP_SECONDS = 600


class Findings(NamedTuple):
    gpu_seconds: float
    cpu_seconds: float
    launches: int  # of a step; zero if the function has none
    open_loops: int
    other_waits: int  # branches and transfers
    xla_bytes: int  # on each device: the greater of the two platforms'


def broken_limits(case: Case, findings: Findings) -> list[str]:
    ratio = findings.gpu_seconds / max(findings.cpu_seconds, LEAST_SECONDS)
    launches = MAX_LAUNCHES + EACH_FURTHER * (case.num_basis - 4) + FOR_BOXES * case.boxes
    limits = {
        f"compiles in {ratio:.1f} times the CPU's time": ratio > MAX_COMPILE_RATIO,
        f"has {findings.launches} launches a step": case.sweeps
        and not 0 < findings.launches <= launches,
        "has a loop of unknown length": case.sweeps and findings.open_loops > case.bounces,
        "has a branch or a transfer to the host": findings.other_waits > 0,
        "needs more memory than the estimate": findings.xla_bytes > (case.estimate or np.inf),
    }
    return [f"{case.name} {text}." for text, broken in limits.items() if broken]


def examine(case: Case, card: str) -> Findings:
    on_cpu, cpu_seconds = _compile(case, jax.devices("cpu")[: case.devices])
    on_gpu, gpu_seconds = _compile(case, absent_devices(card, case.devices))
    function = CompiledFunction(on_gpu.as_text())
    launches = function.launches_a_turn(STEPS_SCOPE)
    waits = [each.opcode for each in function.waits()]
    open_loops = waits.count("while")
    held = max(_held_bytes(on_cpu), _held_bytes(on_gpu))
    return Findings(gpu_seconds, cpu_seconds, launches, open_loops, len(waits) - open_loops, held)


def _compile(case: Case, devices: list[jax.Device]) -> tuple[Compiled, float]:
    """With its processor time, from tracing to the assembler, which other work does not inflate."""

    def give_up() -> None:
        print(f"{case.name} had not compiled after {GIVE_UP_SECONDS} s.", file=sys.stderr)
        os._exit(1)

    jax.clear_caches()
    watch = threading.Timer(GIVE_UP_SECONDS, give_up)
    watch.start()
    try:
        start = sum(os.times()[:4])
        compiled = case.compile(Mesh(np.array(devices), (CHAIN_AXIS,)))
        return compiled, sum(os.times()[:4]) - start
    finally:
        watch.cancel()


def _held_bytes(compiled: Compiled) -> int:
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a few functions, as in CI")
    parser.add_argument("--only", default="", help="the functions whose names contain this")
    parser.add_argument("--card", choices=CARDS, default="A100")
    arguments = parser.parse_args()
    if not find_spec("jax_cuda13_plugin"):
        parser.error('the CUDA compiler is missing: pip install ".[cuda-compiler]"')
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", MAX_DEVICES)
    jax.config.update("jax_enable_x64", True)
    # A function that is loaded takes no time to compile, and the limit on that time is a ratio.
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ[LIMIT_VARIABLE] = "0"
    cases = [make() for make in (SHORT if arguments.short else ALL)]
    if not (cases := [case for case in cases if arguments.only in case.name]):
        parser.error(f"no function's name contains {arguments.only!r}")

    print(describe_environment(), end="\n\n")
    times = f"{arguments.card}, s", "CPU, s"
    header("function", *times, "launches a step", "open loops", "XLA, MB", "ours, MB")
    failures = []
    for case in cases:
        findings = examine(case, arguments.card)
        seconds = (f"{taken:.1f}" for taken in (findings.gpu_seconds, findings.cpu_seconds))
        sizes = (
            f"{size / 1e6:,.1f}" if size else "" for size in (findings.xla_bytes, case.estimate)
        )
        row(case.name, *seconds, findings.launches or "", findings.open_loops, *sizes)
        failures += broken_limits(case, findings)
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
