"""Rows of a table as text, HTML, LaTeX or CSV. A user's text stays text in each."""

import csv
import html
import os
from collections.abc import Iterable
from typing import Any

Rows = list[dict[str, Any]]

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, this and a star would be read as part of the line break before it.
    "*": "{*}",
    "\n": " ",
}


def _lines(rows: Rows) -> list[list[str]]:
    return [list(rows[0]), *(["-" if cell is None else str(cell) for cell in row.values()] for row in rows)]


def as_text(rows: Rows) -> str:
    lines = _lines(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_html(rows: Rows) -> str:
    def row(line: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line) + "</tr>"

    head, *body = _lines(rows)
    return "<table>" + row(head, "th") + "".join(row(line, "td") for line in body) + "</table>"


def _latex_cell(cell: Any) -> str:
    if isinstance(cell, float) and "e" in (number := f"{cell:g}"):
        digits, exponent = number.split("e")
        return f"${digits} \\cdot 10^{{{int(exponent)}}}$"
    return "--" if cell is None else str(cell).translate(str.maketrans(_LATEX))


def as_latex(rows: Rows) -> str:
    head, *body = (
        " & ".join(map(_latex_cell, line)) + r" \\" for line in (rows[0], *(r.values() for r in rows))
    )
    columns = "l" + "r" * (len(rows[0]) - 1)
    return "\n".join(
        [f"\\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    )


def write_csv(file: str | os.PathLike[str], head: list[str], body: Iterable[Iterable[Any]]) -> None:
    """A spreadsheet would run a heading that starts like a formula, so that gets an apostrophe."""
    with open(file, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow("'" * name.lstrip().startswith(tuple("=+-@")) + name for name in head)
        writer.writerows(body)
