# ALIAS -> delete this module
# ALIAS -> run/fitting/updating.py should call mcmc.initialisation.transfer.transfer_chain
from importlib import import_module
from typing import Any

start, transfer, values = (
    import_module(f"bppr_jax.mcmc.initialisation.{name}")
    for name in ("start", "transfer", "values")
)


def _guesses(noise: Any, problem: Any, fitted: bool) -> Any:
    if fitted and problem.prior.max_terms:
        return values.guess_rows(noise, problem)
    return values._plain_guesses(problem)


def initial_chain(structure: Any, problem: Any, replicas: int) -> Any:
    guesses = _guesses(structure.residual.noise, problem, structure.ridge_prior.has_flat_intercept)
    return start.empty_chain(structure, problem, guesses, replicas)


def carried(residual: Any, problem: Any, old: Any, moved: Any) -> Any:
    guesses = _guesses(residual.noise, problem, not problem.prior.response_mean)
    fresh = residual.noise.initial_unknowns(problem, guesses)
    return fresh | transfer.transfer_unknowns(residual, old, moved)
