"""Find the row of column names, under any titles and above any rows of units.

The body of the table shows which columns are in use and which hold numbers. The names
are then the row above the first row of numbers that fills most of those columns, since
a title fills only one or two. Rows just below it that have words where numbers belong,
such as "(kg)", describe the columns and are set aside.
"""

import re
from collections import Counter
from dataclasses import dataclass

from tidyboot.errors import InputError
from tidyboot.inputs.notation import is_word, looks_numeric
from tidyboot.inputs.reading.cells import Rows, filled, preview
from tidyboot.inputs.reading.options import Notes

_SAMPLE_ROWS = 200
# A survey export has the question and an import code below each name.
_MOST_EXTRA_HEADERS = 3
_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")


@dataclass(frozen=True)
class Shape:
    """Which columns most rows fill, and which of them hold numbers."""

    used: set[int]
    numeric: set[int]

    @classmethod
    def of(cls, rows: Rows) -> "Shape":
        """Find the shape from the later half of the first rows, clear of any titles."""
        sample = [cells for row in rows[:_SAMPLE_ROWS] if (cells := filled(row))]
        sample = [cells for cells in sample if len(cells) > 1] or sample
        sample = sample[len(sample) // 2 :]
        seen = Counter(j for cells in sample for j in cells)
        numbers = Counter(j for c in sample for j in c if looks_numeric(c[j]))
        words = Counter(j for c in sample for j in c if is_word(c[j]))
        used = {j for j in seen if seen[j] >= len(sample) / 2} or set(seen)
        return cls(used, {j for j in numbers if numbers[j] > 2 * words[j]})

    def cover(self, row: list[str]) -> float:
        """Return the share of the used columns in which a row has a cell.

        The first column always counts, because row names often have no heading.
        """
        cells = filled(row)
        named = len(self.used & {*cells, min(self.used)}) if cells else 0
        if len(cells) == len(row) == len(self.used) - 1 > 1:
            named += 1  # R gives its row names no cell in the header.
        return named / len(self.used)

    def has_numbers(self, row: list[str]) -> bool:
        """Tell whether a row has more numbers than words in the numeric columns."""
        cells = [cell for j, cell in filled(row).items() if j in self.numeric]
        return sum(map(looks_numeric, cells)) > sum(map(is_word, cells))


def find_header(rows: Rows, shape: Shape, notes: Notes) -> int:
    """Return the index of the row of names."""
    top = rows[:_SAMPLE_ROWS]
    covers = [shape.cover(row) for row in top]
    wide = [i for i, cover in enumerate(covers) if cover > 0.5]
    wide = wide or [next(i for i, row in enumerate(rows) if filled(row))]
    data = next((i for i in wide if shape.has_numbers(rows[i])), wide[0])
    above = [i for i in wide if i < data]
    header = max(above, key=covers.__getitem__, default=wide[0])
    if above and header < above[-1] and not filled(rows[above[-1] - 1]):
        header = above[-1] if covers[above[-1]] == covers[header] else header
    _refuse_numbers_as_names(rows[header], header, shape)
    if titles := [row for row in rows[:header] if filled(row)]:
        notes.add(
            f"Took the names from row {header + 1}, and set aside what is above it "
            f"({preview(titles[0])}). To choose the row, pass header=."
        )
    return header


def find_first_row(rows: Rows, header: int, shape: Shape, notes: Notes) -> int:
    """Return the index of the first row of data."""
    first = header + 1
    while first <= header + _MOST_EXTRA_HEADERS and _describes(rows, first, shape):
        notes.add(
            f"Set aside row {first + 1} ({preview(rows[first])}), which seems to "
            f"describe the columns. To keep it, pass first_row={header + 2}."
        )
        first += 1
    return first


def _describes(rows: Rows, index: int, shape: Shape) -> bool:
    """Tell whether a row holds units or survey questions, and is not data.

    It must have words and no numbers in the numeric columns. A word that comes again
    further down, as "refused" would, shows that the row is data.
    """
    if index >= len(rows) - 1:
        return False
    cells = filled(rows[index])
    words = {j: cell for j, cell in cells.items() if j in shape.numeric}
    if any(map(looks_numeric, words.values())):
        return False
    # A row of nothing but dashes says that the columns have no units.
    if any(cell.strip("-") for cell in cells.values()):
        words = {j: cell for j, cell in words.items() if is_word(cell)}
    later = map(filled, rows[index + 1 : index + _SAMPLE_ROWS])
    if not words or any(words.items() & row.items() for row in later):
        return False
    has_no_labels = bool(shape.used - shape.numeric) and set(cells) <= shape.numeric
    is_bracketed = all(cell[0] in "([{" for cell in words.values())
    return len(set(words.values())) > 1 or has_no_labels or is_bracketed


def _refuse_numbers_as_names(row: list[str], index: int, shape: Shape) -> None:
    """Raise if the header looks like data. Years, or 1, 2, 3 and so on, are names."""
    names = [cell for j, cell in filled(row).items() if j in shape.numeric]
    if not names or any(map(is_word, names)) or not any(map(looks_numeric, names)):
        return
    counts = [[str(start + k) for k in range(len(names))] for start in (0, 1)]
    if len(names) > 1 and (names in counts or all(map(_YEAR.fullmatch, names))):
        return
    raise InputError(
        f"Row {index + 1} ({preview(row)}) has numbers where names are expected. If "
        f"they are names, pass header={index + 1}. If the file has no row of names, "
        "pass header=0."
    )
