"""Former names of the functions in `terms.py`."""

from bppr_jax.posterior.function.terms import sum_terms as evaluate_in_blocks
from bppr_jax.posterior.function.terms import trace_terms as evaluate

__all__ = ["evaluate", "evaluate_in_blocks"]
