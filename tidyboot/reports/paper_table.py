"""A frame of text that writes itself as Markdown, LaTeX, HTML or CSV.

Its cells hold users' labels, so each format gets them as text: nothing in a cell can
act as markup, or as a formula in a spreadsheet.
"""

import html
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from tidyboot.frame import Frame, recast

_NUMBER = re.compile(r"-?\d[\d.]*(e[+-]?\d+)?")
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_IN_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        # Braces keep a bracket or a star from being read as an option of a row's end.
        **{sign: "{" + sign + "}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "\N{INFINITY}": r"$\infty$",
    }
)
_NOTE_WIDTH = 95


class PaperTable(Frame):
    """A table of text, with `to_markdown`, `to_latex`, `to_html` and `write_csv`.

    Each of the first three returns the text, and also writes it if given a path.
    """

    # The columns of numbers, and the sentences that belong under the table.
    _numeric: frozenset[str] = frozenset()
    _footnotes: Sequence[str] = ()
    # Advice for the author, which is shown on screen and left out of files.
    _advice: Sequence[str] = ()

    def _passing_on(self, result: pl.DataFrame) -> pl.DataFrame:
        return paper_table(result, self._numeric, self._footnotes, self._advice)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return a pipe table, as GitHub, Pandoc and Quarto read them."""
        head, *body = self._padded(_markdown)
        rule = [
            "-" * (len(cell) - 1) + ":" if is_right else ":" + "-" * (len(cell) - 1)
            for cell, is_right in zip(head, self._are_numeric(), strict=True)
        ]
        table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
        return _saved("\n\n".join([table, *map(_markdown, self._footnotes)]), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return a `tabular`, which needs the booktabs package."""
        head, *body = (" & ".join(row) + r" \\" for row in self._padded(_latex))
        sides = "".join("r" if is_right else "l" for is_right in self._are_numeric())
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", head, r"\midrule"]
        lines += [*body, r"\bottomrule", r"\end{tabular}"]
        lines += [rf"\par{{\footnotesize {_latex(note)}}}" for note in self._footnotes]
        return _saved("\n".join(lines), path)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return a `table` element, which Word can open or paste too."""
        sides = ["right" if is_right else "left" for is_right in self._are_numeric()]

        def line(row: Sequence[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head, *body = self._cells()
        lines = [f"<thead>{line(head, 'th')}</thead>", "<tbody>"]
        lines += [*(line(row, "td") for row in body), "</tbody>"]
        # MathJax would read a pair of dollar signs as a formula.
        table = ['<table class="tex2jax_ignore mathjax_ignore">', *lines, "</table>"]
        return _saved("\n".join([*table, *_small_print(self._footnotes)]), path)

    def write_csv(self, *args: Any, **options: Any) -> Any:
        """Write a CSV file, with a quote before any label that Excel would run."""
        head, *body = ([_in_a_sheet(cell) for cell in row] for row in self._cells())
        plain = pl.DataFrame(body, dict.fromkeys(head, pl.String), orient="row")
        return plain.write_csv(*args, **options)

    def __str__(self) -> str:
        head, *body = self._padded(_one_line)
        rows = head, ["-" * len(cell) for cell in head], *body
        notes = [*self._footnotes, *self._advice]
        lines = [line for note in notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
        return "\n".join([*("  ".join(row).rstrip() for row in rows), *lines])

    def _repr_html_(self, *, _from_series: bool = False) -> str:
        return "\n".join([self.to_html(), *_small_print(self._advice)])

    def _repr_markdown_(self) -> str:
        """Serve a Quarto document that is rendered as PDF or Word."""
        return "\n\n".join([self.to_markdown(), *map(_markdown, self._advice)])

    def _cells(self) -> list[list[str]]:
        rows = [self.columns, *self.iter_rows()]
        return [["" if cell is None else str(cell) for cell in row] for row in rows]

    def _are_numeric(self) -> list[bool]:
        return [name in self._numeric for name in self.columns]

    def _padded(self, escape: Callable[[str], str]) -> list[list[str]]:
        """Escape the header and the rows, and give each column one width."""
        columns = []
        by_column = zip(*self._cells(), strict=True)
        for cells, is_right in zip(by_column, self._are_numeric(), strict=True):
            texts = [*map(escape, cells)]
            width, pad = max(2, *map(len, texts)), str.rjust if is_right else str.ljust
            columns.append([pad(text, width) for text in texts])
        return [list(row) for row in zip(*columns, strict=True)]


def paper_table(
    frame: pl.DataFrame,
    numeric: frozenset[str],
    footnotes: Sequence[str],
    advice: Sequence[str],
) -> PaperTable:
    """Return a frame of text as a `PaperTable`."""
    table = recast(frame, PaperTable)
    assert isinstance(table, PaperTable)
    table._numeric, table._footnotes, table._advice = numeric, footnotes, advice
    return table


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown(text: str) -> str:
    # An underscore inside a word, a "<" before a space and a list of numbers are safe.
    if re.fullmatch(r"\[[^a-zA-Z\[\]<*_`$@|\\]*\]", text):
        return text
    return re.sub(r"[\\`*\[\]|$~^@&{}#]|<(?! )|\b_|_\b", r"\\\g<0>", _one_line(text))


def _latex(text: str) -> str:
    escaped = _one_line(text).translate(_IN_LATEX)
    return re.sub(r"(?<![\w-])-(?=\d|\$\\infty)", "{$-$}", escaped)


def _html(text: str) -> str:
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _small_print(notes: Sequence[str]) -> list[str]:
    start = '<p class="tex2jax_ignore mathjax_ignore">'
    return [f"{start}<small>{_html(note)}</small></p>" for note in notes]


def _in_a_sheet(text: str) -> str:
    is_formula = _FORMULA_START.match(text) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text + "\n", encoding="utf-8")
    return text
