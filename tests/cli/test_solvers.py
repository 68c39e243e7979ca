"""Text as solvers and instruments write it."""

import pytest

from bppr_jax.data import DataError, fit_inputs

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [[0.5, 7.0, 1.5], [1.25, 2.0, -2.5], [3.0, 9.0, 0.25], [4.5, 4.0, 8.0]]
ZONE = 'ZONE T="first, E=2", I=4, F=POINT'


def rows(form="{} {} {}"):
    return "".join(form.format(*row) + "\n" for row in VALUES)


COMMAS = rows("{},{},{}")
FORMS = {
    "COMSOL": "% Model:  m.mph\n% Nodes:  4\n% Length unit: m\n% a   b   y\n" + rows(),
    "COMSOL's CSV": '% Model,m.mph\n% Date,"May 1, 2020"\n% a,b,y\n' + COMMAS,
    "a long preamble": "% a line of some words\n" * 300 + "a b y\n" + rows(),
    "percent among rows": "a b y\n% start\n" + rows().replace("\n", "\n% so far\n", 1),
    "percent before names": "% a b y\n" + rows(),
    "percent before names and units": "% a b y\n% m kg N\n" + rows(),
    "exclamation marks": "! made by hand\n!a b y\n" + rows() + "!9 9 9\n",
    "slashes": "// made,by,hand\na,b,y\n" + COMMAS + "// end\n",
    "semicolons": "; one\n; a b y\n" + rows(),
    "Grace": '# a b y\n@ title "T"\n@ legend box on\n@TYPE xy\n' + rows(),
    "quotes behind a hash": '#"a","b","y"\n' + COMMAS,
    "quotes behind a hash and a space": '# "a"\t"b"\t"y"\n' + rows("{}\t{}\t{}"),
    "quotes behind a percent sign": '%"a" "b" "y"\n' + rows(),
    "a label before the names": "# Columns: a b y\n" + rows(),
    "Tecplot": f'TITLE = "t"\nVARIABLES = "a", "b", "y"\n{ZONE}\n' + rows(),
    "Tecplot on many lines": 'variables="a"\n"b"\n"y"\nZONE\n I=4, J=1\n DT=(SINGLE)\n' + rows(),
    "Tecplot with commas": "VARIABLES = a b y\n" + rows("{}, {}, {}"),
    "a title like Tecplot's": "Variables = 3\na,b,y\n" + COMMAS,
    "Fluent": '"report"\n"a" "b etc.."\n("a" "b" "y")\n' + rows(),
    "OpenFOAM": "# Forces\n# a \t(b y)\n" + rows("{} \t({} {})"),
    "tuples": "a, b, y\n" + rows("({}, {}, {}),"),
    "a printed array": "a b y\n[" + rows("[{} {} {}]").rstrip() + "]\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    frame = read(FORMS[form])
    assert (list(frame), frame.to_numpy().tolist()) == (["a", "b", "y"], VALUES)


@pytest.mark.parametrize(
    ("header", "expected", "names"),
    [
        ("%eval_id b y", [], ["eval_id", "b", "y"]),
        ("%eval_id b y", ["%eval_id"], ["%eval_id", "b", "y"]),
        ("%Cu b y", [], ["%Cu", "b", "y"]),
        ("@time b y", [], ["@time", "b", "y"]),
        ("%a b y", ["a"], ["a", "b", "y"]),
        ("% assay\n%Cu %Zn y", [], ["%Cu", "%Zn", "y"]),
        ("#p (bar)    T (K)    rate (1/s)", [], ["p (bar)", "T (K)", "rate (1/s)"]),
        ("p [bar] T y (kg m)", [], ["p [bar]", "T", "y (kg m)"]),
        ("Run 7\nflow rate   T in   y\n# ---- ---- ----", [], ["flow rate", "T in", "y"]),
        ("flow rate\tT\ty", [], ["flow rate", "T", "y"]),
        ("% Unit: in m\n% x   z   T (K)", [], ["x", "z", "T (K)"]),
        ("a b y\n# speed (m/s) is fixed", [], ["a", "b", "y"]),
        ('#"p, in bar" b y', [], ["p, in bar", "b", "y"]),
    ],
)
def test_names(read, header, expected, names):
    frame = read(header + "\n" + rows(), expected=expected)
    assert (list(frame), frame.to_numpy().tolist()) == (names, VALUES)


@pytest.mark.parametrize("level", ["%", "%Cu", "!x", "@home", "//a", "/a", "(1", "0.125-0.250"])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_level_is_not_mistaken_for_a_comment_or_a_vector(read, level, delimiter):
    for levels in ([level, "u", level, "v"], [level] * 4):
        lines = ["c y", *(f"{text} {i}.5" for i, text in enumerate(levels))]
        frame = read("\n".join(lines).replace(" ", delimiter))
        assert frame.to_dict("list") == {"c": levels, "y": [0.5, 1.5, 2.5, 3.5]}


def test_a_name_with_a_percent_sign_over_row_names(read):
    frame = read("%Cu,y\n1,0.5,2\n2,1.5,3\n3,2.5,4\n")
    assert frame.to_dict("list") == {"%Cu": [0.5, 1.5, 2.5], "y": [2, 3, 4]}


def test_rows_that_are_all_numbered_with_a_hash(read):
    assert read("run,y\n# 1,1.5\n# 2,2.5\n")["run"].tolist() == ["# 1", "# 2"]


def test_zones_are_stacked(read):
    with pytest.warns(UserWarning, match="2 Tecplot zones"):
        frame = read("VARIABLES = a, b, y\n" + f"{ZONE}\n{rows()}" * 2)
    assert frame.to_numpy().tolist() == VALUES * 2
    assert frame.index.tolist() == [3, 4, 5, 6, 8, 9, 10, 11]


def test_vectors(read):
    frame = read("# Time  forces(p v)\n" + rows("0 \t(({} {}) ({} 1))"), header="none")
    assert frame.to_numpy().tolist() == [[0, *row, 1] for row in VALUES]
    assert read("mesh\ty\n(2 2 2)\t1\n(4 4 4)\t2\n")["mesh"].tolist() == ["(2 2 2)", "(4 4 4)"]
    assert read("a,b\n(5),(3)\n(6),(2)\n")["a"].tolist() == ["(5)", "(6)"]


@pytest.mark.parametrize("header", ["a y\n", ""])
def test_exponents(read, header):
    cells = ["0.3141593-104", "1.5E+00", "-.25+101", "1.5D0", "2.5Q-01"]
    frame = read(header + "".join(f"1 {c}\n" for c in cells), header=None if header else "none")
    assert frame.iloc[:, 1].tolist() == [0.3141593e-104, 1.5, -0.25e101, 1.5, 0.25]
    assert read("c,y\n1.5-100,1\n2.5-200,2\n")["c"].tolist() == ["1.5-100", "2.5-200"]


@pytest.mark.parametrize(
    ("form", "table"),
    [
        ("{:9.4f}", [[1.5, -100.25], [2.5, 3.5], [1.5, 1000.5], [-100.5, -200.5]]),
        ("{:10.3E}", [[1.5, -2.5], [-2.5, -3.5], [1.5, -4.5]]),
        ("{:5d}", [[1, 2], [3, 12345], [5, -1234], [7, 8]]),
    ],
)
def test_fields_that_touch(read, form, table):
    text = "a y\n" + "".join("".join(map(form.format, row)) + "\n" for row in table * 80)
    assert read(text).to_numpy().tolist() == table * 80


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b y\n" + rows() + "0.7295-152.3666 1\n", "line 6 has 2 field.*fixed width"),
        ("a b y\n" + rows("{:6.2f}" * 3) + "  1.00        2.00\n", "line 6 has 2 field"),
        ("a b y\n" + rows("{:6.2f}" * 3) + "  1.00  2.00123456\n", "line 6 has 2 field"),
        ("t force\n" + rows("{} ({} {})"), "line 2 has 3 numbers, some in brackets"),
        ("c a b y\n" + rows("PCG ({} {} {})"), r"line 2 has numbers in brackets, \(0.5 7.0"),
        ("VARIABLES = a b y\nZONE I=4\nDATAPACKING=BLOCK\n" + rows(), "line 3.*BLOCK.*POINT"),
        ("VARIABLES = a b y\nZONE N=3, E=1\n" + rows(), "line 2.*ordered zone"),
        (f"VARIABLES = a b y\n{rows()}VARIABLES = b a y\n{rows()}", "line 6.*other variables"),
        ("run,y\nA1,1\n# 2,2\nB7,3\n", "line 3.*a value or a comment"),
        ("a b y\n" + rows() * 2 + "***** 1 2\n", r"'\*+'.*line 10"),
        ("a,b,y\n" + COMMAS * 2 + "%5,1,2\n", "mixes units.*line 10"),
    ],
    ids=lambda value: value[-20:],
)
def test_an_ambiguous_or_faulty_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(DataError, match=message):
        fit_inputs(read(text))
