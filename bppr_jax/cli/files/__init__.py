"""Tables in files, as people and spreadsheets save them.

`reading` takes a text file through these modules in turn: `unpacking` (to bytes), `decoding` (to
text), `solvers` (to plain text), `delimited` (to rows), `header` (to names), `body` (to columns of
text) and `cells` (to values). A workbook's rows come from `workbooks` and `sheets`, and take the
last three steps. `arrow` reads Parquet and Feather, and `spaces` TOML.
"""

from bppr_jax.cli.files.reading import read_table
from bppr_jax.cli.files.spaces import read_space
from bppr_jax.cli.files.writing import write_csv

__all__ = ["read_space", "read_table", "write_csv"]
