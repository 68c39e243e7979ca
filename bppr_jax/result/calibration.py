"""The methods of a `Fit` that set it against observations.

The *runs* are the simulator's evaluations on which the fit was trained. The *space* holds the
distributions that the user declared for the inputs. An *experiment* is one setting of the known
inputs at which outputs were measured.
"""

from functools import cached_property
from typing import Any

import numpy as np

from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import calibrating, matching
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.observations import Observations, read, read_unknown
from bppr_jax.result.core import Core


class Calibration(Core):
    """The methods of `Fit` that compare it with observations."""

    def calibrate(
        self,
        observations: Observations,
        *,
        bounds: Any = None,
        distributions: Any = None,
        seed: int | None = None,
        progress_bar: bool = True,
    ) -> Any:
        """Sample the unknown inputs' posterior, for ArviZ, allowing for the emulator's error.

        `posterior` and `prior` have a variable for each unknown input, by its name. A category of
        text has the index of its level in sorted order. `posterior_predictive` has `y`, new
        observations, and `predictions` has `f`, the simulator's outputs. It warns if no input
        explains the observations, or if the posterior leans on a bound.

        Args:
            bounds, distributions: The prior, as for `sobol`; by default the fit's space, or else
                uniform over the training ranges and levels. An input whose runs were spread evenly
                on a log scale is log-uniform.
            seed: By default the fit's own.
        """
        measurements = read(self._posterior, observations)
        domain = Domain.as_prior(self._posterior, bounds, distributions)
        return calibrating.calibrate(
            self._emulation, measurements, domain, self._rng(seed), progress_bar
        )

    def implausibility(self, X: Any, observations: Observations) -> np.ndarray:
        """Return each row's distance from the observations, in sds. Above 3 rules it out.

        Several values are judged together, with their errors' correlation. X needs only the
        unknown inputs.
        """
        measurements = read(self._posterior, observations)
        codes = read_unknown(self._posterior, measurements, X)
        measurements.check_reach(
            self._reach, codes, "X, in the experiments," if measurements.known.any() else "X"
        )
        return matching.implausibility(self._emulation, measurements, codes)

    @cached_property
    def _emulation(self) -> Emulation:
        """The surrogate and its errors, which are kept between calls."""
        return Emulation(self._posterior)
