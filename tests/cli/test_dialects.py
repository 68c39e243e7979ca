"""Random tables in random dialects come back as they were, or are refused."""

import random

import pytest

from bppr_jax.data import DataError, fit_inputs

NAMES = ["a", "b", "y", "mass", "x1", "T", "flow rate", "größe", "m", "cost"]
UNITS = ["m", "kg", "[m/s]", "°C", "%", "-", "(N)", "apples"]
WORDS = [["red", "tan", "blue"], ["#ff0000", "#00aa00", "#123456"], ["no go", "a,b", "#N/A"]]
PROSE = ["results", "of", "run", "7", "final,", "see", "it's", "2.5", "notes;"]


def random_column(rng, count, mark):
    """The values, and the cells that spell them."""
    kind = rng.choice(["real", "real", "real", "whole", "percent", "money", "words"])
    if kind == "words":
        values = rng.choices(rng.choice(WORDS), k=count)
        return values, values
    if kind in ("whole", "percent"):
        values = [rng.randint(-50, 2000) for _ in range(count)]
        if kind == "whole":
            return values, list(map(str, values))
        return [value / 100 for value in values], [f"{value}%" for value in values]
    form = ".2f" if kind == "money" else rng.choice([".1f", ".3f", ".6e", "g"])
    cells = [format(rng.gauss(0, 30), form) for _ in range(count)]
    sign = "$" * (kind == "money")
    return list(map(float, cells)), [sign + cell.replace(".", mark) for cell in cells]


def random_file(rng):
    """A file's text, and the table in it."""
    delimiter = rng.choice([",", ";", "\t", "|", " ", "   "])
    mark = "," if delimiter != "," and rng.random() < 0.3 else "."
    count, names = rng.randint(6, 30), rng.sample(NAMES, rng.randint(2, 5))
    columns = [random_column(rng, count, mark) for _ in names[1:]]
    target = [round(rng.uniform(1, 9), 2) for _ in range(count)]
    columns.append((target, [f"{value:.2f}".replace(".", mark) for value in target]))
    quote_all = rng.random() < 0.15

    def join(cells):
        return delimiter.join(
            f'"{cell}"' if quote_all or delimiter[0] in cell else cell for cell in cells
        )

    def prose():
        return " ".join(rng.choices(PROSE, k=rng.randint(0, 5)))

    rows = [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]
    header, units = list(names), rng.choices(UNITS, k=len(names))
    labels = rng.choice([None, None, "pandas", "stacked", "R"])
    if labels:
        for i, row in enumerate(rows):
            row.insert(0, str({"pandas": i, "stacked": i % 4, "R": i + 1}[labels]))
        if labels != "R":
            header, units = ["", *header], ["", *units]
    lines = [join(row) for row in rows]
    for _ in range(rng.choice([0, 0, 1, 4])):
        comment = rng.choice(["# " + prose(), "# " + rng.choice(lines), ""])
        lines.insert(rng.randint(0, len(lines)), comment)
    above = [f"Trial {prose()}"] * (rng.random() < 0.3)
    above += ["# " + prose() for _ in range(rng.randint(0, 2))]
    above.append(
        rng.choice(["", "", "# "] if not labels and not quote_all else [""]) + join(header)
    )
    if rng.random() < 0.3 and set(units) - {"", "-"}:
        above.append(join(units))
    text = rng.choice(["\n", "\r\n"]).join([*above, *lines, ""])
    return text, {name: values for name, (values, _) in zip(names, columns, strict=True)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("count", [400, pytest.param(10_000, marks=pytest.mark.slow)])
def test_the_table_comes_back_or_is_refused(read, count):
    refused = 0
    for seed in range(count):
        text, table = random_file(random.Random(seed))
        try:
            frame = read(text, expected=list(table)[-1:])
            if frame.to_dict("list") != table:
                fit_inputs(frame)  # a word that strayed among the numbers is refused here
                pytest.fail(f"Seed {seed} is misread:\n{text}\n{frame}")
        except DataError:
            refused += 1
    assert refused < 0.05 * count
