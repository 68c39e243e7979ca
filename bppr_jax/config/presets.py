"""The presets: what a new fit takes for its method and its lengths."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from bppr_jax.config.method import Method
from bppr_jax.mcmc.plan import chunk_sweeps
from bppr_jax.mcmc.schedule import (
    BOX_MOVES,
    GUIDED_MOVES,
    PAPER_MOVES,
    Schedule,
    Tuning,
    move_names,
)
from bppr_jax.mcmc.warmup.search import Search
from bppr_jax.model.boxes import Boxes
from bppr_jax.model.gp.process import Background
from bppr_jax.model.gp.sampling import KernelSampler
from bppr_jax.model.guides import Pursuit
from bppr_jax.model.noise import (
    Censored,
    Heteroscedastic,
    Latent,
    Noise,
    Probit,
    Sampled,
    Student,
    White,
)
from bppr_jax.model.problem import padded_rows, round_up
from bppr_jax.model.residual import Residual
from bppr_jax.model.responses import Binary, Identity, Limited, Response
from bppr_jax.model.ridge_priors import RidgePrior, Shrinkage, ZellnerSiow

FEW_ROWS = 400
# A step of the kernel costs n³. On more rows the data leave it little doubt, and it is held.
SAMPLED_ROWS = 384
# There a background takes the interactions, which leaves a few ridges, each of a finer shape.
FINE_BASIS, ROWS_A_RIDGE = 8, 100
# The iterations between two updates of a kernel, or of the noise in front of one.
PERIOD = 250
# A latent response and the rest hold each other back, so it is updated more often.
LATENT_PERIOD = 100
# Of a background that is independent between cells.
CELL_ROWS = 128
# On more rows, judging a background takes about as long as stopping early would save.
HASTY_ROWS = 1024
# The noise floor with a background. Any lower, and ridges would chase errors of a ten-thousandth.
BACKGROUND_FLOOR = 1e-7
# On more rows than these, the few that a kernel is fitted on cannot judge the ridges, which learn
# from all. So under "auto" they stay, and a background must explain about 5% of what they leave.
LONG_ROWS, LONG_GAIN = 16_384, 25.0
LIKELIHOODS: dict[str, tuple[Noise, Response]] = {
    "gaussian": (White(), Identity()),
    "student": (Student(), Identity()),
    "heteroscedastic": (Heteroscedastic(), Identity()),
    "bernoulli": (Probit(), Binary()),
}


class Preset(NamedTuple):
    ridge_prior: RidgePrior
    schedule: Schedule
    tau_move: str
    sweep_length: int
    replicas: int  # temperatures for each chain
    num_chains: int
    num_warmup: int
    num_samples: int
    num_draws: int | None  # kept from each chain unless thinning is given; None keeps all
    patience: int = 1  # a warm-up that is still improving goes on to this multiple
    hasty: bool = False  # whether a fit that has settled may stop after 3/5 of its samples
    transform: str = "identity"
    as_printed: bool = False  # the paper's, to which nothing is added

    sampled: tuple[int, int, int] | None = None  # chains, warm-up and samples under such a kernel

    def usual_prior(self, num_rows: int, background: bool | str) -> dict[str, Any]:
        fine = {"num_basis": FINE_BASIS, "mean_ridges": max(num_rows / ROWS_A_RIDGE, 1)}
        return self.ridge_prior.defaults() | (fine if _samples(num_rows, background) else {})

    def for_table(self, num_rows: int, background: bool | str) -> "Preset":
        """An iteration's cost grows with the rows, so large tables get fewer, shorter chains."""
        if self.sampled and _samples(num_rows, background):
            chains, warmup, samples = self.sampled
            return self._replace(num_chains=chains, num_warmup=warmup, num_samples=samples)
        if self.as_printed or num_rows <= FEW_ROWS:
            return self
        eighths = min(max(round(8 * 3000 / num_rows), 4), 8)
        return self._replace(
            num_chains=4,
            hasty=self.hasty and num_rows <= HASTY_ROWS,
            num_warmup=self.num_warmup * eighths // 8000 * 1000,
            num_samples=self.num_samples * eighths // 8,
        )

    def method(
        self, num_rows: int, background: bool | str, likelihood: str, limited: bool
    ) -> Method:
        noise, response = (Censored(), Limited()) if limited else LIKELIHOODS[likelihood]
        residual, search = Residual(noise=noise), None
        if background:
            residual, search = _behind(noise, num_rows, background == "auto", self.sweep_length)
        # Replicas share their noise, so one that is sampled cannot be tempered.
        replicas = 1 if isinstance(noise, Sampled) else self.replicas
        chunk = chunk_sweeps(self.sweep_length, round_up(num_rows, 64), replicas)
        if background:  # which is refitted between chunks, each of which whitens afresh
            chunk = min(max(chunk, 500 // self.sweep_length), 1000 // self.sweep_length)
        return Method(
            ridge_prior=self.ridge_prior,
            residual=residual,
            response=response,
            boxes=Boxes() if any(entry.on_box for entry in self.schedule) else None,
            move_names=tuple(move_names(self.schedule)),
            move_weights=tuple(float(entry.weight) for entry in self.schedule),
            box_weights=tuple(float(entry.on_box) for entry in self.schedule),
            tau_move=self.tau_move,
            screening=not self.as_printed,
            pursuit=None if self.as_printed else Pursuit(),
            tuning=Tuning(),
            search=search,
            sweep_length=self.sweep_length,
            chunk_sweeps=max(chunk // residual.period, 1) * residual.period,
            replicas=replicas,
        )


def _behind(
    noise: Noise, num_rows: int, optional: bool, sweep_length: int
) -> tuple[Residual, Search | None]:
    """The residual with a background behind this noise, and the search for a kernel to hold."""
    process, search, period = Background(), Search(optional=optional), PERIOD
    if optional and num_rows > LONG_ROWS:
        search = replace(search, few_ridges=(), least_gain=LONG_GAIN)
    if isinstance(noise, Sampled):
        process = replace(process, neighbours=0, cell_rows=CELL_ROWS)
        # The noise's unknowns make the evidence wander by about √n.
        search = replace(search, least_rise=2 * math.sqrt(padded_rows(num_rows)), patience=2)
        period *= 1 if num_rows <= 512 else 2
    if isinstance(noise, Student | Heteroscedastic):
        noise = replace(noise, steps=4 * noise.steps)
        # Prediction factorises again for each update of the rows' precisions.
        process = replace(process, exact_prediction_rows=2048)
    if isinstance(noise, Probit):
        process = replace(process, exact_rows=SAMPLED_ROWS)
    if isinstance(noise, Latent) and not SAMPLED_ROWS < num_rows <= process.exact_rows:
        period = LATENT_PERIOD
    residual = Residual(noise=noise, noise_floor=BACKGROUND_FLOOR, period=period // sweep_length)
    if num_rows > SAMPLED_ROWS:
        every = residual.period if isinstance(noise, Sampled) else 1
        return replace(residual, background=process, period=every), search
    steps = min(100, 20 * (SAMPLED_ROWS // padded_rows(num_rows))) * period // PERIOD
    sampler = KernelSampler(steps=steps, absent=KernelSampler.absent * optional)
    if isinstance(noise, Probit):  # whose noise is never slight
        sampler = replace(sampler, noisy=1 - sampler.absent)
    return replace(residual, background=replace(process, sampler=sampler)), None


def _samples(num_rows: int, background: bool | str) -> bool:
    return bool(background) and num_rows <= SAMPLED_ROWS


PRESETS = {
    "paper": Preset(
        ZellnerSiow(), PAPER_MOVES, "walk", 20, 1, 4, 9000, 1000, None, as_printed=True
    ),
    "default": Preset(
        Shrinkage(),
        BOX_MOVES,
        "trade",
        50,
        1,
        8,
        5000,
        5000,
        100,
        patience=3,
        hasty=True,
        sampled=(4, 2000, 5000),
    ),
    "quick": Preset(
        Shrinkage(), GUIDED_MOVES, "trade", 25, 1, 4, 2000, 1500, 60, sampled=(4, 500, 1500)
    ),
    "thorough": Preset(Shrinkage(), BOX_MOVES, "trade", 50, 3, 4, 10_000, 32_000, 320, patience=3),
}
