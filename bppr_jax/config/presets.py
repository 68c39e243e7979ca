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
from bppr_jax.mcmc.capacity import CAPACITY_BESIDE_SAMPLED_KERNEL
from bppr_jax.mcmc.initialisation.directions import Pursuit
from bppr_jax.mcmc.moves.tau import TRADE, WALK
from bppr_jax.mcmc.plan import chunk_sweeps
from bppr_jax.mcmc.sampler import Tuning
from bppr_jax.mcmc.schedule import (
    DEFAULT_MOVES,
    PAPER_MOVES,
    RIDGE_MOVES,
    WITHOUT_GUIDED_MOVES,
    Schedule,
)
from bppr_jax.mcmc.warmup.race import Race
from bppr_jax.mcmc.warmup.search import KernelSearch
from bppr_jax.model.gp.evidence import GP_NOISE_FLOOR
from bppr_jax.model.gp.hyperprior import MAX_OPTIMISED_TRACE, Hyperprior
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.noise import NOISES, Censored, Noise
from bppr_jax.model.padding import NO_SIZE_CLASS, SizeClass, padded_rows, round_up
from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import RidgePrior, Shrinkage, ZellnerSiow
from bppr_jax.model.terms import OPTIONAL_FAMILIES

# The noise that each value of the option `likelihood` stands for.
LIKELIHOODS = {noise.likelihood: noise() for noise in NOISES if noise.likelihood}

# An iteration's cost grows with the rows. So on more than FEW_ROWS a fit without a GP has only four
# chains, and on more than FULL_LENGTH_ROWS all are shorter in proportion, down to half.
FEW_ROWS, FULL_LENGTH_ROWS = 400, 3000

# A gradient of the kernel's posterior costs n³. Up to MAX_RACE_ROWS there is time for many, and a
# race chooses each chain's start. Up to MAX_SAMPLED_KERNEL_ROWS the kernel is sampled with fewer.
# On more rows the data leave little doubt about it, and it is optimised and then fixed.
MAX_RACE_ROWS, MAX_SAMPLED_KERNEL_ROWS = 128, 384
# A caller who asks for a shorter warm-up than this is in too much of a hurry for a race.
MIN_WARMUP_FOR_RACE = 3000
# The sweeps between two updates of a sampled kernel.
KERNEL_PERIOD = 4
# Beside a GP, the mean number of ridges has an exponential prior with this mean.
MEAN_RIDGES_BESIDE_GP = 2.0
# Small data sets are padded to one of these numbers of columns, so that few samplers serve all.
SMALL_COLUMN_CLASSES = (16, 64)
# The iterations between two updates of a noise that is beside a fixed kernel.
PERIOD = 250
# A latent response and f are strongly correlated, so it is updated more often.
LATENT_PERIOD = 100
# The most rows in one block of the block-diagonal approximation.
BLOCK_ROWS = 128
# On more rows than these, the few that a kernel is optimised on cannot judge the ridges, which
# learn from all. So under background="auto" every ridge stays, and a GP must raise the log evidence
# by this much, which is to explain about 5% of what they leave.
VERY_MANY_ROWS, LEAST_GAIN_ON_VERY_MANY_ROWS = 16_384, 25.0


class Effort(NamedTuple):
    """What a fit can afford to spend on sampling its kernel."""

    metropolis_steps: int  # in one update of the kernel
    leapfrog_steps: int
    sweep_length: int  # shorter sweeps make those updates more frequent
    extension_share: float  # of the most that its preset allows a fit to lengthen its sampling


# The effort for each number of padded rows.
KERNEL_EFFORT = {
    64: Effort(metropolis_steps=12, leapfrog_steps=20, sweep_length=15, extension_share=1.0),
    128: Effort(metropolis_steps=10, leapfrog_steps=14, sweep_length=15, extension_share=0.4),
    192: Effort(metropolis_steps=10, leapfrog_steps=14, sweep_length=25, extension_share=0.32),
    256: Effort(metropolis_steps=10, leapfrog_steps=12, sweep_length=50, extension_share=0.32),
    320: Effort(metropolis_steps=8, leapfrog_steps=10, sweep_length=50, extension_share=0.0),
    384: Effort(metropolis_steps=6, leapfrog_steps=8, sweep_length=50, extension_share=0.0),
}


