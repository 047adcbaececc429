"""What a cell can hold: a number, a missing value, or a spreadsheet's own types."""

from tidyboot.errors import listing

Rows = list[list[str]]


class StoredNumber(str):
    """A cell that a spreadsheet holds as a number, so its marks are in no doubt."""


class StoredMoment(str):
    """A cell that a spreadsheet holds as a date or time, written in ISO order."""


def filled(row: list[str]) -> dict[int, str]:
    """Return a row's cells that are not blank, by position."""
    return {j: text for j, cell in enumerate(row) if (text := cell.strip())}


def preview(row: list[str]) -> str:
    """Quote the start of a row."""
    return listing([cell[:40] for cell in filled(row).values()], 3)
