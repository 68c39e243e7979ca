"""A progress bar over all lanes, for a terminal (on standard error) or a notebook."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bppr_jax.engine.devices import leads_fit
from bppr_jax.engine.lane import Progress, Task


@contextmanager
def show_progress(
    tasks: Sequence[Task], progress: Sequence[Progress], enabled: bool
) -> Iterator[Callable[[], None]]:
    """Yield a function that brings the bar up to date with `progress`."""
    if not enabled or not leads_fit():
        yield lambda: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar
        from tqdm.auto import tqdm

    def done() -> int:
        return sum(state.iterations(task.plan) for task, state in zip(tasks, progress, strict=True))

    def total() -> int:
        plans = (state.plan(task.plan) for task, state in zip(tasks, progress, strict=True))
        return sum(int(plan.iterations(plan.num_sweeps)) for plan in plans)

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
