"""The verdict on a fit's convergence, with the tables behind it.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. f is compared as scores at a few points, which are given as
*codes*: rows of inputs, with categories as level indices. The *pooled* prediction is that from all
the chains together.
"""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.posterior.analysis.shares import noise_advice
from bppr_jax.posterior.convergence.advice import advice
from bppr_jax.posterior.convergence.agreement import assess
from bppr_jax.posterior.convergence.verdict import Verdict, judge, judged_draws
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.gp_summary import column_names, gp_variables, samples_kernel
from bppr_jax.posterior.log_likelihood import log_density

if TYPE_CHECKING:
    import xarray as xr

MESSAGES = {
    "converged": "The chains agree about f, sigma and the number of ridges.",
    "stable": "The chains differ in places, but their pooled prediction is stable. Use the pooled "
    "predictions and intervals; do not rely on a single chain or on its ridges.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. Print it for a report.

    Attributes:
        verdict: "converged" if the chains agree; "stable" if they differ but their pooled
            prediction is stable; otherwise "run_longer".
        message: The verdict in words, with what to do.
        rhat: Rank-normalised R-hat of `f` (by point), `sigma`, `num_ridges` and any `nu`, which
            decide the verdict; of the log density `lp`; and of a sampled kernel's
            `inverse_length_scale` (by column) and `gp_variance`. A known `sigma` has NaN.
        ess: Their bulk effective sample sizes.
        mc_error: The Monte Carlo error of the pooled prediction over its posterior sd: the
            largest of the figures from comparing the chains, from comparing the run's halves, and
            from any fall in σ between those halves.
        sampler: `acceptance` by move; the share of draws that were `diverging`, if the kernel
            took Hamiltonian steps; and with tempering `swap_rate`, `heat` and `round_trips`.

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
            f"{'':21}{'R-hat: median':>14}{'max':>7}{'ESS: median':>14}{'min':>7}",
        ]
        for name in self.rhat.data_vars:
            rhat, ess = self.rhat[name], self.ess[name]
            if name == "sigma" and rhat.isnull().all() and self.rhat["f"].notnull().any():
                lines.append(f"{name:21}{'known':>14}")
                continue
            lines.append(
                f"{name:21}{rhat.median():14.3f}{rhat.max():7.3f}{ess.median():14.0f}{ess.min():7.0f}"
            )
        lines += ["", f"Monte Carlo error of the prediction: {self.mc_error:.2f} posterior sd"]
        rates = self.sampler["acceptance"]
        tried = [move for move in rates["move"].values if move not in rates.attrs.get("idle", ())]
        by_move = (f"{move} {rates.sel(move=move).mean():.1%}" for move in tried)
        lines.append("Accepted: " + ", ".join(by_move))
        if "diverging" in self.sampler:
            lines.append(f"Divergent trajectories: {self.sampler['diverging'].mean():.1%}")
        if "swap_rate" in self.sampler:
            swaps = self.sampler["swap_rate"]
            by_pair = (f"{swaps.sel(pair=pair).mean():.0%}" for pair in swaps["pair"].values)
            trips = int(self.sampler["round_trips"].sum())
            lines.append(f"Swaps of temperature: {', '.join(by_pair)}; round trips: {trips}")
        return "\n".join(lines)


def diagnose(posterior: Posterior, codes: np.ndarray | None = None) -> Diagnosis:
    """Judge convergence from f at these codes, or else at points spread over the data."""
    import arviz as az
    import xarray as xr

    (agreement,) = assess([posterior])
    if codes is not None:
        agreement = replace(agreement, scores=posterior.by_chain(posterior.function.draws(codes)))
    dims, judged = ("chain", "draw", "component"), judged_draws(agreement)
    draws = xr.Dataset({"f": (("chain", "draw", "point", "component"), judged.pop("f"))})
    draws = draws.assign({name: (dims, values) for name, values in judged.items()})
    if samples_kernel(posterior):
        draws = draws.assign(gp_variables(posterior)).assign_coords(column=column_names(posterior))
    if (densities := log_density(posterior)) is not None:
        draws["lp"] = dims, densities

    rhat = ess = xr.full_like(draws.isel(chain=0, draw=0), np.nan)
    if agreement.can_be_judged:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            # What never varies, such as a single-index model's ridge count, is no sign of trouble.
            varies = draws.max(("chain", "draw")) > draws.min(("chain", "draw"))
            rhat = az.rhat(draws, method="rank").where(varies, 1.0)
            ess = az.ess(draws, method="bulk").where(varies, posterior.total_draws)
        # A σ that is known has not been sampled, so it has not mixed either well or badly.
        rhat["sigma"], ess["sigma"] = (t["sigma"].where(varies["sigma"]) for t in (rhat, ess))

    result = judge(agreement).verdict
    message = advice(agreement) if result == "run_longer" else MESSAGES[result]
    message = f"{message} {noise_advice(posterior)}".rstrip()
    tables = [rhat, ess, _sampler_table(posterior)]
    if not posterior.response.multivariate:
        tables = [table.isel(component=0, drop=True) for table in tables]
    return Diagnosis(result, message, tables[0], tables[1], max(agreement.errors), tables[2])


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
    if stats.diverging is not None:
        table["diverging"] = ("chain", "component"), stats.diverging.mean(axis=2)
    if stats.swap_rates.shape[-1]:
        table["swap_rate"] = ("chain", "component", "pair"), stats.swap_rates
        table["heat"] = ("chain", "component", "rung"), stats.inverse_temperatures
        table["round_trips"] = ("chain", "component"), stats.round_trips
    return table
