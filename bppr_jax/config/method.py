"""A method: the model and the sampler of a fit, with every one of their constants.

A preset fills one in when a fit is first made. Everything after that, saved files included, reads
the method alone, so a saved fit outlives any change to the presets.

The terms of f belong to families, such as ridge functions and boxes, and the schedule lists the
moves that change them, with their weights. The residual is the model of what the terms leave:
noise, and perhaps a Gaussian process.
"""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from bppr_jax.mcmc.initialisation.directions import Pursuit
from bppr_jax.mcmc.sampler import Sampler, Tuning
from bppr_jax.mcmc.schedule import MOVES_BY_NAME, Entry, Schedule
from bppr_jax.mcmc.warmup.race import Race
from bppr_jax.mcmc.warmup.search import KernelSearch
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.noise import NOISES
from bppr_jax.model.padding import SizeClass
from bppr_jax.model.residual import Residual
from bppr_jax.model.responses import Binary, Identity, Limited, Power, Response
from bppr_jax.model.ridge_priors import RidgePrior, Shrinkage, ZellnerSiow
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import OPTIONAL_FAMILIES, TermFamily

# A saved file records each part of a method as its fields, with its class's name under "kind".
_PARTS: tuple[Any, ...] = (
    *(ZellnerSiow, Shrinkage, *OPTIONAL_FAMILIES),
    *(Residual, GaussianProcess, Hyperprior, *NOISES),
    *(Identity, Power, Binary, Limited),
    *(Pursuit, KernelSearch, Race),
)
PARTS_BY_NAME = {part.name: part for part in _PARTS}
# The fields that saved files know by another name.
_STORED_FIELD_NAMES: dict[type, dict[str, str]] = {
    Residual: {"gp": "background"},
    GaussianProcess: {
        "hyperprior": "sampler",
        "dense_rows": "head_rows",
        "block_rows": "cell_rows",
    },
    Hyperprior: {
        "log_variance_edges": "log_sizes",
        "prob_absent": "absent",
        "prob_noisy": "noisy",
        "log_overall_scale": "reach",
        "scale_spread": "rate_spread",
        "inclusion_shapes": "read_share",
    },
}


@dataclass(frozen=True, kw_only=True)
class Method:
    """The parts of a fit's model, and the settings of its sampler."""

    ridge_prior: RidgePrior
    optional_families: tuple[TermFamily, ...]  # of the terms of f, besides ridges
    count_dispersion: float  # of the prior on the mean number of ridges; see `PriorArrays`
    residual: Residual
    response: Response  # the map between the standardised y and what the terms fit
    schedule: Schedule
    tau_move: str  # the extra move of τ, which scales the coefficients' prior variance
    screening: bool  # whether proposals favour the inputs that a quick fit finds promising
    pursuit: Pursuit | None  # finds the initial directions, from which guided births propose
    tuning: Tuning
    search: KernelSearch | None  # for a kernel that is optimised in warm-up
    race: Race | None  # for a start that is chosen among several
    sweep_length: int  # the most iterations in a sweep, which ends in a Gibbs step
    chunk_sweeps: int  # the sweeps in one call of the compiled sampler
    replicas: int  # the number of temperatures in each chain
    draws_together: int  # the consecutive sweeps whose draws are kept; see `Plan`
    size_class: SizeClass

    @property
    def move_names(self) -> tuple[str, ...]:
        """Return the names of the scheduled moves, in order."""
        return tuple(entry.move.__name__ for entry in self.schedule)

    def sampler(self, structure: Structure, vectorized: bool) -> Sampler:
        """Return the settings with which the sampler is compiled."""
        return Sampler(
            structure, self.schedule, self.tau_move, self.tuning, self.sweep_length, vectorized
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the stored form, which has only values that JSON can hold."""
        stored = _part_to_dict(self, skipped=("schedule", "optional_families"))
        stored["move_names"] = self.move_names
        stored["move_weights"] = [float(entry.weight) for entry in self.schedule]
        present = {family.name: _part_to_dict(family) for family in self.optional_families}
        for family in OPTIONAL_FAMILIES:
            stored[family.name] = present.get(family.name)
            weights = [float(entry.weight_on(family.name)) for entry in self.schedule]
            stored[_weights_key(family)] = weights
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Method":
        """Read the result of `to_dict`. A file may be older than a family, and so lack its name."""
        families = [_read(stored[f.name]) for f in OPTIONAL_FAMILIES if stored.get(f.name)]
        schedule = []
        for index, name in enumerate(stored["move_names"]):
            pairs = [(family.name, stored[_weights_key(family)][index]) for family in families]
            family_weights = tuple((family, weight) for family, weight in pairs if weight)
            schedule.append(
                Entry(MOVES_BY_NAME[name], stored["move_weights"][index], family_weights)
            )
        already_read = {
            "optional_families": tuple(families),
            "schedule": tuple(schedule),
            "tuning": _part_from_dict(Tuning, stored["tuning"]),
            "size_class": SizeClass(*stored["size_class"]),
        }
        return _part_from_dict(cls, stored | already_read)


def _weights_key(family: Any) -> str:
    """Return the name under which a file keeps the moves' weights on a family's terms."""
    return f"{family.singular}_weights"


def _stored_name(part_class: type, field_name: str) -> str:
    return _STORED_FIELD_NAMES.get(part_class, {}).get(field_name, field_name)


def _part_to_dict(part: Any, skipped: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return a dataclass as nested dictionaries."""
    stored = {"kind": part.name} if hasattr(part, "name") else {}
    for field in fields(part):
        if field.name not in skipped:
            value = getattr(part, field.name)
            name = _stored_name(type(part), field.name)
            stored[name] = _part_to_dict(value) if is_dataclass(value) else value
    return stored


def _part_from_dict(part_class: Any, stored: dict[str, Any]) -> Any:
    """Build a dataclass from its stored form.

    A missing constant is an error, since today's default may not be what the fit ran with.
    """
    names = [field.name for field in fields(part_class)]
    return part_class(**{name: _read(stored[_stored_name(part_class, name)]) for name in names})


def _read(value: Any) -> Any:
    """Return the value of one field from its stored form."""
    if isinstance(value, dict):
        return _part_from_dict(PARTS_BY_NAME[value["kind"]], value)
    return tuple(value) if isinstance(value, list) else value