class Lengths(NamedTuple):
    """The number of chains, and the iterations of each."""

    num_chains: int
    num_warmup: int
    num_samples: int
    max_samples_factor: float = 1.0  # a fit whose chains disagree may sample this many times longer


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
    max_samples_factor: float = 1.0
    # In place of the lengths above, for a sampled kernel and for a fixed one.
    lengths_with_sampled_kernel: Lengths | None = None
    lengths_with_fixed_kernel: Lengths | None = None
    race: Race | None = None
    replicas: int = 1  # the number of temperatures in each chain, unless its kernel is sampled
    max_warmup_factor: int = 1  # a chain that is still improving may warm up this many times longer
    transform: str = "identity"
    is_paper: bool = False  # if so, nothing is added to the paper's model and sampler

    def prior_defaults(
        self, num_rows: int, num_columns: int, background: bool | str, expects_ridges: bool
    ) -> dict[str, Any]:
        """Return the fields of `Prior` whose defaults differ from the paper's.

        `expects_ridges` says whether the caller has chosen the mean number of ridges.
        """
        defaults = self.ridge_prior.defaults()
        if not background or expects_ridges:
            return defaults
        defaults["mean_ridges"] = MEAN_RIDGES_BESIDE_GP
        if num_rows <= MAX_RACE_ROWS and num_columns <= SMALL_COLUMN_CLASSES[0]:
            # The prior all but rules out more, and more slots would have to be compiled anew.
            defaults["max_ridges"] = CAPACITY_BESIDE_SAMPLED_KERNEL
        return defaults

    def init_strategy(self, num_rows: int, background: bool | str) -> str:
        """Return how the chains start, unless the caller says otherwise."""
        if self.is_paper:
            return "empty"
        return "dispersed" if _starts_apart(num_rows, background) else "guided"

    def for_data(self, num_rows: int, background: bool | str) -> "Preset":
        """Return the preset with the lengths that suit a data set of this size."""
        if self.lengths_with_sampled_kernel and _samples_kernel(num_rows, background):
            preset = self._replace(**self.lengths_with_sampled_kernel._asdict(), replicas=1)
            return preset._within_effort(num_rows)
        if self.is_paper or (num_rows <= FEW_ROWS and not background):
            return self
        preset = self._replace(num_chains=4)
        if background and self.lengths_with_fixed_kernel:
            preset = self._replace(**self.lengths_with_fixed_kernel._asdict())
        share_in_eighths = round(8 * FULL_LENGTH_ROWS / num_rows) / 8
        share = min(max(share_in_eighths, 0.5), 1.0)
        return preset._replace(
            num_warmup=_round_down(share * preset.num_warmup, 1000),
            num_samples=_round_down(share * preset.num_samples, 1),
        )

    def _within_effort(self, num_rows: int) -> "Preset":
        """Return the preset with the lengths that a kernel sampled on so many rows allows."""
        effort = KERNEL_EFFORT[padded_rows(num_rows)]
        preset = self._replace(
            sweep_length=effort.sweep_length,
            max_samples_factor=1 + effort.extension_share * (self.max_samples_factor - 1),
        )
        if num_rows <= MAX_RACE_ROWS:
            return preset
        # These are whole chunks. Every draw ends a sweep, so more draws would add sweeps.
        num_warmup = max(_round_down(self.num_warmup * 3 / 4, 1000), 1000)
        num_samples = _round_down(self.num_samples * 5 / 6, 1000)
        num_draws = min(self.num_draws or num_samples, num_samples // effort.sweep_length)
        return preset._replace(num_warmup=num_warmup, num_samples=num_samples, num_draws=num_draws)

    def method(
        self,
        num_rows: int,
        num_columns: int,
        background: bool | str,
        likelihood: str,
        has_limits: bool,
    ) -> Method:
        """Return the method of a fit with these options."""
        noise = Censored() if has_limits else LIKELIHOODS[likelihood]
        residual, search, race = Residual(noise=noise), None, None
        # The replicas share the noise's unknowns, so a noise that has any cannot be tempered.
        replicas = 1 if noise.has_unknowns else self.replicas
        sweeps = chunk_sweeps(self.sweep_length, round_up(num_rows, 64), replicas)
        if background:
            is_optional = background == "auto"
            residual = _residual_with_gp(noise, num_rows, is_optional, self.sweep_length)
            if residual.has_fixed_kernel:
                search = _kernel_search(residual, num_rows, is_optional)
            elif num_rows <= MAX_RACE_ROWS and not noise.has_unknowns:
                race = self.race  # Entrants with different unknowns would not be comparable.
            # Every chunk factorises the GP again, but a kernel is optimised only between chunks.
            sweeps = min(max(sweeps, 500 // self.sweep_length), 1000 // self.sweep_length)
            sweeps = min(sweeps, 10 * KERNEL_PERIOD)
        # On few rows the kernel's gradients find directions and inputs as well as a quick fit does.
        is_guided = not self.is_paper and not _starts_apart(num_rows, background)
        schedule = self.schedule
        if not is_guided:
            schedule = WITHOUT_GUIDED_MOVES.get(schedule, schedule)
        return Method(
            ridge_prior=self.ridge_prior,
            optional_families=tuple(
                family()
                for family in OPTIONAL_FAMILIES
                if any(entry.weight_on(family.name) for entry in self.schedule)
            ),
            count_dispersion=1.0 if background else 0.0,
            residual=residual,
            response=noise.response,
            schedule=schedule,
            tau_move=self.tau_move,
            screening=is_guided,
            pursuit=Pursuit() if is_guided else None,
            tuning=Tuning(),
            search=search,
            race=race,
            sweep_length=self.sweep_length,
            chunk_sweeps=max(_round_down(sweeps, residual.period), residual.period),
            replicas=replicas,
            draws_together=residual.period if residual.hyperprior else 1,
            size_class=_size_class(num_rows, num_columns) if residual.hyperprior else NO_SIZE_CLASS,
        )


def _samples_kernel(num_rows: int, background: bool | str) -> bool:
    """Return whether a fit has a GP whose kernel is sampled."""
    return bool(background) and num_rows <= MAX_SAMPLED_KERNEL_ROWS


def _starts_apart(num_rows: int, background: bool | str) -> bool:
    """Return whether a fit has a GP on so few rows that its chains need no guide to start."""
    return bool(background) and num_rows <= MAX_RACE_ROWS


def _size_class(num_rows: int, num_columns: int) -> SizeClass:
    """Return the sizes of a fit whose kernel is sampled, which its folds will have as well."""
    columns = next((size for size in SMALL_COLUMN_CLASSES if num_columns <= size), num_columns)
    return SizeClass(padded_rows(num_rows), columns, input_slots=SMALL_COLUMN_CLASSES[0])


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

    period = _period(noise, gp, num_rows) // sweep_length
    if num_rows <= MAX_SAMPLED_KERNEL_ROWS:
        period = min(period, KERNEL_PERIOD)
        gp = replace(gp, hyperprior=_hyperprior(noise, num_rows, is_optional, period))
    residual = Residual(noise=noise.for_gp(), gp=gp, noise_floor=GP_NOISE_FLOOR)
    return replace(residual, period=period) if residual.is_sampled else residual


def _period(noise: Noise, gp: GaussianProcess, num_rows: int) -> int:
    """Return the most iterations between two updates of the noise. Costly updates are rarer."""
    has_large_exact_solver = MAX_SAMPLED_KERNEL_ROWS < num_rows <= gp.exact_rows
    if noise.has_latent_response and not has_large_exact_solver:
        return LATENT_PERIOD
    if noise.has_unknowns and num_rows > 512:
        return 2 * PERIOD
    return PERIOD


def _hyperprior(noise: Noise, num_rows: int, is_optional: bool, period: int) -> Hyperprior:
    """Return the prior on the kernel, with the steps for an update after this many sweeps."""
    effort = KERNEL_EFFORT[min(padded_rows(num_rows), max(KERNEL_EFFORT))]
    hyperprior = Hyperprior(
        steps=effort.metropolis_steps * period // KERNEL_PERIOD,
        leapfrog_steps=effort.leapfrog_steps * period // KERNEL_PERIOD,
    )
    if not is_optional:
        hyperprior = replace(hyperprior, prob_absent=0.0)
    if noise.is_binary:  # which rules out data with little noise
        hyperprior = replace(hyperprior, prob_noisy=1 - hyperprior.prob_absent)
    return hyperprior


def _kernel_search(residual: Residual, num_rows: int, is_optional: bool) -> KernelSearch:
    """Return the settings of the search for a fixed kernel."""
    hyperprior = _hyperprior(residual.noise, num_rows, is_optional, period=0)
    hyperprior = replace(hyperprior, max_trace=MAX_OPTIMISED_TRACE)
    search = KernelSearch(hyperprior=hyperprior, optional=is_optional)
    if is_optional and num_rows > VERY_MANY_ROWS:
        search = replace(search, few_ridges=(), least_gain=LEAST_GAIN_ON_VERY_MANY_ROWS)
    if residual.noise.has_unknowns:  # Sampling those makes the log evidence wander by about √n.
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
        lengths_with_sampled_kernel=Lengths(4, 4200, 6000, max_samples_factor=2.25),
        lengths_with_fixed_kernel=Lengths(4, 3000, 3000),
        race=Race(rounds=(4, 2)),
        max_warmup_factor=3,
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
        lengths_with_sampled_kernel=Lengths(4, 1000, 1500),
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
        lengths_with_sampled_kernel=Lengths(4, 5000, 64_000, max_samples_factor=1.5),
        race=Race(rounds=(9, 5, 3, 2)),
        replicas=3,
        max_warmup_factor=3,
    ),
}
