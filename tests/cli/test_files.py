import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from bppr_jax.cli.files import read_table, write_csv
from bppr_jax.data import DataError, fit_inputs

CLEAN = "size,région,count\n1.5,NA,3\n-2.25,None,40\n0.125,Île,5\n"
EXPECTED = {"size": [1.5, -2.25, 0.125], "région": ["NA", "None", "Île"], "count": [3, 40, 5]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "european": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "padded": CLEAN.replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "title": "Results of the trial\n\n" + CLEAN,
    "padded title": "Results,,\n" + CLEAN,
    "title with commas": "Results, final, checked\n" + EUROPEAN,
    "title over spaces": "My three columns\n" + CLEAN.replace(",", " "),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "row labels": pd.DataFrame(EXPECTED).to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": pd.DataFrame(EXPECTED).to_parquet(),
} | {name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(read, form):
    assert read(FORMS[form]).to_dict("list") == EXPECTED


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_overrules_the_encoding_option(read, saved_as):
    assert read(CLEAN.encode(saved_as), encoding="cp1252").to_dict("list") == EXPECTED


@pytest.mark.parametrize("saved_as", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("name", ["σ", "温度", "一上", "Давление"])
@pytest.mark.parametrize("rows", [1, 10_000])
def test_wide_unicode_needs_no_mark_whatever_it_starts_with(read, saved_as, name, rows):
    content = (f"{name},y\n" + "1,2\n" * rows).encode(saved_as)
    assert read(content).to_dict("list") == {name: [1] * rows, "y": [2] * rows}


@pytest.mark.parametrize("last_row", [b"5,6\n", b"5,66\n"])
def test_a_stray_nul_is_not_taken_for_utf_16(read, last_row):
    with pytest.raises(DataError, match="line 2 holds a NUL"):
        read(b"a,b\n1,\x002\n" + b"3,44\n" * 10 + last_row)


@pytest.mark.parametrize("encoding", ["latin-1", "Windows-1252", "mac-roman", "cp850", "UTF-16LE"])
def test_an_encoding_goes_by_any_of_its_names(read, encoding):
    assert read(CLEAN.encode(encoding), encoding=encoding).to_dict("list") == EXPECTED


def test_code_page_is_asked_for(read):
    with pytest.raises(DataError, match=r"line 1.*--encoding"):
        read(CLEAN.encode("cp1252"))
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;b\n1,234;1\n", {"decimal": ","}, [1.234]),
        ("a;b\n1,234;1\n", {"decimal": "."}, [1234]),
        ("a;b\n1.234;0,5\n", {}, [1234]),
        ("a;b\n1.234,5;1\n", {}, [1234.5]),
        ('a,b\n"1,234.5",1\n', {}, [1234.5]),
        ("a,b\n1.234,1\n", {}, [1.234]),
        ("a\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("a\nlight red\nblue\nblue\n", {}, ["light red", "blue", "blue"]),
        ("a b\n1.5D+02 1\n", {}, [150]),
        ("a,b\n1_2,1\n", {}, ["1_2"]),
        ("a,b\nTRUE,1\nfalse,2\n", {}, [True, False]),
        ('a,b\n"two\nlines, here",1\n', {}, ["two\nlines, here"]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [1]),
        ("a,b\n", {}, []),
        ("a,b\n1,\n2,\n3,\n", {}, [1, 2, 3]),
        ("a,b,note\n1,2,\n2,3,\n3,4,see this\n", {}, [1, 2, 3]),
        ("a,400,410\n1,2,3\n", {}, [1]),
    ],
)
def test_values(read, text, options, expected):
    assert read(text, **options)["a"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN + "1,a\n", {}, "line 5 has 2 field"),
        (CLEAN + "1,a,2,3\n", {}, "line 5 has 4 field"),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", {}, "line 2 has 2 field"),
        ("a,b,c\n1,2\n", {}, "3.*--delimiter"),
        ("a,b\n1,2,3\n4,5,6\n", {}, "line 1 has 2 field"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "line 2.*quote"),
        ('a,b\nu,"x\nv,y\nw,z\n', {}, "line 2.*quote"),
        (CLEAN + CLEAN, {}, "line 5 repeats the header"),
        ("a;b\n1,234;1\n", {}, "'1,234'.*line 2.*--decimal"),
        ("a;b\n1.234;1\n", {}, "'1.234'.*--decimal"),
        ("a;b\n1,5;1\n2.5;2\n", {}, "mixes decimal marks"),
        (CLEAN, {"decimal": ","}, "'1.5' on line 2"),
        ("red,1\nblue,2\n", {}, "not a header"),
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "not a zip file"),
        (FORMS["parquet"][:-20], {}, "damaged"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"delimiter": "::"}, "one character"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_missing_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: cannot be read"):
        read_table(tmp_path / "absent.csv")


def test_file_without_header_keeps_its_first_row(read):
    with pytest.warns(UserWarning, match="no header"):
        assert read("1 2.5\n3 4\n").to_dict("list") == {"x1": [1, 3], "x2": [2.5, 4]}


@pytest.mark.parametrize(("cell", "message"), [("NA", "missing"), ("", "missing"), ("ca", "'ca'")])
def test_a_fit_names_the_line_of_a_bad_cell(read, cell, message):
    frame = read(f"Title\n\na;b\n1,5;1\n2,5;2\n{cell};3\n4,5;4\n5,5;5\n")
    with pytest.raises(DataError, match=f"'a'.*{message}.*line 6"):
        fit_inputs(frame)


def test_written_numbers_read_back_exactly(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)) * [1e-12, 1e12])
    write_csv(frame, tmp_path / "out.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "out.csv"), frame)


def test_written_text_cannot_run_as_a_formula():
    text = ["=1+1", " @SUM(A1)", "-2+3", "+A1", "\t=1", "a\r=1", "-2.5", "plain"]
    frame = pd.DataFrame({"=name": pd.Categorical(text), "value": -1.5})
    stream = io.StringIO()
    write_csv(frame, stream)
    first, second = zip(*csv.reader(io.StringIO(stream.getvalue())), strict=True)
    assert first == ("'=name", *("'" + cell for cell in text[:5]), "a\n=1", "-2.5", "plain")
    assert set(second[1:]) == {"-1.5"}
    assert frame["=name"].tolist() == text


def test_harmless_text_is_written_as_it_is():
    frame = pd.DataFrame({"-ve": ["-ve", "+ve", "-", "+/-", "-20C", "-80 °C", "# 1"], "y": 1.5})
    stream = io.StringIO()
    write_csv(frame, stream)
    assert pd.read_csv(io.StringIO(stream.getvalue())).to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("is_known", [False, True])
@pytest.mark.parametrize(
    "level",
    ["-ve", "=1+1", "@a", "-A1", "'-ve", "''=1", "'a", "'-5", "# 1", "#a", "% a", "!", "a;b", "[1"],
)
def test_written_text_reads_back(tmp_path, level, is_known):
    name = level + "c"
    for others in ({}, {"y": [1.5, 2.5, 3.5]}):
        table = {name: [level, "plain", level]} | others
        write_csv(pd.DataFrame(table), tmp_path / "out.csv")
        known = {"expected": [name], "categories": {name: {level, "plain"}}} if is_known else {}
        assert read_table(tmp_path / "out.csv", **known).to_dict("list") == table


def test_apostrophes_that_are_read(read):
    text = "c,y\n'-ve,1\n'-a',2\n"
    assert read(text)["c"].tolist() == ["-ve", "'-a'"]
    assert read(text, categories={"c": {"'-ve", "'-a'"}})["c"].tolist() == ["'-ve", "'-a'"]
