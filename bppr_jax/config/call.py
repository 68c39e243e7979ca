"""The arguments of `fit`, each declared once with its type, its default and any flag.

The signatures of `fit` and `fit_batch`, the parameters of the scikit-learn estimators and the flags
of `bppr fit` are all derived from these classes. The docstring of `fit` explains each option.
"""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, ParamSpec, TypeVar

from bppr_jax.config.presets import LIKELIHOODS
from bppr_jax.model.prior import Prior

Parameters = ParamSpec("Parameters")
Arguments = TypeVar("Arguments")
Result = TypeVar("Result")


class Flag(NamedTuple):
    """How an option appears on the command line, where num_chains is called --num-chains."""

    type: type  # to which the typed text is converted; `bool` makes a switch that takes no value
    metavar: str | None  # stands for the value in the help
    help: str


def option(default: Any, flag: Flag) -> Any:
    """Declare an option that is also a flag of `bppr fit`."""
    return field(default=default, metadata={"flag": flag})


def _count(help: str) -> Any:
    """Declare a whole number that the preset chooses unless the caller does."""
    return option(None, Flag(int, "N", f"{help} Default: the preset's."))


@dataclass(kw_only=True, eq=False, repr=False)
class SharedSettings:
    """The options of `fit` that both the regressor and the classifier take."""

    space: Any = None  # the declared ranges or distributions of the inputs
    preset: str = "default"
    prior: Prior | None = None
    # Whether the model has a Gaussian process beside its ridges.
    background: bool | str | None = option(
        None, Flag(str, "auto|true|false", "Add a Gaussian process for what the ridges miss.")
    )
    num_chains: int | None = _count("The number of independent chains.")
    num_warmup: int | None = _count("Warm-up iterations per chain, which are discarded.")
    num_samples: int | None = _count("Iterations per chain after warm-up.")
    thinning: int | None = _count("Keep one iteration in this many.")
    categorical: Any = None
    missing: str = option(
        "error",
        Flag(str, "error|drop|impute", "Refuse missing values, drop their rows, or fill them in."),
    )
    init_strategy: str | None = None
    chain_method: str | None = None
    device: Any = option(  # noqa: RUF009 (it returns a `field`)
        None, Flag(str, "cpu|gpu", "Where the chains run. Default: a GPU only for many chains.")
    )


@dataclass(kw_only=True, eq=False, repr=False)
class RegressionSettings(SharedSettings):
    """Adds the options that the regressor takes and the classifier does not."""

    likelihood: str = option(
        "gaussian", Flag(str, "|".join(LIKELIHOODS), "The distribution of the target given f.")
    )
    noise_sd: Any = None
    limits: tuple[float | None, float | None] | None = option(
        None, Flag(str, "LOWER,UPPER", "Limits that the target cannot pass, such as 0,none or 0,1.")
    )
    transform: str | None = option(
        None, Flag(str, "auto|identity|log", "Fit a learned power of the target, or its log.")
    )
    num_components: int | float | None = option(
        None,
        Flag(str, "N", "For several targets: how many components, or their share of variance."),
    )
    basis: Any = None
    scale_outputs: bool = option(
        False, Flag(bool, None, "Standardise targets that are in different units.")
    )


@dataclass(kw_only=True, eq=False, repr=False)
class Call(RegressionSettings):
    """All the arguments of `fit`. Those added here reach an estimator in other ways, if at all."""

    X: Any = field(kw_only=False)
    y: Any = field(kw_only=False)
    weights: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    seed: int = 0
    progress_bar: bool = True


# The options whose flags are derived. `bppr fit` itself declares those that name a file or a
# column, and those that it shares with other commands.
FLAGS: dict[str, Flag] = {
    declared.name: declared.metadata["flag"] for declared in fields(Call) if declared.metadata
}


def takes(
    declaration: Callable[Parameters, Arguments],
) -> Callable[[Callable[[Arguments], Result]], Callable[Parameters, Result]]:
    """Turn a function of one dataclass into a function of that dataclass's fields.

    `@takes(Call) def fit(call)` is called as `fit(X, y, seed=1)`, and shows that signature to
    editors and to `help`.
    """

    def decorate(function: Callable[[Arguments], Result]) -> Callable[Parameters, Result]:
        return_type = inspect.signature(function).return_annotation
        signature = inspect.signature(declaration).replace(return_annotation=return_type)

        @functools.wraps(function)
        def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                # The message should name the function that the user called, not the dataclass.
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(declaration(*args, **kwargs))

        constructor = declaration.__init__  # type: ignore[misc]
        wrapper.__signature__ = signature  # type: ignore[attr-defined]
        wrapper.__annotations__ = constructor.__annotations__ | {"return": return_type}
        wrapper.__kwdefaults__ = constructor.__kwdefaults__  # type: ignore[attr-defined]
        return wrapper

    return decorate
