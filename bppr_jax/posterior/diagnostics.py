"""Whether the chains have converged, judged on f itself: σ can agree while predictions do not.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. f is compared as scores at a few *probe points*, which are given
as *codes*: rows of inputs, with categories as level indices. The *pooled* prediction is that from
all the chains together.
"""

import warnings
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from bppr_jax.posterior.analysis.shares import noise_advice
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.batch_draws import pointwise_draws

if TYPE_CHECKING:
    import xarray as xr

NUM_POINTS = 50
MAX_RHAT = 1.05
MIN_ESS = 100
MIN_DRAWS = 8
# At this Monte Carlo error, in posterior sds, the prediction's whole error grows by about 5%.
MAX_MC_ERROR = 1 / 3
# A fit may stop early if its Monte Carlo errors, in posterior sds, are at most these: of f, of f's
# distance from its mean, and of σ.
SETTLED = (0.16, 0.16, 0.3)
# If more than this share of the draws have `max_ridges` ridges, that limit shapes the fit.
PRESSING_SHARE = 0.05

Verdict = Literal["converged", "stable", "run_longer"]


class ConvergenceWarning(UserWarning):
    """The predictions of a fit cannot be trusted yet."""


class Errors(NamedTuple):
    """Estimates of the Monte Carlo error of the pooled prediction, in posterior sds."""

    between: float  # from the spread of the chains' means
    drift: float  # from the change in f between the halves of the run
    falling: float  # from any fall in σ between them


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. Print it for a report.

    Attributes:
        verdict: "converged" if the chains agree; "stable" if they differ but their pooled
            prediction is stable; otherwise "run_longer".
        message: The verdict in words, with what to do.
        rhat: Rank-normalised R-hat of `f` (by point), `sigma`, `num_ridges` and any `nu`.
        ess: Their bulk effective sample sizes.
        mc_error: The Monte Carlo error of the pooled prediction over its posterior sd: the
            largest of the figures from comparing the chains, from comparing the run's halves, and
            from any fall in σ between those halves.
        sampler: `acceptance` by move; with tempering also `swap_rate`, `heat` and `round_trips`.

    For several outputs the data sets have a `component` dimension.
    """

    verdict: Verdict
    message: str
    rhat: "xr.Dataset"
    ess: "xr.Dataset"
    mc_error: float
    sampler: "xr.Dataset"

    def __repr__(self) -> str:
        lines = [
            self.message,
            "",
            f"{'':12}{'R-hat: median':>14}{'max':>7}{'ESS: median':>14}{'min':>7}",
        ]
        for name in self.rhat.data_vars:
            rhat, ess = self.rhat[name], self.ess[name]
            lines.append(
                f"{name:12}{rhat.median():14.3f}{rhat.max():7.3f}{ess.median():14.0f}{ess.min():7.0f}"
            )
        lines += ["", f"Monte Carlo error of the prediction: {self.mc_error:.2f} posterior sd"]
        rates = self.sampler["acceptance"]
        tried = [move for move in rates["move"].values if move not in rates.attrs.get("idle", ())]
        by_move = (f"{move} {rates.sel(move=move).mean():.1%}" for move in tried)
        lines.append("Accepted: " + ", ".join(by_move))
        if "swap_rate" in self.sampler:
            swaps = self.sampler["swap_rate"]
            by_pair = (f"{swaps.sel(pair=pair).mean():.0%}" for pair in swaps["pair"].values)
            trips = int(self.sampler["round_trips"].sum())
            lines.append(f"Swaps of temperature: {', '.join(by_pair)}; round trips: {trips}")
        return "\n".join(lines)


def probe_points(posterior: Posterior, count: int = NUM_POINTS) -> np.ndarray:
    """Return codes spread over the data but off the training rows, where chains easily agree."""
    codes = posterior.codes
    rows = np.linspace(0, len(codes) - 1, min(count, len(codes))).astype(int)
    numeric = np.array([feature.kind == "numeric" for feature in posterior.inputs.features])
    others = codes[(rows + len(codes) // 3) % len(codes)]
    return codes[rows] + numeric * np.nan_to_num(others - codes[rows]) / 4


def monte_carlo_errors(posterior: Posterior, scores: np.ndarray) -> Errors:
    """Estimate the errors from scores (chain, draw, point, component).

    Each component counts in proportion to its variance.
    """
    spread = posterior.response.component_sd
    if not spread.any():
        return Errors(0.0, 0.0, 0.0)
    values = scores * (spread / spread.max())
    chains, half = len(values), values.shape[1] // 2
    if chains < 2 or not half:
        return Errors(float("inf"), 0.0, 0.0)

    def fall(draws: np.ndarray) -> np.ndarray:
        """Return the mean of the run's first half less that of its second."""
        return draws[:, :half].mean(axis=(0, 1)) - draws[:, -half:].mean(axis=(0, 1))

    def relative(squared: np.ndarray, draws: np.ndarray) -> float:
        """Return a squared error's root mean, in units of the draws' sd."""
        # What is known, or certain, varies by rounding alone.
        floor = np.maximum(1e-24 * np.mean(draws**2, axis=(0, 1)), 1e-300)
        variance = np.maximum(draws.var(axis=(0, 1)), floor)
        return float(np.sqrt(np.mean(squared.sum(axis=-1) / variance.sum(axis=-1))))

    between = relative(values.mean(axis=1).var(axis=0, ddof=1) / chains, values)
    drift = relative((fall(values) / 2) ** 2, values)
    # A σ that is still falling shows an unfinished warm-up, however wide that leaves f.
    sigma = posterior.sigma / spread.max()
    return Errors(between, drift, relative(np.maximum(fall(sigma), 0) ** 2, sigma))


