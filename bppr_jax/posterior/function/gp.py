"""One component's draws of the Gaussian process, given its draws of the kernel and the ridges.

A *component* is one of the responses that are fitted separately: y itself, or a principal component
of several outputs. The GP is fitted to what the ridges leave of its *working response*, its
standardised value on the scale where the noise is additive. Here a *run* is a sequence of
consecutive draws that share something, such as a kernel. The *design* is the matrix of standardised
inputs and dummies.
"""

import functools
import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.padding import round_up
from bppr_jax.posterior.function.covariance import TrainingCovariance
from bppr_jax.posterior.function.expansions import ConditionalGP, Expansion
from bppr_jax.posterior.function.gp_bases import KernelBasis
from bppr_jax.posterior.function.local import Partition, partition
from bppr_jax.posterior.function.terms import sum_terms, take_draws


@dataclass(frozen=True, eq=False)
class GPDraws:
    """All that the GP is conditioned on. The draws run through one chain after another.

    The rows are in the sampler's order, and padded as the sampler pads them.
    """

    process: GaussianProcess
    padded_design: np.ndarray  # (padded rows, padded columns)
    num_rows: int
    width: int  # the number of design columns without the padding
    row_positions: np.ndarray  # where each of the user's training rows lies among these
    ridges: Draw
    kernels: Kernel  # by draw; a draw without a GP has variances of zero
    sqrt_weights: np.ndarray  # (draws, padded rows)
    targets: np.ndarray  # (draws, padded rows): the working response, which may be latent
    num_chains: int
    # The seed and the component fix the random numbers of the sample paths.
    seed: int
    component: int
    # The sample paths that have been drawn so far, by the first draw of their kernel.
    paths: dict[int, tuple[Expansion, ...]] = field(default_factory=dict, init=False)

    @functools.cached_property
    def x(self) -> np.ndarray:
        """The design of the training rows, without padding."""
        return np.ascontiguousarray(self.padded_design[: self.num_rows, : self.width])

    @functools.cached_property
    def present(self) -> np.ndarray:
        """Whether each draw has a GP."""
        return np.asarray(self.kernels.variances).any(axis=1)

    @property
    def is_exact(self) -> bool:
        """Whether there are few enough rows to condition on all of them at once."""
        return self.num_rows <= self.process.exact_prediction_rows

    @functools.cached_property
    def local_gps(self) -> Partition:
        """The overlapping local GPs among which the rows are divided, if too many for one."""
        inverse_length_scales = self.kernels.relevances[self.present].mean(axis=0)
        return partition(
            self.x, inverse_length_scales[: self.width], self.process.exact_prediction_rows
        )

    @functools.cached_property
    def kernel_runs(self) -> list[slice]:
        """The runs of draws that share a chain and a kernel."""
        chains = np.arange(len(self.present)) // (len(self.present) // self.num_chains)
        fields = (np.reshape(array, (len(chains), -1)) for array in self.kernels)
        return equal_runs(np.column_stack([chains, *fields]))

    @functools.cached_property
    def kernel_run_of(self) -> np.ndarray:
        """The position of each draw's run among `kernel_runs`."""
        lengths = [run.stop - run.start for run in self.kernel_runs]
        return np.repeat(np.arange(len(lengths)), lengths)

    @functools.cached_property
    def covariance_of(self) -> np.ndarray:
        """A number for each draw, which those with the same training covariance share."""
        edges = np.union1d(run_edges(self.kernel_run_of[:, None]), run_edges(self.sqrt_weights))
        lengths = np.diff(edges)
        return np.repeat(np.arange(len(lengths)), lengths)

    def weight_runs(self, run: slice) -> list[slice]:
        """Split a kernel's run where the rows' weights change."""
        return equal_runs(self.sqrt_weights[run], first=run.start)

    def kernel(self, draw: int) -> Kernel:
        return Kernel(*(array[draw] for array in self.kernels))

    def residuals(self, draws: np.ndarray | slice) -> np.ndarray:
        """Return what these draws' ridges leave of the training rows, (draws, n)."""
        fitted = sum_terms(take_draws(self.ridges, draws), self.x)
        return self.targets[draws, : self.num_rows] - fitted

    def covariance(self, draw: int, rows: Any = None) -> TrainingCovariance:
        """Return a draw's covariance of these training rows, or of all of them."""
        rows = slice(self.num_rows) if rows is None else rows
        return TrainingCovariance.of(self.kernel(draw), self.x[rows], self.sqrt_weights[draw, rows])

    def resample(self, draws: np.ndarray) -> "GPDraws":
        """Return these draws as one chain, in which a draw that is repeated gets new paths."""

        def take(array: np.ndarray) -> np.ndarray:
            return array[draws]

        return replace(
            self,
            ridges=take_draws(self.ridges, draws),
            kernels=Kernel(*map(take, self.kernels)),
            sqrt_weights=take(self.sqrt_weights),
            targets=take(self.targets),
            num_chains=1,
        )

    def conditional(self, draws: np.ndarray, with_variance: bool) -> Any:
        """Return the GP's exact distribution at each x, for draws of which some have a GP.

        It is a `ConditionalGP` or, without the variance, the `Expansion` of the means.
        """
        covariance_of = np.where(self.present[draws], self.covariance_of[draws], -1)
        groups = [np.flatnonzero(covariance_of == k) for k in np.unique(covariance_of) if k >= 0]
        # Padding lets fits of about the same size share a compiled function.
        size = round_up(self.num_rows, 32)
        residuals, centres = self.residuals(draws), pad_axis(self.x, 0, size)
        coefficients = np.zeros((len(draws), len(groups), size))
        variance_scales = np.zeros((len(draws), len(groups)))
        inverse_cholesky = np.zeros((len(groups) if with_variance else 0, size, size))
        bases = []
        for position, group in enumerate(groups):
            first, rows = draws[group[0]], slice(self.num_rows)
            covariance = self.covariance(first)
            bases.append(KernelBasis.of(self.kernel(first), centres))
            coefficients[group, position, rows] = covariance.solve(residuals[group])
            variance_scales[group, position] = np.asarray(self.ridges.sigma)[draws[group]] ** 2
            if with_variance:
                inverse_cholesky[position, rows, rows] = covariance.inverse_cholesky()
        basis = KernelBasis(*map(np.concatenate, zip(*bases, strict=True)))
        means = Expansion(basis, coefficients.reshape(len(draws), -1))
        if not with_variance:
            return means
        return ConditionalGP(*means, inverse_cholesky, variance_scales)


def run_edges(rows: np.ndarray) -> np.ndarray:
    """Return where each run of equal rows begins, and where the last one ends."""
    return np.flatnonzero(np.r_[True, np.any(rows[1:] != rows[:-1], axis=1), True])


def equal_runs(rows: np.ndarray, first: int = 0) -> list[slice]:
    """Return the runs of equal rows, counting the rows from `first`."""
    return list(itertools.starmap(slice, itertools.pairwise((first + run_edges(rows)).tolist())))
