"""The draws in ArviZ's layout.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. A *component*
is one of the responses that are fitted separately: y itself, or a principal component of several
outputs.
"""

import json
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from bppr_jax._version import __version__
from bppr_jax.data import InputEncoding
from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.gp_summary import Variables, column_names, gp_variables, samples_kernel
from bppr_jax.posterior.log_likelihood import MAX_GROUP_SIZE, log_density
from bppr_jax.posterior.log_likelihood import log_likelihood as row_log_likelihood
from bppr_jax.posterior.noise import of_training_rows

LIBRARY = {"inference_library": "bppr_jax", "inference_library_version": __version__}


def to_arviz(
    posterior: Posterior,
    codes: np.ndarray | None,
    log_likelihood: bool | Literal["by_output"] | None,
    posterior_predictive: bool | None,
    rng: np.random.Generator,
) -> Any:
    """Return a DataTree under ArviZ 1, or an InferenceData before it, with f at any `codes`."""
    if isinstance(log_likelihood, str) and log_likelihood != "by_output":
        raise ValueError(f'log_likelihood must be a bool or "by_output", not {log_likelihood!r}.')
    sample = ("chain", "draw")
    by_component = (*sample, "component")
    scalars = posterior.scalars
    groups: dict[str, Variables] = {
        "posterior": {name: (by_component, values) for name, values in scalars.items()},
        "sample_stats": {
            "acceptance_rate": (by_component, posterior.stats.acceptance.swapaxes(1, 2).copy())
        },
        "observed_data": {"y": (("observation", "output"), posterior.Y.copy())},
        "constant_data": {
            "X": (("observation", "feature"), as_numbers(posterior.inputs, posterior.codes))
        },
    }
    # An optimised kernel is constant within each chain, which ArviZ's diagnostics cannot use.
    groups["posterior" if samples_kernel(posterior) else "sample_stats"] |= gp_variables(posterior)
    if (densities := log_density(posterior)) is not None:
        groups["sample_stats"]["lp"] = by_component, densities
    if (diverging := posterior.stats.diverging) is not None:
        # ArviZ's plots take one flag for each draw.
        groups["sample_stats"]["diverging"] = sample, diverging.any(axis=1)
    for name in ("weights", "noise_sd"):
        if (given := getattr(posterior.noise.rows, name)) is not None:
            groups["constant_data"][name] = ("observation",), given.copy()
    if codes is not None:
        groups["posterior"]["f"] = (*sample, "point", "output"), predict.draws(posterior, codes)
        groups["constant_data"]["X_f"] = ("point", "feature"), as_numbers(posterior.inputs, codes)
    if log_likelihood is None and not posterior.response.component_sd.any():
        log_likelihood = False
    if _wanted("log_likelihood", log_likelihood, posterior.total_draws * len(posterior.Y)):
        dims, values = (*sample, "observation"), row_log_likelihood(posterior)
        groups["log_likelihood"] = {"y": (dims, values)}
        if log_likelihood == "by_output":
            # `loo_pit` wants y's shape. Each output takes the weights that leave out its whole row.
            values = np.repeat(values[..., None], posterior.Y.shape[1], axis=-1)
            groups["log_likelihood"] = {"y": ((*dims, "output"), values)}
    size = posterior.total_draws * posterior.Y.size
    if _wanted("posterior_predictive", posterior_predictive, size):
        noise = of_training_rows(posterior)
        values = predict.draws(posterior, posterior.codes, rng, noise, leave_one_out=True)
        groups["posterior_predictive"] = {"y": ((*sample, "observation", "output"), values)}

    datasets = {name: _dataset(posterior, variables) for name, variables in groups.items()}
    levels = {f.name: f.known_levels for f in posterior.inputs.features if f.levels}
    datasets["constant_data"].attrs["levels"] = json.dumps(levels)
    if space := posterior.inputs.space:
        datasets["constant_data"].attrs["space"] = json.dumps(space.to_list())
    if classes := posterior.response.classes:
        datasets["observed_data"].attrs["classes"] = json.dumps(classes)
    return in_groups(datasets)


def join_exports(exports: Sequence[Any], names: Sequence[str | int]) -> Any:
    """Join several fits' exports along a dimension `dataset`, in the groups that they all have."""
    import xarray as xr

    # A DataTree calls its groups children.
    groups = [list(getattr(export, "children", export)) for export in exports]
    num_chains, num_draws = (
        min(export["posterior"].sizes[dim] for export in exports) for dim in ("chain", "draw")
    )

    def thinned(part: Any) -> Any:
        """Return a group with that many chains, and that many draws spread over its whole run."""
        if "draw" not in part.dims:
            return part
        draws = np.linspace(0, part.sizes["draw"] - 1, num_draws).round().astype(int)
        return part.isel(chain=slice(num_chains), draw=draws).assign_coords(draw=range(num_draws))

    labels = list(names) if len(set(map(type, names))) == 1 else list(map(str, names))
    datasets = {}
    for group in groups[0]:
        if all(group in present for present in groups):
            parts = [
                xr.Dataset(export[group].data_vars, attrs=export[group].attrs) for export in exports
            ]
            joined = xr.concat(
                list(map(thinned, parts)),
                dim="dataset",
                join="outer",
                combine_attrs="drop_conflicts",
            )
            joined = joined.transpose("chain", "draw", ..., missing_dims="ignore")
            datasets[group] = joined.assign_coords(dataset=labels)
    return in_groups(datasets)


def in_groups(datasets: dict[str, Any]) -> Any:
    """Put data sets in the container that the installed ArviZ uses."""
    import arviz as az
    import xarray as xr

    if az.__version__.startswith("0."):
        return az.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def as_numbers(inputs: InputEncoding, codes: np.ndarray) -> np.ndarray:
    """Return the inputs in the user's units. A category of text keeps its level index."""
    values = codes.copy()
    for column, feature in zip(values.T, inputs.features, strict=True):
        if feature.interpolates:  # It held just two numbers, which are coded as 0 and 1.
            column[:] = (1 - column) * feature.lower + column * feature.upper
        elif feature.levels:
            present = ~np.isnan(column)
            column[present] = feature.level_numbers[column[present].astype(int)]
    return values


def _dataset(posterior: Posterior, variables: Variables) -> Any:
    """Return one group as a labelled data set. A vector y has no component or output dimension."""
    import xarray as xr

    data = xr.Dataset(variables, attrs=LIBRARY)
    if not posterior.response.multivariate:
        data = data.isel(component=0, output=0, missing_dims="ignore")
    names = {"feature": list(posterior.inputs.names), "output": list(posterior.response.names)}
    names["column"] = column_names(posterior)
    return data.assign_coords(
        {dim: names.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
    )


def _wanted(group: str, choice: bool | str | None, size: int) -> bool:
    """Return whether to build a large group, and warn if its size alone leaves it out."""
    if choice is None and size > MAX_GROUP_SIZE:
        warnings.warn(
            f"The {group} group is left out, because it would take {8 * size / 1e9:.1f} GB. Pass "
            f"{group}=True to build it, or {group}=False to silence this warning.",
            stacklevel=4,
        )
        return False
    return choice is None or bool(choice)
