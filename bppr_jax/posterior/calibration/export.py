"""A calibration in ArviZ's layout."""

import json
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.space import Levels
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.export import LIBRARY, as_numbers, in_groups

SAMPLE = ("chain", "draw")
RESERVED = (*SAMPLE, "experiment", "output", "discrepancy", "noise_sd")


class Draws(NamedTuple):
    """The leading axis of each array runs through one chain after another."""

    num_chains: int
    posterior: np.ndarray  # codes
    prior: np.ndarray
    discrepancy: np.ndarray | None  # over the outputs' variation
    f: np.ndarray  # (..., experiment, output)
    y: np.ndarray
    every: int  # the last two are of one draw in so many


def to_arviz(
    emulation: Emulation, domain: Domain, measurements: Measurements, draws: Draws, notes: list[str]
) -> Any:
    import xarray as xr

    posterior, response = emulation.posterior, emulation.posterior.response
    inputs, grid = posterior.inputs, ("experiment", "output")

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(draws.num_chains, -1, *values.shape[1:])

    def columns(codes: np.ndarray, wanted: np.ndarray, dims: tuple[str, ...]) -> dict[str, Any]:
        numbers, variables_by_name = as_numbers(inputs, codes), {}
        for place in np.flatnonzero(wanted):
            dimension, values, attrs = domain.dimensions[place], numbers[:, place], {}
            levels = dimension.feature.known_levels
            if levels and isinstance(levels[0], str):
                values, attrs = values.astype(int), {"levels": json.dumps(levels)}
            elif dims == SAMPLE and not isinstance(dimension.marginal, Levels):
                values = dimension.values(codes[:, place])
                attrs = {"scale": "log"} if dimension.marginal.logarithmic else {}
            if (
                name := _variable_name(dimension.feature.name, inputs.names)
            ) != dimension.feature.name:
                attrs["input"] = dimension.feature.name
            variables_by_name[name] = dims, by_chain(values) if dims == SAMPLE else values, attrs
        return variables_by_name

    groups: dict[str, dict[str, Any]] = {
        "posterior": columns(draws.posterior, ~measurements.known, SAMPLE),
        "prior": columns(draws.prior, ~measurements.known, SAMPLE),
        "posterior_predictive": {"y": (SAMPLE + grid, by_chain(draws.y))},
        "predictions": {"f": (SAMPLE + grid, by_chain(draws.f))},
        "observed_data": {"y": (grid, measurements.values)},
        "constant_data": columns(measurements.codes, measurements.known, grid[:1]),
    }
    groups["constant_data"]["noise_sd"] = grid, measurements.noise_sd
    if draws.discrepancy is not None:
        shared = np.ptp(emulation.sizes) == 0
        sizes = emulation.sizes[0] if shared else emulation.sizes
        sd = by_chain(np.multiply.outer(draws.discrepancy, sizes))
        groups["posterior"]["discrepancy"] = (*SAMPLE, "output")[: sd.ndim], sd
    datasets = {}
    for name, variables in groups.items():
        data = xr.Dataset(variables, attrs=LIBRARY)
        labels: dict[Any, Any] = {dim: np.arange(size) for dim, size in data.sizes.items()}
        if name in ("posterior_predictive", "predictions"):
            labels["draw"] *= draws.every
        if "output" in labels:
            labels["output"] = list(response.names)
        data = data.assign_coords(labels)
        if not response.multivariate:
            data = data.isel(output=0, drop=True, missing_dims="ignore")
        if len(measurements.values) == 1 and not measurements.known.any():
            data = data.isel(experiment=0, drop=True, missing_dims="ignore")
        datasets[name] = data
    unknown = Domain(
        [
            dimension
            for dimension, known in zip(domain.dimensions, measurements.known, strict=True)
            if not known
        ]
    )
    datasets["posterior"].attrs |= {"assumed": str(unknown), "warnings": "\n".join(notes)}
    if not response.multivariate:
        datasets["observed_data"].attrs["output"] = response.names[0]
    return in_groups(datasets)


def _variable_name(name: str, names: tuple[str, ...]) -> str:
    """Return a name that ArviZ can hold: it has no slash, and is none of our dimensions."""
    variable = name.replace("/", "∕")
    while variable in RESERVED or (variable != name and variable in names):
        variable += "_"
    return variable
