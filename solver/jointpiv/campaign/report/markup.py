"""The HTML that all reports share. Users' text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path


def document(subject: Path, verdict: str, sections: Mapping[str, str]) -> str:
    """A whole page on a file, from the HTML of its verdict and of its sections by their titles."""
    style = Path(__file__).with_name("style.css").read_text("utf-8")
    name = escape(str(subject))
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">\n<link rel="icon" href="data:,">',
            f"<title>jointpiv: {name}</title>\n<style>\n{style}</style>\n<h1>jointpiv: {name}</h1>",
            verdict,
            *(f"<h2>{title}</h2>\n{body}" for title, body in sections.items() if body),
            "</html>\n",
        ]
    )


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A table of plain cells."""
    lines = ["".join(f"<th>{title}</th>" for title in header)]
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return "<table>\n" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "\n</table>"


def row(*pictures: tuple[str, str], kind: str = "") -> str:
    """Figures side by side, from the HTML of each and of its caption."""
    shown = (
        f'<figure class="{kind}">{picture}<figcaption>{caption}</figcaption></figure>' for picture, caption in pictures
    )
    return '<div class="row">\n' + "\n".join(shown) + "\n</div>"


def bullets(lines: Iterable[str]) -> str:
    """A list of plain lines, or a word that there are none."""
    items = "\n".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul>\n{items}\n</ul>" if items else "<p>None.</p>"
