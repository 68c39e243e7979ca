"""The caller's arrays, lists and frames, seen as a `Table` of `Column`s."""

from bppr_jax.data.tables.columns import Column
from bppr_jax.data.tables.containers import as_new_rows, as_table, check_aligned, is_scalar
from bppr_jax.data.tables.table import Table

__all__ = ["Column", "Table", "as_new_rows", "as_table", "check_aligned", "is_scalar"]
