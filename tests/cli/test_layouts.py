"""Comments, headers, units, row labels and the spelling of values in text files."""

import io

import numpy as np
import pandas as pd
import pytest

from bppr_jax.data import DataError, fit_inputs

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame({"a": [0.5, 1.25, 3.0, 4.5], "b": [7, 2, 9, 4], "y": [1.5, 2.5, 0.25, 8.0]})
EXPECTED = TABLE.to_dict("list")
HEADER, *ROWS = TABLE.to_csv(index=False).splitlines()


def text(*lines, delimiter=","):
    return "\n".join(lines).replace(",", delimiter) + "\n"


DELIMITERS = pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", " "])
LAYOUTS = {
    "comments above": ["# made,by,hand", '#a "quote', "#", "####", HEADER, *ROWS],
    "many comments": [f"#key{i}=1" for i in range(500)] + [HEADER, *ROWS],
    "commented rows": [HEADER, "# 9,9,999", *ROWS[:2], "#9,9,999", *ROWS[2:], "  # 9,9,999"],
    "comments among rows": [HEADER, ROWS[0], "# second,batch,follows", "#add,more,rows", *ROWS[1:]],
    "remark after a row": [HEADER, ROWS[0] + " # checked twice", *ROWS[1:]],
    "commented header": ["# three,more,words", "# " + HEADER, "# ---,---,---", *ROWS],
    "tight commented header": ["#" + HEADER, "#9,9,999", *ROWS],
    "commented header and units": ["# " + HEADER, "# m,kg,N", *ROWS],
    "earlier header": ["# p,q,r", HEADER, *ROWS],
    "R": ['"a","b","y"', *(f'"{9 - i}",{row}' for i, row in enumerate(ROWS))],
    "R without quotes": [HEADER, *(f"{i + 1},{row}" for i, row in enumerate(ROWS))],
    "R with names": [HEADER, *(f"car{i},{row}" for i, row in enumerate(ROWS))],
    "stacked index": ["," + HEADER, *(f"{i % 2},{row}" for i, row in enumerate(ROWS))],
}


@DELIMITERS
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout, delimiter):
    assert read(text(*LAYOUTS[layout], delimiter=delimiter)).to_dict("list") == EXPECTED


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("header", ["a b y", "a,b,y", "a, b, y", "Run 7\na\tb\ty"])
def test_savetxt(read, header, delimiter):
    stream = io.StringIO()
    np.savetxt(stream, TABLE, header=header, footer="the end", delimiter=delimiter)
    assert read(stream.getvalue()).to_dict("list") == EXPECTED


def test_a_commented_header_tells_a_decimal_comma_from_a_delimiter(read):
    assert read("# c y\nred 1,5\ntan 2,25\n", expected=["y"])["y"].tolist() == [1.5, 2.25]


def test_index_that_pandas_saved_twice(read):
    twice = pd.read_csv(io.StringIO(TABLE.to_csv())).to_csv()
    assert read(twice).to_dict("list") == EXPECTED
    assert list(read(twice, expected=["Unnamed: 0"])) == ["Unnamed: 0", "a", "b", "y"]


@DELIMITERS
@pytest.mark.parametrize("units", ["m,kg,N", "[m/s],[-],(°C)", "-,%,USD", "1,mm,kPa", "-,-,-"])
def test_units_are_left_out(read, units, delimiter):
    with pytest.warns(UserWarning, match="Line 3 is taken for units"):
        frame = read(text("A title", HEADER, units, *ROWS, delimiter=delimiter))
    assert frame.to_dict("list") == EXPECTED


def test_the_names_asked_for_settle_the_header(read):
    assert list(read(text("x,y,z", "m,s,t", *ROWS, delimiter=" "), expected=["t"])) == list("mst")
    assert read(text("first,second,third", HEADER, *ROWS), expected=["y"]).equals(
        read(text("", HEADER, *ROWS))
    )


@DELIMITERS
@pytest.mark.parametrize("values", [["#ff0000", "#00ff00"] * 2, ["red", "#123456", "#N/A", "tan"]])
def test_a_value_may_start_with_a_hash(read, values, delimiter):
    rows = [f"{value},{row}" for value, row in zip(values, ROWS, strict=True)]
    frame = read(text("c," + HEADER, "# red,9,9,999", *rows, delimiter=delimiter))
    assert frame.to_dict("list") == {"c": values} | EXPECTED


def test_a_column_may_be_named_by_a_hash(read):
    assert list(read(text("#,b,y", *ROWS))) == ["#", "b", "y"]
    assert list(read(text("#a,b,y", *ROWS), expected=["#a"])) == ["#a", "b", "y"]


