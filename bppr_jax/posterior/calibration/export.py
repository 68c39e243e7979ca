"""A calibration in ArviZ's layout.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. An
*experiment* is one setting of the known inputs at which outputs were measured; the unknown inputs
are the same in all.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.space import Levels
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.export import LIBRARY, as_numbers, in_groups

SAMPLE = ("chain", "draw")
# No input's variable may take these names.
RESERVED = (*SAMPLE, "experiment", "output", "discrepancy", "noise_sd")


class Draws(NamedTuple):
    """The draws of a calibration. The first axis of each array runs through one chain at a time."""

    num_chains: int
    posterior: np.ndarray  # (draw, input): codes
    prior: np.ndarray  # likewise
    discrepancy: np.ndarray | None  # (draw,): a learnt discrepancy's sd over that of the outputs
    f: np.ndarray  # (draw, experiment, output): the simulator's outputs
    y: np.ndarray  # likewise: new measurements of them
    thinning: int  # f and y have one draw in this many


def to_arviz(
    emulation: Emulation, domain: Domain, measurements: Measurements, draws: Draws, notes: list[str]
) -> Any:
    """Arrange the draws and the observations in ArviZ's groups, with any warnings as `notes`."""
    import xarray as xr

    posterior, response = emulation.posterior, emulation.posterior.response
    inputs, grid = posterior.inputs, ("experiment", "output")

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(draws.num_chains, -1, *values.shape[1:])

    def input_variables(
        codes: np.ndarray, is_wanted: np.ndarray, dims: tuple[str, ...]
    ) -> dict[str, Any]:
        """Return an xarray variable (dims, values, attrs) for each input that is wanted."""
        numbers, variables_by_name = as_numbers(inputs, codes), {}
        for column in np.flatnonzero(is_wanted):
            dimension, values, attrs = domain.dimensions[column], numbers[:, column], {}
            levels = dimension.feature.known_levels
            if levels and isinstance(levels[0], str):
                values, attrs = values.astype(int), {"levels": json.dumps(levels)}
            elif dims == SAMPLE and not isinstance(dimension.marginal, Levels):
                values = dimension.values(codes[:, column])
                attrs = {"scale": "log"} if dimension.marginal.logarithmic else {}
            if (
                name := _variable_name(dimension.feature.name, inputs.names)
            ) != dimension.feature.name:
                attrs["input"] = dimension.feature.name
            variables_by_name[name] = dims, by_chain(values) if dims == SAMPLE else values, attrs
        return variables_by_name

    groups: dict[str, dict[str, Any]] = {
        "posterior": input_variables(draws.posterior, ~measurements.known, SAMPLE),
        "prior": input_variables(draws.prior, ~measurements.known, SAMPLE),
        "posterior_predictive": {"y": (SAMPLE + grid, by_chain(draws.y))},
        "predictions": {"f": (SAMPLE + grid, by_chain(draws.f))},
        "observed_data": {"y": (grid, measurements.values)},
        "constant_data": input_variables(measurements.codes, measurements.known, grid[:1]),
    }
    groups["constant_data"]["noise_sd"] = grid, measurements.noise_sd
    if draws.discrepancy is not None:
        shared = np.ptp(emulation.output_sds) == 0
        sizes = emulation.output_sds[0] if shared else emulation.output_sds
        sd = by_chain(np.multiply.outer(draws.discrepancy, sizes))
        groups["posterior"]["discrepancy"] = (*SAMPLE, "output")[: sd.ndim], sd
    datasets = {}
    for name, variables in groups.items():
        data = xr.Dataset(variables, attrs=LIBRARY)
        labels: dict[Any, Any] = {dim: np.arange(size) for dim, size in data.sizes.items()}
        if name in ("posterior_predictive", "predictions"):
            labels["draw"] *= draws.thinning
        if "output" in labels:
            labels["output"] = list(response.names)
        data = data.assign_coords(labels)
        # A dimension that the caller's data did not have is dropped.
        if not response.multivariate:
            data = data.isel(output=0, drop=True, missing_dims="ignore")
        if len(measurements.values) == 1 and not measurements.known.any():
            data = data.isel(experiment=0, drop=True, missing_dims="ignore")
        datasets[name] = data
    unknown = domain.marginal(np.flatnonzero(~measurements.known))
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
