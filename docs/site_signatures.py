"""A Griffe extension that gives `fit` the signature that its callers see, and not its source's."""

import inspect
from typing import Any

import griffe

import bppr_jax


class DerivedSignature(griffe.Extension):
    """Lists the fields of the dataclass that `fit` takes as its parameters."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.path == "bppr_jax.api.fit":
            parameters = inspect.signature(bppr_jax.fit).parameters.values()
            func.parameters = griffe.Parameters(*map(_described, parameters))


def _described(parameter: inspect.Parameter) -> griffe.Parameter:
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    return griffe.Parameter(parameter.name, kind=kind, default=default)
