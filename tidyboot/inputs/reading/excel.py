"""Read a sheet of a workbook as rows of cells.

A sheet can have titles, totals and stray words just as a CSV file can, so its cells
become text and go through the same rules. Cells that the workbook holds as numbers or
dates are marked as such, and errors keep their spelling, such as "#DIV/0!".
"""

import re
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from tidyboot.errors import InputError, listing, suggestion
from tidyboot.inputs.reading.cells import Rows, StoredMoment, StoredNumber
from tidyboot.inputs.reading.durations import (
    are_durations,
    clock_text,
    formatted_as_elapsed,
)
from tidyboot.inputs.reading.options import Notes

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_ERRORS = {"Div0": "#DIV/0!", "NA": "#N/A", "Name": "#NAME?"}
# Excel keeps 15 digits, so a longer whole number is only an approximation.
_LARGEST_EXACT = 1e15
# The record that opens an Excel 97-2003 workbook, up to the number of its code page.
_CODE_PAGE = re.compile(
    rb"(\x09\x08\x10\0\0\x06\x05\0.{12,400}?\x42\0\x02\0)..", re.DOTALL
)
_UTF_16 = (1200).to_bytes(2, "little")


def sheet_rows(content: bytes, sheet: str | int | None, notes: Notes) -> Rows:
    """Return the cells of the chosen sheet, or of the only one with a table."""
    import fastexcel

    # An .xls file's text is Unicode whatever code page it names. fastexcel believes the
    # name, and then puts a NUL after each letter.
    if not content.startswith(b"PK"):
        content = _CODE_PAGE.sub(lambda found: found[1] + _UTF_16, content, count=1)
    try:
        book = fastexcel.read_excel(content)
        return _cells(book, _choose(book, sheet, notes), formatted_as_elapsed(content))
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"The file cannot be read as a workbook ({str(error).splitlines()[0]}). "
            "If it is a zip archive, unpack it. If it has a password, save a copy "
            "without one."
        ) from None


def _choose(book: "ExcelReader", sheet: str | int | None, notes: Notes) -> str:
    """Return the name of the sheet that was asked for, or of the only table."""
    names = book.sheet_names
    if isinstance(sheet, int) and sheet <= len(names):
        return names[sheet - 1]
    if sheet in names:
        return str(sheet)
    if sheet is not None:
        raise InputError(
            f"The workbook has no sheet {sheet!r}.{suggestion(str(sheet), names)} "
            f"Its sheets are {listing(names, 20)}."
        )
    if len(names) == 1:
        return names[0]
    sheets = [book.load_sheet(name, header_row=None, dtypes="string") for name in names]
    filled = [each.name for each in sheets if each.height]
    tables = [each.name for each in sheets if min(each.height, each.width) > 1]
    [chosen, *rivals] = tables or filled or names[:1]
    if rivals:
        raise InputError(
            f"The workbook has several sheets: {listing(filled, 20)}. Choose one, as "
            f"in sheet={chosen!r}."
        )
    if others := [name for name in filled if name != chosen]:
        notes.add(
            f"Read the sheet {chosen!r}, and not {listing(others)}. To choose, pass "
            "sheet=."
        )
    return chosen


def _cells(book: "ExcelReader", name: str, elapsed: set[int]) -> Rows:
    # fastexcel gives a column one type, and rounds numbers that it writes as text. So
    # the sheet is read as each type, and a cell is told by the readings that succeed.
    kinds: tuple[Any, ...] = ("string", "float", "boolean", "datetime", "duration")
    sheets = [
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)
        for kind in kinds
    ]
    if not sheets[0].width:
        return []
    text, errors = sheets[0].to_arrow_with_errors()
    numbers, flags, moments, spans = (sheet.to_arrow() for sheet in sheets[1:])
    columns = []
    for j in range(text.num_columns):
        values = text[j], numbers[j], flags[j].is_valid(), moments[j].is_valid()
        cells = list(map(_cell, *(each.to_pylist() for each in values)))
        if StoredMoment in map(type, cells):
            cells = _with_durations(cells, spans[j].to_pylist(), elapsed)
        columns.append(cells)
    for error in errors.errors if errors else ():
        row, column = error.offset_position
        found = re.search(r"Error\((\w+)", error.detail)
        kind = found[1] if found else "Value"
        columns[column][row] = _ERRORS.get(kind, f"#{kind.upper()}!")
    return [list(row) for row in zip(*columns, strict=True)]


def _with_durations(
    cells: list[str], spans: list[timedelta | None], elapsed: set[int]
) -> list[str]:
    """Rewrite the times and durations in a column, which came as dates."""
    found = {
        i: span
        for i, span in enumerate(spans)
        if span is not None and isinstance(cells[i], StoredMoment)
    }
    is_1904 = any(cells[i].startswith("1904") for i in found)
    # The first may be the date of a report, above the table.
    if not are_durations([*found.values()][len(found) > 2 :], elapsed, is_1904):
        return cells
    # Times of day in the 1900 system were released as durations, and so stay that.
    of_day = is_1904 and not any(span.days for span in found.values())
    return [
        StoredMoment("T" * of_day + clock_text(found[i]))
        if i in found and are_durations([found[i]], elapsed, False)
        else cell
        for i, cell in enumerate(cells)
    ]


def _cell(text: str | None, number: float | None, is_flag: bool, is_date: bool) -> str:
    """Tell what a cell holds from the types as which it could be read.

    Only a true number can be read both as a float and as a Boolean (`is_flag`).
    """
    if text is None or text in ("true", "false"):
        return text or ""
    if number is not None and is_flag:
        is_whole = number.is_integer() and abs(number) < _LARGEST_EXACT
        return StoredNumber(int(number) if is_whole else number)
    return StoredMoment(text) if is_date and number is None else text
