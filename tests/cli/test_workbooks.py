"""What a workbook holds besides plain values."""

import io
import zipfile
from datetime import timedelta

import pytest

from bppr_jax.data import DataError, limits

openpyxl = pytest.importorskip("openpyxl")


def workbook(rows, merged=(), change=lambda book: None, replace=(b"", b"")):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    change(book)
    book.save(saved := io.BytesIO())
    with (
        zipfile.ZipFile(saved) as source,
        zipfile.ZipFile(edited := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            target.writestr(name, content.replace(*replace))
    return edited.getvalue()


@pytest.mark.parametrize("decimal", [None, ","])
def test_numbers_are_not_subject_to_the_decimal_mark(read, decimal):
    rows = [["a", "b", "c"], [1.125, 1.125, 0.5], ["2,5", 2.375, "u"], [0.5, 3, "v"]]
    frame = read(workbook(rows), decimal=decimal)
    assert frame.to_dict("list") == {
        "a": [1.125, 2.5, 0.5],
        "b": [1.125, 2.375, 3],
        "c": ["0.5", "u", "v"],
    }


@pytest.mark.parametrize(("text", "other"), [("1,125", 1), ("1.125", "2,5")])
def test_numbers_do_not_settle_the_decimal_mark(read, text, other):
    with pytest.raises(DataError, match=f"'{text}'.*line 3.*--decimal"):
        read(workbook([["a", "b"], [0.5, other], [text, other]]))


@pytest.mark.parametrize("labels", [["# 1", "# 2", "# 3"], ["A", "# 2", "#B"], ["#", "# a", "#"]])
def test_rows_that_start_with_a_hash(read, labels):
    rows = [["# a note"], ["run", "y"], *([label, i] for i, label in enumerate(labels)), ["# end"]]
    assert read(workbook(rows)).to_dict("list") == {"run": labels, "y": [0, 1, 2]}


def test_merged_cells(read):
    rows = [["Title"], ["c", "inputs", None, "y"], [None, "a", "b"]]
    rows += [["u", 1, 2, 3], [None, 4.5, None, 5], ["v", 6, 7, 8], [None, 9, None, 0]]
    content = workbook(
        rows, ["A1:D1", "A2:A3", "B2:C2", "D2:D3", "A4:A5", "A6:A7", "B5:C5", "C6:C7"]
    )
    assert read(content, expected=["y"]).to_dict("list") == {
        "c": ["u", "u", "v", "v"],
        "a": [1, 4.5, 6, 9],
        "b": [2, 4.5, 7, 7],
        "y": [3, 5, 8, 0],
    }


def test_old_workbook_with_merged_cells_and_a_hidden_sheet(read):
    book = pytest.importorskip("xlwt").Workbook()
    sheet, hidden = book.add_sheet("runs"), book.add_sheet("lists")
    hidden.write(0, 0, "u")
    hidden.visibility = 1
    for line, value in enumerate(["y", 1.5, 2.5]):
        sheet.write(line, 1, value)
    sheet.write(0, 0, "c")
    sheet.write_merge(1, 2, 0, 0, "u")
    book.save(saved := io.BytesIO())
    assert read(saved.getvalue()).to_dict("list") == {"c": ["u", "u"], "y": [1.5, 2.5]}


FORMULAS = [["a", "y"], [1, "=A2*2"], [2, "=A3*2"]]


@pytest.mark.parametrize("saved", [b"<v/>", b"<v>0</v>"])
def test_formulas_that_were_never_calculated(read, saved):
    content = workbook(FORMULAS, replace=(b"<v/>", saved))
    with pytest.raises(
        DataError, match=r"'y' has, in line 2 \(cell B2\), a formula that was never"
    ):
        read(content, unused=())
    for options in ({"unused": ["y"]}, {"expected": ["a"]}):
        assert read(content, **options)["a"].tolist() == [1, 2]
    with pytest.raises(DataError, match="name of column 2 is a formula"):
        read(workbook([["a", "=A1"], [1, 2]], replace=(b"<v/>", saved)))


def test_formulas_give_their_saved_values(read):
    assert read(workbook(FORMULAS, replace=(b"<v/>", b"<v>3</v>")))["y"].tolist() == [3, 3]

    def calculated(book):
        book.calculation.fullCalcOnLoad = False

    zeros = workbook(FORMULAS, change=calculated, replace=(b"<v/>", b"<v>0</v>"))
    assert read(zeros)["y"].tolist() == [0, 0]


def test_durations_are_refused_unless_categorical(read):
    content = workbook([["t", "y"], *([timedelta(hours=hours), 1] for hours in (26, 50, 26))])
    with pytest.raises(DataError, match=r"'t' has, in line 2.*duration.*count days"):
        read(content)
    assert read(content, categories={"t": ()})["t"].nunique() == 2


def test_a_hidden_sheet_is_read_only_on_request(read):
    def hide(book):
        sheet = book.create_sheet("lists", 0)
        sheet.append(["z"])
        sheet.append([5])
        sheet.sheet_state, book.active = "hidden", 1

    content = workbook([["a"], [1]], change=hide)
    assert read(content).to_dict("list") == {"a": [1]}
    assert read(content, sheet="lists").to_dict("list") == {"z": [5]}


def test_small_workbooks_that_expand(read, monkeypatch):
    rows = [["a", "y"], *([i, 1.5] for i in range(200))]
    for count in (10, 200):
        with pytest.raises(DataError, match="cell XFD5 lies far to the right"):
            read(workbook(rows[:count], change=lambda book: book.active.cell(5, 16384, "x")))
    with pytest.raises(DataError, match="more than 100 times"):
        read(workbook(rows, replace=(b"</sheetData>", b"<row/>" * 10**6 + b"</sheetData>")))
    whole_sheet = b'</sheetData><mergeCells><mergeCell ref="C1:XFD1048576"/></mergeCells>'
    assert read(workbook(rows, replace=(b"</sheetData>", whole_sheet))).shape == (200, 2)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(DataError, match=r"limit of 0\.1 MB"):
        read(workbook([["x" * 1000, 1]] + [[None, 1]] * 200, ["A1:A201"]))
