"""`Fit`: the object that users hold. Its methods check their arguments and hand on the work.

A fit's *job* holds its resolved options and its encoded training data. A *run* is one evaluation of
the simulator, and so one row of data. The *space* holds the distributions that the user declared
for the inputs. A *component* is one of the responses that are fitted separately: y itself, or a
principal component of several outputs.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.space import Space
from bppr_jax.model.prior import Prior
from bppr_jax.posterior import condensing, summary
from bppr_jax.posterior.calibration.observations import Observations
from bppr_jax.posterior.convergence.advice import warn_if_doubtful
from bppr_jax.posterior.design import suggesting
from bppr_jax.posterior.design.requests import read_goal
from bppr_jax.posterior.draws import Posterior
from bppr_jax.result.analyses import Analyses
from bppr_jax.result.calibration import Calibration
from bppr_jax.result.predictions import Predictions
from bppr_jax.result.reliability import Reliability
from bppr_jax.result.validation import Validation
from bppr_jax.run.fitting.failures import failure_model
from bppr_jax.run.fitting.runner import complete_runs
from bppr_jax.run.fitting.updating import plan_update
from bppr_jax.storage import FinishedFit, save_fit


class Fit(Predictions, Validation, Analyses, Reliability, Calibration):
    """A fitted model, as `fit`, `fit_batch` and `load` return it."""

    def __repr__(self) -> str:
        return summary.as_text(self._posterior)

    def _repr_html_(self) -> str:
        return summary.as_html(self._posterior)

    @property
    def preset(self) -> str:
        """The name of the preset."""
        return self._job.options.preset

    @property
    def prior(self) -> Prior:
        """The prior, with every default filled in."""
        return self._job.options.prior

    @property
    def space(self) -> dict[str, Any] | Space | None:
        """The inputs as the fit's `space` described them, by name; None if it had none.

        It is a `Space` if it has correlations, and otherwise a dict.
        """
        joint = self._job.inputs.space
        if joint.correlations:
            return Space(joint.given(), joint.correlation)
        return joint.given() or None

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs' names; those of an array's columns are x1, x2, ..."""
        return self._job.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' names, in the order of a prediction's last axis, or last axes flattened."""
        return self._job.response.names

    @property
    def classes(self) -> tuple[Any, ...]:
        """Under "bernoulli" the two labels, sorted; f is the probability of the second."""
        return self._job.response.classes

    @property
    def num_chains(self) -> int:
        """The number of chains."""
        return self._job.options.num_chains

    @property
    def num_draws(self) -> int:
        """The draws kept from each chain."""
        return self._job.options.num_samples // self._job.options.thinning

    @property
    def num_components(self) -> int:
        """The number of components of the response that were fitted; 1 for one output."""
        return len(self._job.response.loadings)

    def resume(self, num_samples: int, *, progress_bar: bool = True) -> "Fit":
        """Return a new fit with these draws and those of `num_samples` more iterations a chain.

        It equals a fit that had run for that long from the start, with the same thinning.
        """
        options = self._job.options
        total = options.num_samples + whole_number("num_samples", num_samples, 1)
        if total // options.thinning == self.num_draws:
            raise ValueError(
                f"num_samples={num_samples} would add no draw: it counts iterations, and this fit "
                f"keeps one in {options.thinning}."
            )
        job = replace(self._job, options=replace(options, num_samples=total, max_samples=total))
        # Chains advance in chunks of iterations. A chunk that was left unfinished is run again.
        chains = [chain._replace(tail=None) for chain in self._chains]
        (run,) = complete_runs([job], [chains], origin=self, progress_bar=progress_bar)
        return Fit._of_run(run)

    def update(
        self,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        noise_sd: Any = None,
        progress_bar: bool = True,
    ) -> "Fit":
        """Return a new fit of the old rows and these, whose chains start where this one's ended.

        It has the options that this fit was given. If at most a quarter of all the rows are new, it
        warms up briefly and, unless the run's length was given, takes fewer samples.

        Args:
            weights, noise_sd: Those of the new rows. They can be left out if the old rows all had
                the same.
        """
        job, chains = plan_update(self._job, self._chains, X, y, weights, noise_sd)
        (run,) = complete_runs([job], [chains], origin=self, progress_bar=progress_bar)
        warn_if_doubtful([run.posterior], stacklevel=2)
        return Fit._of_run(run)

    def suggest(
        self,
        count: int = 1,
        *,
        goal: str = "explore",
        bounds: Any = None,
        distributions: Any = None,
        at: Mapping[Any, Any] | None = None,
        candidates: Any = None,
        pending: Any = None,
        output: str | int | None = None,
        level: float | None = None,
        subject_to: Mapping[Any, tuple[float | None, float | None]] | None = None,
        observations: Observations | None = None,
        seed: int | None = None,
    ) -> Any:
        """Return inputs for the next runs, the best first: a frame if X had names, or an array.

        They keep away from where runs have failed. A frame's `attrs["assumed"]` gives the domain.

        Args:
            goal: "explore" most reduces the variance of f over the domain. "minimize" and
                "maximize" have the greatest expected improvement on the best f so far. "contour"
                best shows where f crosses `level`, where that matters most for the probability of
                passing it. "match" explores what `observations` do not rule out, as the next wave
                of history matching.
            bounds, distributions, at: The domain, as for `propagate`; by default the fit's space,
                or else the training ranges.
            candidates: Rows to choose from, which are then the domain too.
            pending: Runs that are under way. They count as made, with results yet unknown.
            output: One output, by name or by position. To optimise, or for a contour, one of
                several must be named.
            subject_to: To optimise under constraints, a mapping from outputs to (lower, upper),
                with None for an open side. An improvement counts only if they all hold.
            seed: For the points that are tried; by default it follows from the fit.
        """
        rng = self._rng(seed, len(self._job.Y))
        checked_goal = read_goal(self._emulation, goal, output, level, observations, subject_to)
        return suggesting.suggest(
            self._posterior,
            count,
            checked_goal,
            suggesting.DomainArguments(bounds, distributions, at),
            candidates,
            pending,
            lambda: self._failures,
            rng,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one NetCDF file, which `load` opens."""
        save_fit(path, self._stored())

    def _stored(self) -> FinishedFit:
        """Return what a file keeps of the fit."""
        return FinishedFit(self._job, self._chains, condensing.draw_weights(self._posterior))

    @cached_property
    def _failures(self) -> Posterior | None:
        """A classifier of the inputs at which runs fail, or None if there is none to fit."""
        return failure_model(self._job)
