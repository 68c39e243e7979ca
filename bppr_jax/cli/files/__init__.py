"""Read tables and spaces from users' files, and write CSV. `reading` lists the steps."""

from bppr_jax.cli.files.reading import read_table
from bppr_jax.cli.files.spaces import read_space
from bppr_jax.cli.files.writing import write_csv

__all__ = ["read_space", "read_table", "write_csv"]
