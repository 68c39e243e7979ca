"""A report as plain text, and as one HTML page that needs no other file and runs no script."""

import io
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

MAX_TEXT_ROWS = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd3dc; }
.lead { font-size: 1.15rem; padding: .7rem 1rem; background: #eef3f9;
        border-left: 4px solid #1f77b4; }
pre { white-space: pre-wrap; background: #f6f7f9; padding: .8rem; font-size: .85rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e3e7ec; }
tbody th { text-align: left; font-weight: normal; }
figure { margin: 1.5rem 0; break-inside: avoid; }
img { max-width: 100%; zoom: 0.67; }
figcaption { color: #566070; font-size: .9rem; }
"""


class Section(NamedTuple):
    """Its parts are shown in this order, and any may be empty. None of the text is markup."""

    title: str
    lead: str = ""
    block: str = ""  # in a fixed width
    table: "pd.DataFrame | None" = None  # of text
    note: str = ""


class Picture(NamedTuple):
    caption: str
    png: bytes


def as_png(figure: Any) -> bytes:
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    plt.close(figure)
    return image.getvalue()


def as_text(sections: Sequence[Section]) -> str:
    def parts(section: Section) -> Iterator[str]:
        yield "\n".join(filter(None, [section.title, section.lead, section.block]))
        if section.table is not None:
            yield section.table.to_string(max_rows=MAX_TEXT_ROWS)
        if section.note:
            yield section.note

    return "\n\n".join(part for section in sections for part in parts(section)) + "\n"


def as_html(
    title: str, sections: Sequence[Section], pictures: Mapping[str, Sequence[Picture]]
) -> str:
    """`pictures` go by the title of their section."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
    ]
    for section in sections:
        lines.append(f"<h2>{escape(section.title)}</h2>")
        lines += [f'<p class="lead">{escape(section.lead)}</p>'] * bool(section.lead)
        lines += [f"<pre>{escape(section.block)}</pre>"] * bool(section.block)
        if section.table is not None:
            lines.append(f'<div class="table">{section.table.to_html(escape=True, border=0)}</div>')
        lines += [f"<p>{escape(section.note)}</p>"] * bool(section.note)
        lines += [
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,'
            f'{b64encode(png).decode()}"><figcaption>{escape(caption)}</figcaption></figure>'
            for caption, png in pictures.get(section.title, ())
        ]
    return "\n".join([*lines, "</body>\n</html>\n"])