def have_settled(posteriors: Sequence[Posterior]) -> list[bool]:
    """Return, for each, whether more draws would hardly change its predictions and intervals."""

    def settled(posterior: Posterior, scores: np.ndarray) -> bool:
        if posterior.num_chains < 2 or posterior.num_draws < MIN_DRAWS:
            return False
        # An interval's width follows the distances from the mean, and with noise σ.
        distances = np.abs(scores - scores.mean(axis=(0, 1)))
        sigma = posterior.by_chain(posterior.function.sigma)[:, :, None]
        errors = (monte_carlo_errors(posterior, draws) for draws in (scores, distances, sigma))
        worst = [max(error.between, error.drift) for error in errors]
        return bool(np.all(np.less_equal(worst, SETTLED)))

    return list(map(settled, posteriors, _probe(posteriors)))


def warn_if_doubtful(
    posteriors: Sequence[Posterior], stacklevel: int, settled: Container[int] = ()
) -> None:
    """Warn of fits that have not converged, or that press against their limit on ridges.

    These checks end every fit, and so avoid importing ArviZ. `settled` holds the positions of
    the fits that stopped early, whose f has been judged already.
    """
    to_probe = [
        position
        for position, posterior in enumerate(posteriors)
        if posterior.num_chains > 1 and position not in settled
    ]
    probed = dict(zip(to_probe, _probe([posteriors[i] for i in to_probe]), strict=True))
    for position, posterior in enumerate(posteriors):
        label = f"Data set {position}: " if len(posteriors) > 1 else ""
        limit = posterior.settings.prior.max_ridges
        share = np.mean(posterior.num_ridges == limit, axis=(0, 1)).max()
        # A single-index model is at its limit by design.
        if share > PRESSING_SHARE and limit != 1:
            warnings.warn(
                f"{label}The chains press against max_ridges={limit}: {share:.0%} of the draws "
                "have that many ridges. Raise it with prior=Prior(max_ridges=...), unless you "
                "meant it.",
                stacklevel=stacklevel + 1,
            )
        if posterior.num_chains > 1:
            steady = np.zeros_like(posterior.sigma)[:, :, None]
            errors = monte_carlo_errors(posterior, probed.get(position, steady))
            if max(errors) > MAX_MC_ERROR:
                message = label + _advice(posterior, errors)
                warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def diagnose(posterior: Posterior, codes: np.ndarray | None = None) -> Diagnosis:
    """Judge convergence from f at these codes, or else at points spread over the data."""
    import arviz as az
    import xarray as xr

    if codes is None:
        (scores,) = _probe([posterior])
    else:
        scores = posterior.by_chain(posterior.function.draws(codes))
    dims = ("chain", "draw", "component")
    draws = xr.Dataset(
        {"f": (("chain", "draw", "point", "component"), scores)}
        | {
            name: (dims, 1.0 * values)
            for name, values in posterior.scalars.items()
            if name != "tau"
        }
    )
    judged = posterior.num_chains > 1 and posterior.num_draws >= MIN_DRAWS
    rhat = ess = xr.full_like(draws.isel(chain=0, draw=0), np.nan)
    if judged:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            # What never varies, such as a single-index model's ridge count, is no sign of trouble.
            varies = draws.max(("chain", "draw")) > draws.min(("chain", "draw"))
            rhat = az.rhat(draws, method="rank").where(varies, 1.0)
            ess = az.ess(draws, method="bulk").where(varies, posterior.total_draws)
    errors = monte_carlo_errors(posterior, scores)

    agree = all((rhat[name] <= MAX_RHAT).all() and (ess[name] >= MIN_ESS).all() for name in rhat)
    verdict: Verdict
    if not judged or max(errors) > MAX_MC_ERROR:
        verdict, message = "run_longer", _advice(posterior, errors)
    elif agree:
        verdict, message = "converged", "The chains agree about f, sigma and the number of ridges."
    else:
        verdict = "stable"
        message = (
            "The chains differ, but their pooled prediction is stable. Use the pooled predictions "
            "and intervals; do not rely on a single chain or on its ridges."
        )
    message = f"{message} {noise_advice(posterior)}".rstrip()
    tables = [rhat, ess, _sampler_table(posterior)]
    if not posterior.response.multivariate:
        tables = [table.isel(component=0, drop=True) for table in tables]
    return Diagnosis(verdict, message, tables[0], tables[1], max(errors), tables[2])


