"""Running an emulator over many rows: in blocks, on every core, with a progress bar if long.

An emulator's *members* are the weighted draws by which it predicts. *Codes* are rows of inputs,
with categories as level indices, and the *design* is their matrix of standardised numbers and
dummies.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from bppr_jax.posterior.emulator import Emulator
from bppr_jax.posterior.function.evaluation import choose_evaluator, evaluate_in_numpy
from bppr_jax.posterior.function.expansions import Evaluate
from bppr_jax.posterior.function.fitted import require_finite
from bppr_jax.run.host.cores import in_threads, one_blas_thread

# The most rows in a block, and the most values of its members' outputs.
MAX_ROWS, MAX_VALUES = 4096, 2**20
# A compiled function would pad a block of fewer rows than this.
MIN_COMPILED_ROWS = 64
# A call of at least this many blocks shows a progress bar, once it has taken this many seconds.
BLOCKS_FOR_A_BAR, SECONDS_FOR_A_BAR = 8, 3.0

# From the positions of some rows, their design and an evaluator, to their results.
Compute = Callable[[slice, np.ndarray, Evaluate], object]


def fill_in_blocks(
    result: np.ndarray,
    emulator: Emulator,
    codes: np.ndarray,
    compute: Compute,
    of_members: bool = True,
) -> np.ndarray:
    """Fill `result`, whose last axes are (m, outputs), with what `compute` gives for each block.

    Each component of y has a mixture of normals, with a member for each weighted draw. `of_members`
    says whether `compute` evaluates every member, or only each mixture's mean.
    """
    design_of = emulator.mixtures[0].function.inputs.design
    size = emulator.prepare(of_members)  # the basis functions that one row needs
    num_members = len(emulator.pairing.weights) if of_members else 1
    fitting = max(MAX_VALUES // (num_members * len(emulator.center)), 1)
    # A power of two fills whole blocks of the compiled evaluator.
    height = min(1 << (fitting.bit_length() - 1), MAX_ROWS)
    tall = height >= MIN_COMPILED_ROWS
    evaluate = choose_evaluator(len(codes), size) if tall else evaluate_in_numpy
    present = ~np.isnan(emulator.center)

    def fill(start: int) -> None:
        rows = slice(start, start + height)
        with np.errstate(over="ignore", invalid="ignore"):
            result[..., rows, :] = compute(rows, design_of(codes[rows]), evaluate)
        block = result[..., rows, :]
        if not np.isfinite(block).all():
            require_finite(block.reshape(-1, *block.shape[-2:])[..., present], start)

    starts = range(0, len(codes), height)
    if len(starts) == 1:
        fill(0)
    elif starts:
        with one_blas_thread(), _progress(len(codes), len(starts)) as advance:

            def fill_and_report(start: int) -> None:
                fill(start)
                advance(min(height, len(codes) - start))

            in_threads(fill_and_report, starts)
    return result


@contextmanager
def _progress(num_rows: int, num_blocks: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished rows, on a bar in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if num_blocks < BLOCKS_FOR_A_BAR or not watched:
        yield lambda count: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar
        from tqdm.auto import tqdm

    lock = threading.Lock()
    options = {"unit": "row", "unit_scale": True, "leave": False, "delay": SECONDS_FOR_A_BAR}
    with tqdm(total=num_rows, desc="predicting", **options) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
