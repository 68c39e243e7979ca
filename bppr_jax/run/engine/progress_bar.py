"""The progress of a whole call: a bar in a terminal or a notebook, and a few lines in a log.

A task is what one chain has to do, and its entry of `progress` says how far it has come.
"""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar

import numpy as np

from bppr_jax.run.engine import compiled
from bppr_jax.run.engine.devices import leads_fit
from bppr_jax.run.engine.tasks import Progress, Task


class Display:
    """What a fit tells of its progress. This base class shows nothing."""

    def begin(self, stage: str) -> None:
        """Show that a stage has begun, such as "sampling on the CPU"."""

    def show_preparation(self, num_done: int, num_data_sets: int) -> None:
        """Show how many data sets have their initial values."""

    def show_chains(self, tasks: Sequence[Task], progress: Sequence[Progress]) -> None:
        """Show how far the chains have come."""

    def show_compiling(self, seconds: int) -> None:
        """Show that a sampler is being compiled, which usually takes about so long."""

    def close(self) -> None:
        """End the display."""


class _Bar(Display):
    """One bar, whose description names the present stage."""

    def __init__(self) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets, a notebook gets the text bar.
            from tqdm.auto import tqdm

        self._stage = "preparing"
        self._bar = tqdm(total=1, desc=self._stage, unit_scale=True, smoothing=0.1)

    def begin(self, stage: str) -> None:
        self._stage = stage
        self._bar.set_description(stage)

    def show_preparation(self, num_done: int, num_data_sets: int) -> None:
        self._bar.set_description(f"preparing data set {num_done + 1} of {num_data_sets}", False)
        self._bar.update(0)

    def show_chains(self, tasks: Sequence[Task], progress: Sequence[Progress]) -> None:
        # The total grows when a warm-up or a run is extended.
        done, self._bar.total = _iterations(tasks, progress)
        if done > self._bar.n:
            num_terms = np.mean([np.sum(state.chain.terms.active[0]) for state in progress])
            self._bar.set_description(self._stage, refresh=False)
            self._bar.set_postfix_str(f"{num_terms:.0f} ridges", refresh=False)
            self._bar.update(done - self._bar.n)

    def show_compiling(self, seconds: int) -> None:
        self._bar.set_description(f"compiling, for about {seconds} s")

    def close(self) -> None:
        self._bar.close()


class _Log(Display):
    """A line for each stage, and for each quarter of a long one."""

    def __init__(self) -> None:
        self._start, self._quarters_shown = time.monotonic(), 0
        self._iterations_done = self._iterations_before_stage = 0

    def begin(self, stage: str) -> None:
        self._quarters_shown, self._iterations_before_stage = 0, self._iterations_done
        self._say(stage)

    def show_preparation(self, num_done: int, num_data_sets: int) -> None:
        if num_data_sets > 1:
            self._show_quarter("preparing", num_done / num_data_sets)

    def show_chains(self, tasks: Sequence[Task], progress: Sequence[Progress]) -> None:
        self._iterations_done, planned = _iterations(tasks, progress)
        before = self._iterations_before_stage
        if planned > before:
            self._show_quarter("sampling", (self._iterations_done - before) / (planned - before))

    def show_compiling(self, seconds: int) -> None:
        self._say(f"compiling, for about {seconds} s; the result is kept for later fits")

    def _show_quarter(self, stage: str, share: float) -> None:
        if int(4 * share) > self._quarters_shown:
            self._quarters_shown = int(4 * share)
            self._say(f"{stage}: {share:.0%} after {time.monotonic() - self._start:.0f} s")

    def _say(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)


_OPEN_DISPLAY: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def show_progress(enabled: bool) -> Iterator[Display]:
    """Yield a display. Inside another such block, it is that block's."""
    if not enabled or not leads_fit():
        yield Display()
    elif outer := _OPEN_DISPLAY.get():
        yield outer
    else:
        with closing(_Bar() if _is_interactive() else _Log()) as display:
            token = _OPEN_DISPLAY.set(display)
            compiled.LISTENERS.append(display.show_compiling)
            try:
                yield display
            finally:
                compiled.LISTENERS.remove(display.show_compiling)
                _OPEN_DISPLAY.reset(token)


def _iterations(tasks: Sequence[Task], progress: Sequence[Progress]) -> tuple[int, int]:
    """Return the iterations of all the chains that are done, and those that are planned."""
    pairs = list(zip(tasks, progress, strict=True))
    plans = (state.plan(task.plan) for task, state in pairs)
    planned = sum(int(plan.iterations(plan.num_sweeps)) for plan in plans)
    return sum(state.iterations(task.plan) for task, state in pairs), planned


def _is_interactive() -> bool:
    """Return whether the output goes to a notebook or a terminal, and not to a log."""
    in_notebook = "ipykernel" in sys.modules or "marimo" in sys.modules
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
