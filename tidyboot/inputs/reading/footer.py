"""Find where the data ends, above any totals and footnotes.

A row of totals that is read as data is an outlier in every column, but a real row must
never be dropped. So the last row is set aside only if the arithmetic agrees: either it
has a label such as "Total" and one of its numbers is the sum of its column, or its
first cell is blank and all of its numbers are such sums. Footnotes are the last rows
that hold only text, and are not laid out as the data are. Each choice is reported with
the keyword that undoes it.
"""

import re

import polars as pl

from tidyboot.inputs.notation import bare_numbers, is_word, looks_numeric, plain_numbers
from tidyboot.inputs.reading.cells import Rows, StoredMoment, filled, is_prose, preview
from tidyboot.inputs.reading.header import Shape
from tidyboot.inputs.reading.options import Notes

_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|totaal|totale|mean|average)\W*", re.IGNORECASE
)
_FOOTNOTE = re.compile(r"((foot)?notes?|sources?)\b.*[:.]|[*†#©]|```", re.IGNORECASE)
_HEADING = re.compile(r"((foot)?notes?|sources?) *:", re.IGNORECASE)
# Totals are often taken before the rows above them were rounded.
_ROUNDING = 1e-3
# With fewer rows, one is often the sum of the others by chance.
_FEWEST_ROWS_SUMMED = 3


def may_be_totals(row: list[str]) -> bool:
    """Tell whether a row starts blank, has a lone cell, or says "Total" or such."""
    cells = filled(row)
    is_labelled = any(map(_SUMMARY.fullmatch, cells.values()))
    return 0 not in cells or len(cells) == 1 < len(row) or is_labelled


def may_be_footer(row: list[str], ordinary: list[str]) -> bool:
    """Tell whether the last row could be totals or a footnote, given a row of data."""
    has_stray_words = any(
        looks_numeric(above) and is_word(cell)
        for above, cell in zip(ordinary, row, strict=True)
    )
    is_bare = any(map(looks_numeric, ordinary)) and not any(map(looks_numeric, row))
    is_marked = bool(_FOOTNOTE.match(row[0]))
    return may_be_totals(row) or has_stray_words or is_bare or is_marked


def find_end(rows: Rows, first: int, shape: Shape, notes: Notes) -> int:
    """Return the index after the last row of data."""
    end = len(rows)
    while end > first and not filled(rows[end - 1]):
        end -= 1
    data_end = _above_spread_notes(rows, first, end, shape)
    data_end = _above_footnotes(rows, first, data_end, shape)
    if data_end < end:
        note = next(row for row in rows[data_end:] if filled(row))
        notes.add(
            f"Set aside the notes below row {data_end} ({preview(note)}). To keep "
            f"them, pass last_row={end}."
        )
    if data_end - first < 2 or not may_be_totals(last := rows[data_end - 1]):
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


def _above_spread_notes(rows: Rows, first: int, end: int, shape: Shape) -> int:
    """Return the index where notes over several cells start, or `end` if none do.

    Only the last rows with no values can be notes. They start at the first that is
    marked as one ("Source:", "*"), or that has stray words where numbers belong and is
    unlike data in a second way too, since "Ann, refused" is data.
    """
    left, top = min(shape.used), end
    while top > first + 1 and not _has_values(rows[top - 1], shape):
        top -= 1
    if top == end:
        return end
    body = [cells for row in rows[first:top] if (cells := filled(row))]
    seen = {pair for cells in body for pair in cells.items() if is_word(pair[1])}
    keys = [cells.get(left, "") for cells in body]
    uses_marks, is_keyed = any(map(_FOOTNOTE.match, keys)), all(keys)
    for i in range(top, end):
        cells = filled(rows[i])
        if not cells or set(cells) == {left} or cells.items() & seen:
            continue
        key, is_apart = cells.get(left, ""), not filled(rows[i - 1])
        strays = [cell for j, cell in cells.items() if j in shape.numeric - {left}]
        is_sparse = len(cells) <= len(shape.used) / 2
        is_wordy = any(map(is_prose, cells.values()))
        is_marked = not uses_marks and _FOOTNOTE.match(cells[min(cells)])
        if strays:
            is_unlike = (is_keyed and not key and (is_sparse or is_wordy)) or (
                is_wordy and not any(map(is_prose, keys)) and is_prose(key)
            )
            is_note = is_unlike or (is_apart and (is_sparse or is_wordy))
        else:
            is_misplaced = left in shape.numeric and is_word(key)
            is_note = is_wordy and bool(shape.numeric) and (is_apart or is_misplaced)
        if not (is_note or (is_marked and (is_wordy or strays or _HEADING.match(key)))):
            continue
        # Scattered words have no mark to show their start, so take the whole scatter.
        if not (is_marked or is_apart) and all(
            _has_values(row, shape) for row in rows[first:top] if filled(row)
        ):
            while i > top and len(filled(rows[i - 1])) <= len(shape.used) / 2:
                i -= 1
        while i > top and not filled(rows[i - 1]):
            i -= 1
        return i
    return end


def _has_values(row: list[str], shape: Shape) -> bool:
    """Tell whether a row has a date, or a number or "NA" in a numeric column.

    The year in "Source: UN, 2020" is no value, nor is the number of a footnote.
    """
    cells = filled(row)
    if not cells or _HEADING.match(cells[min(cells)]):
        return False
    if not shape.numeric:
        return len(cells) > 1 and not _FOOTNOTE.match(cells[min(cells)])
    if any(is_prose(cells[j]) for j in shape.numeric & set(cells)):
        cells.pop(min(shape.used), None)
    return any(
        isinstance(row[j], StoredMoment) or (j in shape.numeric and not is_word(cell))
        for j, cell in cells.items()
    )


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
