"""Progress over all lanes: a bar in a terminal or a notebook, and a few lines in a log."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bppr_jax.run.engine.devices import leads_fit
from bppr_jax.run.engine.lane import Progress, Task


@contextmanager
def show_progress(
    tasks: Sequence[Task], progress: Sequence[Progress], enabled: bool
) -> Iterator[Callable[[], None]]:
    """Yield a function that brings the bar up to date with `progress`."""
    if not enabled or not leads_fit():
        yield lambda: None
        return

    def done() -> int:
        return sum(state.iterations(task.plan) for task, state in zip(tasks, progress, strict=True))

    def total() -> int:
        plans = (state.plan(task.plan) for task, state in zip(tasks, progress, strict=True))
        return sum(int(plan.iterations(plan.num_sweeps)) for plan in plans)

    if not _is_watched():
        yield _log_lines(lambda: done() / total())
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar
        from tqdm.auto import tqdm

    with tqdm(
        total=total(), initial=done(), desc="compiling", unit_scale=True, smoothing=0.1
    ) as bar:

        def update() -> None:
            if (now := done()) > bar.n:
                ridges = np.mean([np.sum(state.chain.ridges.active[0]) for state in progress])
                bar.total = total()
                bar.set_description("sampling", refresh=False)
                bar.set_postfix_str(f"{ridges:.0f} ridges", refresh=False)
                bar.update(now - bar.n)

        yield update


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules or "marimo" in sys.modules
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def _log_lines(share: Callable[[], float]) -> Callable[[], None]:
    """A line at the start, and one for each quarter of the work."""
    start, quarters = time.monotonic(), int(4 * share())
    print("compiling and sampling", file=sys.stderr, flush=True)

    def update() -> None:
        nonlocal quarters
        if int(4 * (now := share())) > quarters:
            quarters, seconds = int(4 * now), time.monotonic() - start
            print(f"sampling: {now:.0%} after {seconds:.0f} s", file=sys.stderr, flush=True)

    return update
