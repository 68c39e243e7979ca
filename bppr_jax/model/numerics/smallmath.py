# ALIAS -> delete this module
from bppr_jax.model.numerics.second_forms import combine_rows as combine

__all__ = ["combine"]
# ALIAS -> combine is model.numerics.second_forms.combine_rows
