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
from tidyboot.inputs.reading.cells import Rows, filled, is_prose, preview
from tidyboot.inputs.reading.options import Notes

_SAMPLE_ROWS = 200
# A survey export has the question and an import code below each name.
_MOST_EXTRA_HEADERS = 3
_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
# What Qualtrics and SurveyMonkey write in the last of their rows of headings.
_SURVEY_CODE = re.compile(r"""\{["']ImportId["'] *:.*|(Open-Ended )?Response""")
_UNIT = re.compile(
    r"[(\[{].*|.*[%‰°$€£¥²³^].*|\w{0,5}(/\w{1,5})+|(\w+ )+[a-z]+-[123]|per .*|(in )?("
    r"[kcdmnuµμ]?(m[23]?|g|l|s|mol|pa|hz|wh?|j|v|cal)|h|hrs?|min|sec|yrs?|ft|in|lbs?|oz"
    r"|ha|hpa|mmhg|ppm|ppb|bpm|rpm|mph|psi|db|deg ?[cf]?|usd|eur|gbp|percent|celsius"
    r"|(second|minute|hour|day|week|month|year|gram|kilogram|meter|metre|mile|pound"
    r"|dollar|euro|degree|count|point|thousand|million|tonne|ton)s?|inches|feet)\.?",
    re.IGNORECASE,
)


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
        # Footnotes would outvote the rows of a short table.
        numbered = [
            i for i, c in enumerate(sample) if any(map(looks_numeric, c.values()))
        ]
        while len(numbered) > 1 and len(sample) > numbered[-1] + 1:
            if not any(is_prose(c) or c.endswith(":") for c in sample[-1].values()):
                break
            sample.pop()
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
    first, last = header + 1, min(header + _MOST_EXTRA_HEADERS, len(rows) - 1)
    coded = [i for i in range(first, last + 1) if _has_survey_codes(rows, i, header)]
    while first <= last and (
        first <= max(coded, default=0) or _describes(rows, first, shape)
    ):
        notes.add(
            f"Set aside row {first + 1} ({preview(rows[first])}), which seems to "
            f"describe the columns. To keep it, pass first_row={header + 2}."
        )
        first += 1
    return first


def _has_survey_codes(rows: Rows, index: int, header: int) -> bool:
    """Tell whether a survey tool wrote this row as the last of its headings."""
    cells = filled(rows[index])
    codes = {j: cell for j, cell in cells.items() if _SURVEY_CODE.fullmatch(cell)}
    if not codes or _recurs(codes, rows, index):
        return False
    if any(cell.startswith("{") for cell in codes.values()):
        return True
    # A lone "Response" could be a patient's outcome.
    is_sure = len(codes) > 1 or codes == cells
    return is_sure and index == header + 1 and all(map(is_word, cells.values()))


def _describes(rows: Rows, index: int, shape: Shape) -> bool:
    """Tell whether a row holds units or survey questions, and is not data.

    It must have words and no numbers in the numeric columns, or else be all questions.
    A word that comes again further down, as "refused" would, shows that the row is
    data.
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
    if not words:
        return _is_questions(rows, index)
    if _recurs(words, rows, index):
        return False
    labels = {j: c for j, c in cells.items() if j not in shape.numeric and is_word(c)}
    has_no_labels = bool(shape.used - shape.numeric) and set(cells) <= shape.numeric
    are_units = all(map(_UNIT.fullmatch, words.values()))
    is_asked = any(cell.endswith("?") for cell in words.values()) or (
        all(map(is_prose, [*words.values(), *labels.values()]))
        and not _recurs(labels, rows, index)
    )
    return len(set(words.values())) > 1 or has_no_labels or are_units or is_asked


def _is_questions(rows: Rows, index: int) -> bool:
    """Tell whether a row is mostly questions, in columns that have no others."""
    cells = filled(rows[index])
    asked = [j for j, cell in cells.items() if cell.endswith("?") and is_prose(cell)]
    later = map(filled, rows[index + 1 : index + _SAMPLE_ROWS])
    return len(asked) > len(cells) / 2 and not any(
        row.get(j, "").endswith("?") for row in later for j in asked
    )


def _recurs(cells: dict[int, str], rows: Rows, index: int) -> bool:
    """Tell whether any of a row's cells comes again in its column."""
    later = map(filled, rows[index + 1 : index + _SAMPLE_ROWS])
    return any(cells.items() & row.items() for row in later)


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
