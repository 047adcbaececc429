"""Find where the data ends, above any totals and footnotes.

A row of totals that is read as data is an outlier in every column, but a real row must
never be dropped. So the last row is set aside only if the arithmetic agrees: either it
has a label such as "Total" and one of its numbers is the sum of its column, or its
first cell is blank and all of its numbers are such sums. Footnotes are the last rows
that hold nothing but text in the first column. Each choice is reported with the keyword
that undoes it.
"""

import re

import polars as pl

from tidyboot.inputs.notation import bare_numbers, is_word, plain_numbers
from tidyboot.inputs.reading.cells import Rows, filled, preview
from tidyboot.inputs.reading.header import Shape
from tidyboot.inputs.reading.options import Notes

_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|totaal|totale|mean|average)\W*", re.IGNORECASE
)
_FOOTNOTE = re.compile(r"(notes?|sources?)\b.*[:.]|[*†#©]|```", re.IGNORECASE)
# Totals are often taken before the rows above them were rounded.
_ROUNDING = 1e-3
# With fewer rows, one is often the sum of the others by chance.
_FEWEST_ROWS_SUMMED = 3


def may_be_footer(row: list[str]) -> bool:
    """Tell whether a file's last row could be totals or a footnote.

    It could if its first cell is blank, if only one of its cells is filled, or if a
    cell says "Total", "Mean" or the like.
    """
    cells = filled(row)
    is_labelled = any(map(_SUMMARY.fullmatch, cells.values()))
    return 0 not in cells or len(cells) == 1 < len(row) or is_labelled


def find_end(rows: Rows, first: int, shape: Shape, notes: Notes) -> int:
    """Return the index after the last row of data."""
    end = len(rows)
    while end > first and not filled(rows[end - 1]):
        end -= 1
    data_end = _above_footnotes(rows, first, end, shape)
    if data_end < end:
        note = next(row for row in rows[data_end:] if filled(row))
        notes.add(
            f"Set aside the notes below row {data_end} ({preview(note)}). To keep "
            f"them, pass last_row={end}."
        )
    if data_end - first < 2 or not may_be_footer(last := rows[data_end - 1]):
        return data_end
    cells, body = filled(last), rows[first : data_end - 1]
    labels = {j: cell for j, cell in cells.items() if _SUMMARY.fullmatch(cell)}
    # A label that the body has too, such as "mean", is a level and marks no total.
    if labels and any(labels.items() & filled(row).items() for row in body):
        return data_end
    sums = [_adds_up(body, j, cells[j]) for j in shape.numeric & set(cells)]
    is_bare = len(body) >= _FEWEST_ROWS_SUMMED and 0 not in cells
    if any(sums) and (labels or (is_bare and all(sums))):
        notes.add(
            f"Set aside row {data_end} ({preview(last)}), which holds totals. To keep "
            f"it, pass last_row={data_end}."
        )
        return data_end - 1
    if labels:
        notes.add(
            f"Kept row {data_end} ({preview(last)}), as it is not the sum of the "
            f"others. If it is not data, pass last_row={data_end - 1}."
        )
    return data_end


def _above_footnotes(rows: Rows, first: int, end: int, shape: Shape) -> int:
    """Return the index of the first row of footnotes, or `end` if there are none.

    A row with text in its first column alone might be data with missing values. It
    counts as a footnote if it starts like one ("Source:", "*"), stands in a numeric
    column, has no separators, or follows a blank row.
    """
    left, start = min(shape.used), end
    for i in range(end - 1, first, -1):
        cells = filled(rows[i])
        if not cells:
            start = i if start == i + 1 else start
            continue
        if set(cells) != {left} or not is_word(cells[left]):
            break
        is_out_of_place = (
            left in shape.numeric or len(rows[i]) == 1 or not filled(rows[i - 1])
        )
        if _FOOTNOTE.match(cells[left]) or (is_out_of_place and len(shape.used) > 1):
            start = i
    return start


def _adds_up(body: Rows, position: int, total: str) -> bool:
    """Tell whether `total` is the sum of a column, with either decimal mark."""
    cells = [row[position].strip() for row in body if position < len(row)]
    bare = bare_numbers(pl.Series([*map(str, cells), str(total)]))
    for mark in ".,":
        values = plain_numbers(bare, mark).cast(pl.Float64, strict=False)
        if values[-1] and abs(values[:-1].sum() / values[-1] - 1) < _ROUNDING:
            return True
    return False
