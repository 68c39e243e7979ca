"""Compressed and binary files, and the limits on size."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from bppr_jax.cli.files import read_table
from bppr_jax.data import DataError, fit_inputs, limits

TABLE = pd.DataFrame({"a": [0.125, 1.234, 3.5], "kind": ["u", "v", "u"], "y": [3, 1, 2]})
CSV = TABLE.to_csv(index=False).encode()


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def zipped(*contents, names=("t.csv", "u.csv")):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in zip(names, contents, strict=False):
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
PACKED = {
    "bz2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped(CSV),
    "zip from macOS": zipped(CSV, b"\0\5", names=("t.csv", "__MACOSX/._t.csv")),
    "feather": written(TABLE.to_feather),
    "gzipped parquet": gzip.compress(TABLE.to_parquet()),
}


@pytest.mark.parametrize("form", PACKED)
def test_compressed_tables(read, form):
    assert read(PACKED[form]).to_dict("list") == TABLE.to_dict("list")
    with pytest.raises(DataError, match=r"cannot be read|damaged"):
        read(PACKED[form][:-30])


@pytest.mark.parametrize(("name", "content"), [("t.csv.gz", CSV), ("t.xz", PACKED["bz2"])])
def test_compression_is_told_from_the_content_and_not_the_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read_table(tmp_path / name).to_dict("list") == TABLE.to_dict("list")


def test_bzip2_has_a_lower_limit_of_its_own(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BZIP2_BYTES", 10)
    assert len(read(PACKED["xz"])) == 3
    with pytest.raises(DataError, match="bzip2 file unpacks to more than the limit"):
        read(PACKED["bz2"])


@pytest.mark.parametrize("decimal", [None, ","])
def test_workbook(read, decimal):
    rows = [["A title"], [], *([None, *row] for row in ROWS), ["# a note"]]
    frame = read(workbook(runs=rows), decimal=decimal)
    assert frame.to_dict("list") == TABLE.to_dict("list")
    assert frame.index.tolist() == [4, 5, 6]


def test_old_workbook(read):
    pytest.importorskip("xlrd")
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("runs")
    for i, row in enumerate(ROWS):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    assert read(written(book.save)).to_dict("list") == TABLE.to_dict("list")


def test_sheets(read):
    content = workbook(notes=[["about"]], runs=ROWS)
    for sheet in ("runs", "3"):
        assert read(content, sheet=sheet).to_dict("list") == TABLE.to_dict("list")
    for sheet in (None, "absent"):
        with pytest.raises(DataError, match=r"'notes', 'runs'") as error:
            read(content, sheet=sheet)
        assert "--sheet" in str(error.value)


def test_a_workbook_keeps_its_errors(read):
    frame = read(workbook(runs=[*ROWS, ["#DIV/0!", "u", 1], *ROWS[1:]]))
    with pytest.raises(DataError, match="'a' has '#DIV/0!' in line 5"):
        fit_inputs(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(lambda stream: np.save(stream, np.ones(3))), "NumPy"),
        (written(lambda stream: np.savez(stream, np.ones(3))), "NumPy"),
        (pickle.dumps([1.5]), "pickle"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data"),
        (np.random.default_rng(0).bytes(500), "binary"),
        (np.arange(50.0).tobytes(), "binary"),
        (zipped(CSV, CSV), "2 files"),
        (gzip.compress(gzip.compress(CSV)), "compressed again"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_format(read, content, message):
    with pytest.raises(DataError, match=message) as error:
        read(content)
    assert "--encoding" not in str(error.value)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_limit_on_unpacked_size(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_BZIP2_BYTES", 10_000)
    assert len(read(pack(b"a,b\n" + b"1,2\n" * 2000))) == 2000
    with pytest.raises(DataError, match=r"limit of 0\.01 MB"):
        read(pack(b"a,b\n" + b"1,2\n" * 3000))


def test_limit_on_a_line(read):
    with pytest.raises(DataError, match="line 2 is longer than the limit of 10 MB"):
        read(b"a\n" + b"1," * 5_000_001 + b"\n")


def test_limit_on_columns(read):
    with pytest.raises(DataError, match="line 1 has 100,001 columns, and the limit is 100,000"):
        read("a," * 100_000 + "a\n")
    with pytest.raises(DataError, match="limit is 100,000"):
        fit_inputs(np.ones((5, 100_001)))


def test_limit_on_levels_gives_advice_that_helps():
    with pytest.raises(DataError, match="limit is 1000") as error:
        fit_inputs([f"run{i}" for i in range(6000)])
    assert "as categorical" not in str(error.value)


def test_a_long_file_is_refused_for_its_levels_before_its_end(read, monkeypatch):
    monkeypatch.setattr("bppr_jax.cli.files.body._BLOCK_CELLS", 4000)
    content = "id,y\n" + "".join(f"run{i},{i}\n" for i in range(5000))
    with pytest.raises(DataError, match=r"'id', in its first 2,000 rows.*limit is 1000"):
        read(content + "a,ragged,row\n", unused=())
    assert read(content, unused=["id"])["y"].tolist() == list(range(5000))


@pytest.mark.parametrize("num_rows", [3, 4, 5, 8])
def test_no_row_is_lost_between_blocks(read, monkeypatch, num_rows):
    monkeypatch.setattr("bppr_jax.cli.files.body._BLOCK_CELLS", 7)
    frame = read("a,y\n" + "".join(f"{row},1.5\n" for row in range(num_rows)))
    assert frame["a"].tolist() == list(range(num_rows))
    assert frame.index.tolist() == list(range(2, num_rows + 2))


@pytest.mark.parametrize("form", ["to_parquet", "to_feather"])
def test_an_index_with_a_name_is_a_column(read, form):
    def saved(frame):
        return read(written(getattr(frame, form))).to_dict("list")

    for frame in (TABLE.set_index("a"), TABLE.set_index(["a", "kind"]), TABLE.set_axis([7, 5, 9])):
        assert saved(frame) == TABLE.to_dict("list")
    assert saved(TABLE.rename_axis("run"))["run"] == [0, 1, 2]


LONG = pa.array(["x" * 2000] * 1000)
ZEROS = pa.array(np.zeros(250_000))
DELTA = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}


@pytest.mark.parametrize(
    ("write", "column", "options"),
    [
        (parquet.write_table, LONG, {}),
        (parquet.write_table, LONG, {"row_group_size": 100, "write_statistics": False}),
        (parquet.write_table, LONG, {"use_dictionary": False}),
        (parquet.write_table, LONG, DELTA),
        (parquet.write_table, LONG.cast(pa.binary(2000)), {}),
        (parquet.write_table, pa.ListArray.from_arrays([0, 1000], LONG), {}),
        (parquet.write_table, pa.StructArray.from_arrays([LONG], ["b"]), {}),
        (parquet.write_table, pa.ListArray.from_arrays([0, 250_000], ZEROS), {}),
        (feather.write_feather, ZEROS, {}),
        (feather.write_feather, LONG, {"chunksize": 100}),
        (feather.write_feather, LONG.dictionary_encode(), {}),
        (feather.write_feather, pa.nulls(250_000), {}),
    ],
)
def test_limit_on_what_a_binary_table_expands_to(read, monkeypatch, write, column, options):
    content = written(lambda s: write(pa.table({"a": column}), s, compression="zstd", **options))
    assert len(read(content)) == len(column)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(DataError, match="limit of 1 MB"):
        read(content)
