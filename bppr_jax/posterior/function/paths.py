"""Sample paths of the Gaussian process, for uses that need one function at many points.

A path is a draw from the prior, corrected to fit the training rows (Wilson and others, 2020). Its
random numbers follow from the seed and from the draw's place in its chain, so a file needs to
keep only the kernels.

Here a *run* is a sequence of consecutive draws that share a chain and a kernel. A *misfit* is what
the ridges, a prior path and simulated noise leave of a training row.
"""

import functools

import numpy as np

from bppr_jax.model.draw import pad_axis
from bppr_jax.model.gp.spectrum import draw_cosines
from bppr_jax.model.padding import round_up
from bppr_jax.posterior.function.evaluation import choose_evaluator
from bppr_jax.posterior.function.expansions import Expansion
from bppr_jax.posterior.function.gp import GPDraws
from bppr_jax.posterior.function.gp_bases import FourierBasis, KernelBasis, LocalBasis, Windows
from bppr_jax.posterior.function.inducing import InducingPoints
from bppr_jax.run.host.cores import in_threads, one_blas_thread


def draw_paths(gp: GPDraws, draws: np.ndarray) -> None:
    """Make sure that `gp.paths` holds the paths of these draws."""
    has_gp = gp.present[draws]
    positions = gp.kernel_run_of[draws][has_gp]
    runs = [gp.kernel_runs[position] for position in np.unique(positions)]
    missing = [run for run in runs if run.start not in gp.paths]
    if missing:
        with one_blas_thread():
            paths = in_threads(functools.partial(_draw_run, gp), missing)
        gp.paths.update(zip((run.start for run in missing), paths, strict=True))


def path_expansions(gp: GPDraws, draws: np.ndarray) -> tuple[Expansion, ...]:
    """Return the prior draws and their corrections, for draws from one kernel's run."""
    draw = int(draws[0])
    if not gp.present[draw]:
        return ()
    position = int(gp.kernel_run_of[draw])
    first = gp.kernel_runs[position].start
    return tuple(Expansion(basis, whole[draws - first]) for basis, whole in gp.paths[first])


def _draw_run(gp: GPDraws, run: slice) -> tuple[Expansion, ...]:
    """Return a run's prior paths, as random Fourier features, and their corrections."""
    num_features = gp.process.features
    padded_rows, padded_columns = gp.padded_design.shape
    chain, place = divmod(run.start, len(gp.present) // gp.num_chains)
    key = (gp.component, chain, 1, place) if place else (gp.component, chain, 1)
    randoms = _StableRandoms(gp.seed, key)
    kernel = gp.kernel(run.start)
    shifts = randoms.uniform(padded_columns + kernel.projections.shape[1])
    frequencies, phases, amplitudes = draw_cosines(kernel, shifts, randoms.uniform(num_features))
    sigma = np.asarray(gp.ridges.sigma)[run, None]
    normals = sigma * randoms.normal(len(sigma), num_features + padded_rows)
    basis = FourierBasis.of(kernel, frequencies[:, : gp.width], phases)
    prior = Expansion(basis, normals[:, :num_features] * amplitudes)

    sqrt_weights = gp.sqrt_weights[run, : gp.num_rows]
    noise = normals[:, num_features:][:, : gp.num_rows]
    noise = noise / np.where(sqrt_weights > 0, sqrt_weights, 1.0)
    prior_values = choose_evaluator(gp.num_rows, num_features)(prior, gp.x)
    misfits = gp.residuals(run) - prior_values - noise
    correct = _exact_correction if gp.is_exact else _approximate_correction
    return prior, correct(gp, run, misfits)


def _solve(gp: GPDraws, run: slice, misfits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Condition a run's draws on these rows alone."""
    parts = []
    for part in gp.weight_runs(run):
        of_part = misfits[part.start - run.start : part.stop - run.start]
        parts.append(gp.covariance(part.start, rows).solve(of_part[:, rows]))
    return np.vstack(parts)


def _exact_correction(gp: GPDraws, run: slice, misfits: np.ndarray) -> Expansion:
    """Return the GP's conditional mean given the misfits at all the training rows."""
    size = round_up(gp.num_rows, 32)
    basis = KernelBasis.of(gp.kernel(run.start), pad_axis(gp.x, 0, size))
    return Expansion(basis, pad_axis(_solve(gp, run, misfits, np.arange(gp.num_rows)), 1, size))


def _approximate_correction(gp: GPDraws, run: slice, misfits: np.ndarray) -> Expansion:
    """Use local GPs, or inducing points if those leave less variance under this kernel."""
    kernel, (local_rows, windows) = gp.kernel(run.start), gp.local_gps
    size = local_rows.shape[1]
    points = InducingPoints.of(kernel, gp.x, size // 4)
    if points.error(gp.sqrt_weights[run.start, : gp.num_rows]) < _local_error(gp, run.start):
        parts = []
        for part in gp.weight_runs(run):
            of_part = misfits[part.start - run.start : part.stop - run.start]
            parts.append(points.solve(gp.sqrt_weights[part.start, : gp.num_rows], of_part))
        # They are stored as one local GP whose window is 1 everywhere.
        everywhere = Windows(np.zeros_like(windows.slopes[:1]), np.zeros_like(windows.offsets[:1]))
        basis = LocalBasis(KernelBasis.of(kernel, gp.x[: size // 4]), everywhere)
        return Expansion(basis, np.vstack(parts))
    bases = [KernelBasis.of(kernel, gp.x[rows]) for rows in local_rows]
    kernels = KernelBasis(*map(np.concatenate, zip(*bases, strict=True)))
    coefficients = np.hstack([_solve(gp, run, misfits, rows) for rows in local_rows])
    return Expansion(LocalBasis(kernels, windows), coefficients)


def _local_error(gp: GPDraws, draw: int) -> float:
    """Estimate the variance that a local GP leaves at its rows, over the noise's.

    It is 1 less the mean diagonal of the inverse of I + ρK, by Hutchinson's estimator.
    """
    rows = gp.local_gps.rows[0]
    probes = np.sign(_StableRandoms(0, ()).normal(16, len(rows))) / gp.sqrt_weights[draw, rows]
    return float(1 - np.mean(probes * gp.covariance(draw, rows).solve(probes)))


class _StableRandoms:
    """Random numbers from PCG64's raw bits, which NumPy promises never to change."""

    def __init__(self, seed: int, key: tuple[int, ...]) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))

    def uniform(self, *shape: int) -> np.ndarray:
        return ((self._bits.random_raw(shape) >> 12) + 0.5) * 2.0**-52

    def normal(self, *shape: int) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(self.uniform(*shape))