def _probe(posteriors: Sequence[Posterior]) -> list[np.ndarray]:
    """Return each posterior's scores at its probe points, (chain, draw, point, component)."""
    requests = [(posterior.function, probe_points(posterior)) for posterior in posteriors]
    return list(map(Posterior.by_chain, posteriors, pointwise_draws(requests)))


def _advice(posterior: Posterior, errors: Errors) -> str:
    """Say what to do about a fit that has not converged."""
    if posterior.num_chains < 2:
        return "Run more: one chain cannot show convergence. Fit with num_chains=4 or more."
    if posterior.num_draws < MIN_DRAWS:
        return "Run more: there are too few draws to judge. Raise num_samples, or call resume()."
    length = posterior.settings.num_warmup + posterior.settings.num_samples
    warmup = f"num_warmup={max(2 * length, 8000)}"
    if errors.between <= MAX_MC_ERROR < errors.falling:
        remedy = f"Sigma is still falling, as is usual when y has little noise. Fit with {warmup}"
    else:
        better = {"paper": "default", "quick": "default", "default": "thorough"}
        remedy = f"Fit with num_chains={4 * posterior.num_chains} and {warmup}"
        if posterior.settings.preset in better:
            remedy += f', or use preset="{better[posterior.settings.preset]}"'
    return (
        "Run more: the pooled prediction is not stable (its Monte Carlo error is "
        f"{max(errors):.2f} posterior sd, and the limit is {MAX_MC_ERROR:.2f}). {remedy}."
    )


def _sampler_table(posterior: Posterior) -> "xr.Dataset":
    """Return each move's acceptance rate and, with tempering, the statistics of the swaps."""
    import xarray as xr

    stats = posterior.stats
    rates = stats.accepted.sum(axis=0) / np.maximum(stats.proposed.sum(axis=0), 1)
    names = list(stats.move_names)
    idle = [
        name for name, count in zip(names, stats.proposed.sum((0, 1)), strict=True) if not count
    ]
    table = xr.Dataset(
        {"acceptance": (("component", "move"), rates, {"idle": idle})}, {"move": names}
    )
    if stats.swap_rates.shape[-1]:
        table["swap_rate"] = ("chain", "component", "pair"), stats.swap_rates
        table["heat"] = ("chain", "component", "rung"), stats.inverse_temperatures
        table["round_trips"] = ("chain", "component"), stats.round_trips
    return table
