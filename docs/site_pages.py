"""MkDocs hooks that add the README, CONTRIBUTING.md and the notebooks to the site.

Every page's links are written for someone who reads the repository, so they are translated here.
Equations become MathML, which a browser shows without loading any script.
"""

import html
import re
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
PLAIN_FILES = ("LICENSE", "CITATION.cff")


def on_files(files: Files, config: Any) -> Files:
    """Add the pages whose sources lie outside this folder."""
    for source, page in TOP_PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))
    for name in PLAIN_FILES:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_notebook_node(
            nbformat.read(path, as_version=4), {"unique_key": path.stem}
        )
        text = text.replace("](../docs/", "](../")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
        for name, image in resources["outputs"].items():
            files.append(File.generated(config, f"notebooks/{name}", content=image))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links at the pages that `on_files` has added."""
    for source, page in TOP_PAGES.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({page}", markdown)
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(r"(\]\([\w/]+)\.ipynb\)", r"\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Replace the equations that the Markdown extension has marked."""

    def as_mathml(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        # The converter leaves no space around these two.
        latex = latex.replace(r"\sim", r"\;\sim\;").replace(r"\log ", r"\log\,")
        return convert(html.unescape(latex), display="block" if tag == "div" else "inline")

    equation = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    return re.sub(equation, as_mathml, content, flags=re.DOTALL)
