"""Lay out a report as plain text, or as one self-contained HTML page that runs no script."""

import io
from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

MAX_TEXT_ROWS = 200
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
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
    """A section of a report. Its parts are plain text, are shown in order, and may be empty."""

    title: str
    lead: str = ""  # the main finding, which is highlighted
    block: str = ""  # preformatted text
    table: "pd.DataFrame | None" = None  # with its numbers already formatted
    note: str = ""


class Picture(NamedTuple):
    """A figure that has been rendered as an image."""

    caption: str
    png: bytes


def as_png(figure: Any) -> bytes:
    """Render a Matplotlib figure as a PNG image, and close it."""
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    plt.close(figure)
    return image.getvalue()


def as_text(sections: Sequence[Section]) -> str:
    """Return the sections as plain text, with blank lines between paragraphs."""
    paragraphs = []
    for section in sections:
        opening = [part for part in (section.title, section.lead, section.block) if part]
        paragraphs.append("\n".join(opening))
        if section.table is not None:
            paragraphs.append(section.table.to_string(max_rows=MAX_TEXT_ROWS))
        if section.note:
            paragraphs.append(section.note)
    return "\n\n".join(paragraphs) + "\n"


def as_html(
    title: str, sections: Sequence[Section], pictures: Mapping[str, Sequence[Picture]]
) -> str:
    """Return the sections as a page. `pictures` maps a section's title to its figures."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
    ]
    for section in sections:
        lines.append(f"<h2>{escape(section.title)}</h2>")
        if section.lead:
            lines.append(f'<p class="lead">{escape(section.lead)}</p>')
        if section.block:
            lines.append(f"<pre>{escape(section.block)}</pre>")
        if section.table is not None:
            lines.append(f'<div class="table">{section.table.to_html(escape=True, border=0)}</div>')
        if section.note:
            lines.append(f"<p>{escape(section.note)}</p>")
        lines.extend(map(_embed, pictures.get(section.title, ())))
    return "\n".join([*lines, "</body>\n</html>\n"])


def _embed(picture: Picture) -> str:
    """Return the HTML of a figure, with the image's data inside it."""
    caption, data = escape(picture.caption), b64encode(picture.png).decode()
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{data}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