def test_header_option(read):
    assert read(text("1,2", "3,4,5", "400,410,420", *ROWS), header=3)["410"].tolist() == [
        7,
        2,
        9,
        4,
    ]
    assert read("# note\nred,1\nblue,2\n", header="none")["x1"].tolist() == ["red", "blue"]


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ([HEADER, "lost,lost,lost", *ROWS], {}, "line 2 has words.*--header 2.*put #"),
        (["c,y", "A1,1", "#12,2", "B7,3"], {}, "line 3.*a value or a comment.*quotes"),
        ([HEADER, "1.5*,n/d,n/d", *ROWS], {}, "line 2 has words"),
        (["# a,b,m", "m,kg,N", *ROWS], {"expected": ["m"]}, "line 1 or 2.*--header"),
        ([HEADER, *ROWS, "Total,22,12.25"], {"unused": ()}, "line 6.*sums up"),
        ([",x,y", "a,1,2", "b,2,5", "c,4,1", "Total,7,8"], {"unused": ()}, "line 5.*sums up"),
        (["n,x,y", "a,1,", "b,,5", "c,5,1", "Average,3,3"], {"unused": ()}, "line 5.*sums up"),
        (["a,b", *ROWS], {}, "line 1 has 2 field.*row names"),
        (["# c,d", "red,big", "tan,big"], {}, "line 1 may be a comment.*--header"),
        ([HEADER, *ROWS], {"header": 9}, "past the end"),
        ([HEADER, *ROWS], {"header": 0}, "counted from 1"),
    ],
)
def test_an_ambiguous_or_faulty_file_is_refused_with_its_cause(read, lines, options, message):
    with pytest.raises(DataError, match=message):
        read(text(*lines), **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["5%", "1.1 %", "-20%"], [0.05, 0.011, -0.2]),
        (["5,5%", "10%", "NA"], [0.055, 0.1, np.nan]),
        (["$5.50", "-$1,200.00", "($3)"], [5.5, -1200, -3]),
        (["5,50 €", "1.200,00 €", "3 €"], [5.5, 1200, 3]),
    ],
)
def test_amounts_are_numbers(read, cells, expected):
    frame = read("v;y\n" + "".join(f"{cell};1\n" for cell in cells))
    np.testing.assert_array_equal(frame["v"], expected)
    if "NA" not in cells:
        np.testing.assert_array_equal(fit_inputs({"v": cells * 3})[1][:3, 0], expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "<0.05", "<0.05"], "'<0.05' .*line 3.*censored"),
        (["1", "#DIV/0!", "#DIV/0!"], "'#DIV/0!' .*line 3.*spreadsheet"),
        (["red", "#REF!", "tan"], "'#REF!' .*line 3.*spreadsheet"),
        (["1.5", "#N/A", "2.5"], "missing.*line 3"),
        (["$5", "€5", "$6"], "mixes units.*line 2.*line 3"),
        (["5%", "0.1", "6%"], "mixes units"),
    ],
)
def test_text_in_the_place_of_a_number_is_named(read, cells, message):
    frame = read("v,y\n" + "".join(f"{cell},1\n" for cell in cells * 4))
    with pytest.raises(DataError, match=f"'v'.*{message}"):
        fit_inputs(frame)


def column(cells):
    return "v,y\n" + "".join(f"{cell},1.5\n" for cell in cells)


@pytest.mark.parametrize("levels", [("1.1", "1.10", "1.2"), ("007", "7", "8"), ("10%", "5%")])
def test_declared_categories_stay_as_typed(read, levels):
    encoding, _ = fit_inputs(read(column(levels * 3), categories={"v": ()}), ["v"])
    assert encoding.features[0].levels == levels
    new = read(column(levels[1:2]), categories=encoding.text_levels)
    assert encoding.codes(new)[0, 0] == 1


def test_levels_of_earlier_models_are_found(read):
    merged, _ = fit_inputs({"v": [1.1, 1.2] * 3}, ["v"])
    new = read(column(["1.10", "1.2", "1.1"]), categories=merged.text_levels)
    assert merged.codes(new)[:, 0].tolist() == [0, 1, 0]
    worded, _ = fit_inputs({"v": ["1", "2.5", "<1"] * 2}, ["v"])
    new = read("v;y\n2,5;1\n1;1\n", categories=worded.text_levels)
    assert worded.codes(new)[:, 0].tolist() == [1, 0]
