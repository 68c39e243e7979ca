"""The cost of reading tables, and of refusing those that are too large.

python -m benchmarks.reading [growth] [refusals]
"""

import bz2
import gzip
import lzma
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
from pyarrow import feather, parquet

from benchmarks.harness.measure import header, in_new_process, peak_bytes, row, run_parts
from bppr_jax.cli.files import read_table
from bppr_jax.data import DataError, fit_inputs


def cost(path: Path) -> tuple[float, int, int, str]:
    """Read a file, and return the CPU seconds, the peak memory before and after, and any error."""
    before, start, message = peak_bytes(), time.process_time(), ""
    try:
        fit_inputs(read_table(path, unused=()))
    except DataError as error:
        message = str(error).removeprefix(f"{path}: ")
    return time.process_time() - start, before, peak_bytes(), message


def growth() -> None:
    """Print the time and memory that reading takes as the number of rows grows."""
    header("rows of 5 numbers and a category", "CPU seconds", "added MB")
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            frame = pd.DataFrame(rng.normal(size=(rows, 5)).round(6), columns=list("abcde"))
            frame["kind"] = rng.choice(["red", "green", "blue"], rows)
            frame.to_csv(path := Path(folder) / "table.csv", index=False)
            seconds, before, after, message = in_new_process(cost, path)
            assert not message, message
            row(f"{rows:,}", seconds, round((after - before) / 1e6))


def oversize_files(folder: Path) -> Iterator[tuple[str, Path]]:
    """Write each kind of file that passes a limit in turn, and yield its description and path."""
    path = folder / "table"
    contents = {
        "one line of 200 MB": lambda: b"1.5," * 50_000_000,
        "a million columns": lambda: (b"1," * 999_999 + b"1\n") * 10,
        "a million levels": lambda: b"id,y\n" + b"".join(b"r%d,1.5\n" % i for i in range(10**6)),
    }
    for name, content in contents.items():
        path.write_bytes(content())
        yield name, path
    block = b"1.5,2.5\n" * 125_000
    for name, library in {"gzip": gzip, "bzip2": bz2, "xz": lzma}.items():
        path.write_bytes(library.compress(block) * 2000)
        yield f"2 GB in {name}", path
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("table.csv", block * 600)
    yield "600 MB in zip", path
    book = openpyxl.Workbook()
    for number in range(20_000):
        book.active.append([number, 1.5])
    book.active["XFD5"] = "stray"
    book.save(path)
    yield "a workbook of 20,000 rows with a cell at XFD5", path
    repeated = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    parquet.write_table(pa.table({"a": repeated}), path, compression="zstd", store_schema=False)
    yield f"10 GB of one string in {path.stat().st_size} bytes of Parquet", path
    zeros = pa.array(np.zeros(10_000_000))
    table = pa.table({f"x{position}": zeros for position in range(50)})
    feather.write_feather(table, path, compression="zstd", chunksize=len(zeros))
    yield "4 GB in one batch of Feather", path


def refusals() -> None:
    """Print the time and memory that it takes to refuse each oversize file."""
    header("input", "CPU seconds", "peak GB", "message")
    with tempfile.TemporaryDirectory() as folder:
        for name, path in oversize_files(Path(folder)):
            seconds, _, peak, message = in_new_process(cost, path)
            row(name, seconds, peak / 1e9, message or "not refused")


if __name__ == "__main__":
    run_parts(__doc__, growth, refusals)
