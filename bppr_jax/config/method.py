"""A method: the model and the sampler of a fit, with every constant.

A preset fills one in when a fit is first made. Everything after that, files included, reads the
method alone, so a stored fit outlives any change to the presets.
"""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from bppr_jax.mcmc.schedule import MOVES, TAU_MOVES, Entry, Sampler, Tuning
from bppr_jax.mcmc.warmup.search import Search
from bppr_jax.model.boxes import Boxes
from bppr_jax.model.gp.process import Background
from bppr_jax.model.gp.sampling import KernelSampler
from bppr_jax.model.guides import Pursuit
from bppr_jax.model.noise import Censored, Heteroscedastic, Probit, Student, White
from bppr_jax.model.residual import Residual
from bppr_jax.model.responses import Binary, Identity, Limited, Power, Response
from bppr_jax.model.ridge_priors import RidgePrior, Shrinkage, ZellnerSiow
from bppr_jax.model.structure import Structure

_NOISES = White, Student, Heteroscedastic, Probit, Censored
_RESIDUALS = Residual, Background, KernelSampler, Search, *_NOISES
_KINDS = ZellnerSiow, Shrinkage, *_RESIDUALS, Identity, Power, Binary, Limited, Pursuit, Boxes
KINDS: dict[str, Any] = {kind.name: kind for kind in _KINDS}


@dataclass(frozen=True, kw_only=True)
class Method:
    ridge_prior: RidgePrior
    residual: Residual
    response: Response
    boxes: Boxes | None
    move_names: tuple[str, ...]
    move_weights: tuple[float, ...]
    box_weights: tuple[float, ...]  # of the same moves, on a box
    tau_move: str
    screening: bool  # whether proposals favour the inputs that a quick fit finds promising
    pursuit: Pursuit | None  # which finds the guides of the guided moves
    tuning: Tuning
    search: Search | None  # for a kernel that is fitted in warm-up
    sweep_length: int
    chunk_sweeps: int
    replicas: int  # temperatures for each chain

    def sampler(self, structure: Structure, vectorized: bool) -> Sampler:
        moves = map(MOVES.__getitem__, self.move_names)
        schedule = tuple(map(Entry, moves, self.move_weights, self.box_weights))
        tau_move = TAU_MOVES[self.tau_move]
        return Sampler(structure, schedule, tau_move, self.tuning, self.sweep_length, vectorized)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        return _plain(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Method":
        return _whole(cls, stored | {"tuning": _whole(Tuning, stored["tuning"])})


def _plain(value: Any) -> Any:
    if not is_dataclass(value):
        return value
    stored = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return stored | ({"kind": value.name} if hasattr(value, "name") else {})


def _whole(kind: Any, stored: dict[str, Any]) -> Any:
    """A missing constant is an error, since today's default may not be what the fit ran with."""

    def read(value: Any) -> Any:
        if isinstance(value, dict):
            return _whole(KINDS[value["kind"]], value)
        return tuple(value) if isinstance(value, list) else value

    return kind(**{field.name: read(stored[field.name]) for field in fields(kind)})
