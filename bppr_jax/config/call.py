"""The options of a fit as its caller gives them, each declared once.

`fit`, `fit_batch`, `prepare_job` and the estimators all take their signatures from here.
"""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

from bppr_jax.model.prior import Prior

P = ParamSpec("P")
Given = TypeVar("Given")
Result = TypeVar("Result")


@dataclass(kw_only=True, eq=False, repr=False)
class SharedSettings:
    """The options that `fit` and both estimators share. The docstring of `fit` explains them."""

    space: Any = None
    preset: str = "default"
    prior: Prior | None = None
    background: bool | str | None = None
    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    thinning: int | None = None
    categorical: Any = None
    missing: str = "error"
    init_strategy: str | None = None
    chain_method: str | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class Settings(SharedSettings):
    """With those that a classifier has no use for."""

    likelihood: str = "gaussian"
    noise_sd: Any = None
    limits: tuple[float | None, float | None] | None = None
    transform: str | None = None
    num_components: int | float | None = None
    basis: Any = None
    scale_outputs: bool = False


@dataclass(kw_only=True, eq=False, repr=False)
class Call(Settings):
    """All the arguments of `fit`."""

    X: Any = field(kw_only=False)
    y: Any = field(kw_only=False)
    weights: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    seed: int = 0
    progress_bar: bool = True


def takes(
    declaration: Callable[P, Given],
) -> Callable[[Callable[[Given], Result]], Callable[P, Result]]:
    """Give a function of one dataclass the signature of that class, for editors and `help`."""

    def decorate(function: Callable[[Given], Result]) -> Callable[P, Result]:
        returns = inspect.signature(function).return_annotation
        signature = inspect.signature(declaration).replace(return_annotation=returns)

        @functools.wraps(function)
        def called(*args: P.args, **kwargs: P.kwargs) -> Result:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(declaration(*args, **kwargs))

        called.__signature__ = signature  # type: ignore[attr-defined]
        called.__annotations__ = declaration.__init__.__annotations__ | {"return": returns}  # type: ignore[misc]
        called.__kwdefaults__ = declaration.__init__.__kwdefaults__  # type: ignore
        return called

    return decorate
