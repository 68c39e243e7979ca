"""The presets, which give a new fit its method and the lengths of its chains.

A method is the model and the sampler, with all their constants. `background` says whether the model
has a Gaussian process (GP), and the residual is the noise plus that GP. The GP's kernel is either
sampled, or fixed by a search for the greatest marginal likelihood, or evidence. A sweep is a run of
iterations that ends in a Gibbs step, and a chunk is the sweeps in one compiled call.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from bppr_jax.config.method import Method
from bppr_jax.mcmc.initialisation.directions import Pursuit
from bppr_jax.mcmc.moves.tau import TRADE, WALK
from bppr_jax.mcmc.plan import chunk_sweeps
from bppr_jax.mcmc.sampler import Tuning
from bppr_jax.mcmc.schedule import DEFAULT_MOVES, PAPER_MOVES, RIDGE_MOVES, Schedule
from bppr_jax.mcmc.warmup.search import KernelSearch
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.noise import NOISES, Censored, Noise
from bppr_jax.model.padding import padded_rows, round_up
from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import RidgePrior, Shrinkage, ZellnerSiow
from bppr_jax.model.terms import OPTIONAL_FAMILIES

# The noise that each value of the option `likelihood` stands for.
LIKELIHOODS = {noise.likelihood: noise() for noise in NOISES if noise.likelihood}

# An iteration's cost grows with the rows. So on more than FEW_ROWS a fit has only four chains, and
# on more than FULL_LENGTH_ROWS they are shorter in proportion, down to half of their length.
FEW_ROWS, FULL_LENGTH_ROWS = 400, 3000
# On more rows than this, judging whether to stop early takes about as long as it would save.
MAX_EARLY_STOPPING_ROWS = 1024

# A step of the kernel costs n³. On more rows the data leave little doubt about it, so it is fixed.
MAX_SAMPLED_KERNEL_ROWS = 384
# Beside a sampled kernel, the GP fits the interactions. That leaves few ridges, of a finer shape.
FINE_NUM_BASIS, ROWS_PER_RIDGE = 8, 100
# The iterations between two updates of a kernel, or of a noise that is beside a GP.
PERIOD = 250
# A latent response and f are strongly correlated, so it is updated more often.
LATENT_PERIOD = 100
# The most rows in one block of the block-diagonal approximation.
BLOCK_ROWS = 128
# The noise floor beside a GP, which is the share of y's variance that is added to the errors' to
# keep σ above zero. With a lower one, ridges would chase errors of a ten-thousandth.
GP_NOISE_FLOOR = 1e-7
# On more rows than these, the few that a kernel is optimised on cannot judge the ridges, which
# learn from all. So under background="auto" every ridge stays, and a GP must raise the log evidence
# by this much, which is to explain about 5% of what they leave.
VERY_MANY_ROWS, LEAST_GAIN_ON_VERY_MANY_ROWS = 16_384, 25.0


class Lengths(NamedTuple):
    """The number of chains, and the iterations of each."""

    num_chains: int
    num_warmup: int
    num_samples: int


class Preset(NamedTuple):
    """The defaults that one value of the option `preset` stands for."""

    ridge_prior: RidgePrior
    schedule: Schedule  # the moves and their weights
    tau_move: str  # the extra move of τ, which scales the coefficients' prior variance
    sweep_length: int
    num_chains: int
    num_warmup: int
    num_samples: int
    num_draws: int | None  # kept from each chain unless thinning is given; None keeps them all
    lengths_with_sampled_kernel: Lengths | None = None  # in place of the three above
    replicas: int = 1  # the number of temperatures in each chain
    max_warmup_factor: int = 1  # a chain that is still improving may warm up this many times longer
    stops_early: bool = False  # whether a fit that is stable may stop after 3/5 of its samples
    transform: str = "identity"
    is_paper: bool = False  # if so, nothing is added to the paper's model and sampler

    def prior_defaults(self, num_rows: int, background: bool | str) -> dict[str, Any]:
        """Return the fields of `Prior` whose defaults differ from the paper's."""
        defaults = self.ridge_prior.defaults()
        if _samples_kernel(num_rows, background):
            mean_ridges = max(num_rows / ROWS_PER_RIDGE, 1)
            return defaults | {"num_basis": FINE_NUM_BASIS, "mean_ridges": mean_ridges}
        return defaults

    def for_data(self, num_rows: int, background: bool | str) -> "Preset":
        """Return the preset with the lengths that suit a data set of this size."""
        if self.lengths_with_sampled_kernel and _samples_kernel(num_rows, background):
            return self._replace(**self.lengths_with_sampled_kernel._asdict())
        if self.is_paper or num_rows <= FEW_ROWS:
            return self
        share_in_eighths = round(8 * FULL_LENGTH_ROWS / num_rows) / 8
        share = min(max(share_in_eighths, 0.5), 1.0)
        return self._replace(
            num_chains=4,
            num_warmup=_round_down(share * self.num_warmup, 1000),
            num_samples=_round_down(share * self.num_samples, 1),
            stops_early=self.stops_early and num_rows <= MAX_EARLY_STOPPING_ROWS,
        )

    def method(
        self, num_rows: int, background: bool | str, likelihood: str, has_limits: bool
    ) -> Method:
        """Return the method of a fit with these options."""
        noise = Censored() if has_limits else LIKELIHOODS[likelihood]
        residual, search = Residual(noise=noise), None
        # The replicas share the noise's unknowns, so a noise that has any cannot be tempered.
        replicas = 1 if noise.has_unknowns else self.replicas
        sweeps = chunk_sweeps(self.sweep_length, round_up(num_rows, 64), replicas)
        if background:
            is_optional = background == "auto"
            residual = _residual_with_gp(noise, num_rows, is_optional, self.sweep_length)
            if residual.has_fixed_kernel:
                search = _kernel_search(noise, num_rows, is_optional)
            # Every chunk factorises the GP again, but a kernel is optimised only between chunks.
            sweeps = min(max(sweeps, 500 // self.sweep_length), 1000 // self.sweep_length)
        return Method(
            ridge_prior=self.ridge_prior,
            optional_families=tuple(
                family()
                for family in OPTIONAL_FAMILIES
                if any(entry.weight_on(family.name) for entry in self.schedule)
            ),
            residual=residual,
            response=noise.response,
            schedule=self.schedule,
            tau_move=self.tau_move,
            screening=not self.is_paper,
            pursuit=None if self.is_paper else Pursuit(),
            tuning=Tuning(),
            search=search,
            sweep_length=self.sweep_length,
            chunk_sweeps=max(_round_down(sweeps, residual.period), residual.period),
            replicas=replicas,
        )


def _samples_kernel(num_rows: int, background: bool | str) -> bool:
    """Return whether a fit has a GP whose kernel is sampled."""
    return bool(background) and num_rows <= MAX_SAMPLED_KERNEL_ROWS


def _round_down(value: float, unit: int) -> int:
    """Return the largest multiple of `unit` that is at most the value."""
    return int(value // unit) * unit


def _residual_with_gp(
    noise: Noise, num_rows: int, is_optional: bool, sweep_length: int
) -> Residual:
    """Return a residual of this noise and a GP. The data may do without a GP that is optional."""
    gp = GaussianProcess()
    if noise.has_unknowns:  # Their update needs the block-diagonal approximation, not Vecchia's.
        gp = replace(gp, neighbours=0, block_rows=BLOCK_ROWS)
    if noise.has_unknowns and not noise.has_latent_response:
        # The rows' weights vary from draw to draw, so prediction has to factorise many times.
        gp = replace(gp, exact_prediction_rows=2048)
    if noise.is_binary:  # A joint update of so many latent responses is costly.
        gp = replace(gp, exact_rows=MAX_SAMPLED_KERNEL_ROWS)

    period = _period(noise, gp, num_rows)
    if num_rows <= MAX_SAMPLED_KERNEL_ROWS:
        gp = replace(gp, hyperprior=_hyperprior(noise, num_rows, is_optional, period))
    residual = Residual(noise=noise.for_gp(), gp=gp, noise_floor=GP_NOISE_FLOOR)
    return replace(residual, period=period // sweep_length) if residual.is_sampled else residual


def _period(noise: Noise, gp: GaussianProcess, num_rows: int) -> int:
    """Return the iterations between two updates of the residual. Costly updates are rarer."""
    has_large_exact_solver = MAX_SAMPLED_KERNEL_ROWS < num_rows <= gp.exact_rows
    if noise.has_latent_response and not has_large_exact_solver:
        return LATENT_PERIOD
    if noise.has_unknowns and num_rows > 512:
        return 2 * PERIOD
    return PERIOD


def _hyperprior(noise: Noise, num_rows: int, is_optional: bool, period: int) -> Hyperprior:
    """Return the prior on a sampled kernel. On fewer rows, it gets more of the cheaper steps."""
    steps_per_usual_period = min(100, 20 * (MAX_SAMPLED_KERNEL_ROWS // padded_rows(num_rows)))
    hyperprior = Hyperprior(steps=steps_per_usual_period * period // PERIOD)
    if not is_optional:
        hyperprior = replace(hyperprior, prob_absent=0.0)
    if noise.is_binary:  # which rules out data with little noise
        hyperprior = replace(hyperprior, prob_noisy=1 - hyperprior.prob_absent)
    return hyperprior


def _kernel_search(noise: Noise, num_rows: int, is_optional: bool) -> KernelSearch:
    """Return the settings of the search for a fixed kernel."""
    search = KernelSearch(optional=is_optional)
    if is_optional and num_rows > VERY_MANY_ROWS:
        search = replace(search, few_ridges=(), least_gain=LEAST_GAIN_ON_VERY_MANY_ROWS)
    if noise.has_unknowns:  # Sampling those makes the log evidence wander by about √n.
        search = replace(search, least_rise=2 * math.sqrt(padded_rows(num_rows)), patience=2)
    return search


PRESETS = {
    "paper": Preset(
        ridge_prior=ZellnerSiow(),
        schedule=PAPER_MOVES,
        tau_move=WALK,
        sweep_length=20,
        num_chains=4,
        num_warmup=9000,
        num_samples=1000,
        num_draws=None,
        is_paper=True,
    ),
    "default": Preset(
        ridge_prior=Shrinkage(),
        schedule=DEFAULT_MOVES,
        tau_move=TRADE,
        sweep_length=50,
        num_chains=8,
        num_warmup=5000,
        num_samples=5000,
        num_draws=100,
        lengths_with_sampled_kernel=Lengths(num_chains=4, num_warmup=2000, num_samples=5000),
        max_warmup_factor=3,
        stops_early=True,
    ),
    "quick": Preset(
        ridge_prior=Shrinkage(),
        schedule=RIDGE_MOVES,
        tau_move=TRADE,
        sweep_length=25,
        num_chains=4,
        num_warmup=2000,
        num_samples=1500,
        num_draws=60,
        lengths_with_sampled_kernel=Lengths(num_chains=4, num_warmup=500, num_samples=1500),
    ),
    "thorough": Preset(
        ridge_prior=Shrinkage(),
        schedule=DEFAULT_MOVES,
        tau_move=TRADE,
        sweep_length=50,
        num_chains=4,
        num_warmup=10_000,
        num_samples=32_000,
        num_draws=320,
        replicas=3,
        max_warmup_factor=3,
    ),
}
