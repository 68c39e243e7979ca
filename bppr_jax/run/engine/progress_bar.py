"""The progress of all the chains: a bar in a terminal or a notebook, and a few lines in a log.

A task is what one chain has to do, and its entry of `progress` says how far it has come.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bppr_jax.run.engine.devices import leads_fit
from bppr_jax.run.engine.tasks import Progress, Task


@contextmanager
def show_progress(
    tasks: Sequence[Task], progress: Sequence[Progress], enabled: bool
) -> Iterator[Callable[[], None]]:
    """Yield a function that brings the display up to date with `progress`."""
    if not enabled or not leads_fit():
        yield lambda: None
        return

    def iterations_done() -> int:
        return sum(state.iterations(task.plan) for task, state in zip(tasks, progress, strict=True))

    def iterations_planned() -> int:
        plans = (state.plan(task.plan) for task, state in zip(tasks, progress, strict=True))
        return sum(int(plan.iterations(plan.num_sweeps)) for plan in plans)

    if not _is_interactive():
        yield _log_lines(lambda: iterations_done() / iterations_planned())
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, a notebook gets the text bar.
        from tqdm.auto import tqdm

    with tqdm(
        total=iterations_planned(),
        initial=iterations_done(),
        desc="compiling",
        unit_scale=True,
        smoothing=0.1,
    ) as bar:

        def update() -> None:
            new_iterations = iterations_done() - bar.n
            if new_iterations > 0:
                num_terms = np.mean([np.sum(state.chain.terms.active[0]) for state in progress])
                bar.total = iterations_planned()  # which grows when a warm-up is extended
                bar.set_description("sampling", refresh=False)
                bar.set_postfix_str(f"{num_terms:.0f} ridges", refresh=False)
                bar.update(new_iterations)

        yield update


def _is_interactive() -> bool:
    """Return whether the output goes to a notebook or a terminal, and not to a log."""
    in_notebook = "ipykernel" in sys.modules or "marimo" in sys.modules
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def _log_lines(share_done: Callable[[], float]) -> Callable[[], None]:
    """Print a first line, and return a function that prints one for each quarter of the work."""
    start, quarters_printed = time.monotonic(), int(4 * share_done())
    print("compiling and sampling", file=sys.stderr, flush=True)

    def update() -> None:
        nonlocal quarters_printed
        share = share_done()
        if int(4 * share) > quarters_printed:
            quarters_printed, seconds = int(4 * share), time.monotonic() - start
            print(f"sampling: {share:.0%} after {seconds:.0f} s", file=sys.stderr, flush=True)

    return update
