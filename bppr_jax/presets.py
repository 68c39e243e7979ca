"""The presets: what a new fit takes for its method and its lengths."""

from typing import NamedTuple

from bppr_jax.engine.plan import chunk_sweeps
from bppr_jax.mcmc.schedule import PAPER_MOVES, RICH_MOVES, Schedule, Tuning, move_names
from bppr_jax.method import Method
from bppr_jax.model.problem import round_up
from bppr_jax.model.residuals import White
from bppr_jax.model.responses import Identity
from bppr_jax.model.ridge_priors import RidgePrior, Shrinkage, ZellnerSiow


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
    as_printed: bool = False  # the paper's, to which nothing is added

    def for_rows(self, num_rows: int) -> "Preset":
        """An iteration's cost grows with the rows, so large tables get fewer, shorter chains."""
        if self.as_printed or num_rows <= 1500:
            return self
        eighths = min(max(round(8 * 3000 / num_rows), 2), 8)
        return self._replace(
            num_chains=4,
            num_warmup=self.num_warmup * eighths // 8,
            num_samples=self.num_samples * eighths // 8,
        )

    def method(self, num_rows: int) -> Method:
        return Method(
            ridge_prior=self.ridge_prior,
            residual=White(),
            response=Identity(),
            move_names=tuple(move_names(self.schedule)),
            move_weights=tuple(float(entry.weight) for entry in self.schedule),
            tau_move=self.tau_move,
            screening=not self.as_printed,
            tuning=Tuning(),
            sweep_length=self.sweep_length,
            chunk_sweeps=chunk_sweeps(self.sweep_length, round_up(num_rows, 64), self.replicas),
            replicas=self.replicas,
        )


PRESETS = {
    "paper": Preset(ZellnerSiow(), PAPER_MOVES, "walk", 20, 1, 4, 9000, 1000, None, True),
    "default": Preset(Shrinkage(), RICH_MOVES, "trade", 50, 1, 8, 8000, 8000, 160),
    "thorough": Preset(Shrinkage(), RICH_MOVES, "trade", 50, 6, 4, 12_000, 48_000, 400),
}
