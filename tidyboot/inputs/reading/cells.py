"""Rows of cells, the form that text files and workbooks share before they are typed.

Every cell is a string, so that one set of rules can find the header and the footer in
either kind of file. A workbook also knows which cells are numbers or dates. That
knowledge travels with the cell as a subclass of `str`.
"""

from tidyboot.errors import listing

Rows = list[list[str]]


class StoredNumber(str):
    """A cell that a spreadsheet holds as a number. Any point in it is a decimal one."""


class StoredMoment(str):
    """A cell that a spreadsheet holds as a date, in ISO order, or as "36:00:00"."""


def filled(row: list[str]) -> dict[int, str]:
    """Return a row's cells that are not blank, by position."""
    return {j: text for j, cell in enumerate(row) if (text := cell.strip())}


def is_prose(cell: str) -> bool:
    """Tell whether a cell has three words or more, as notes and questions do."""
    return len(cell.split()) >= 3 and any(map(str.isalpha, cell))


def preview(row: list[str]) -> str:
    """Quote the first few cells of a row, for a message."""
    return listing([cell[:40] for cell in filled(row).values()], 3)
