"""What a cell can hold: a number, a missing value, or a spreadsheet's own types."""

import re

import polars as pl

from tidyboot.inputs.conversions import CURRENCIES, is_missing_marker

Rows = list[list[str]]


class StoredNumber(str):
    """A cell that a spreadsheet holds as a number, so its marks are in no doubt."""


class StoredMoment(str):
    """A cell that a spreadsheet holds as a date or time, written in ISO order."""


UNIT = f"[%{CURRENCIES}]"
# Each decimal mark, with the pattern of an unsigned number that uses it.
NOTATIONS = {
    mark: (
        rf"(?:(?:[1-9][0-9]{{0,2}}(?:{groups})|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, groups in {
        ".": r"(?:,[0-9]{2,3})*,[0-9]{3}|(?:[ '][0-9]{3})+",
        ",": r"(?:\.[0-9]{3})+|(?:[ '][0-9]{3})+",
    }.items()
}
_TYPOGRAPHY = {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\u2019": "'"}
_LOOKS_NUMERIC = re.compile(
    rf"[-+(<>\u2212\u2013\s{CURRENCIES}]*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?"
    rf"[-)%\s{CURRENCIES}]*"
)


def looks_numeric(cell: str) -> bool:
    """Tell, loosely, a number in any notation."""
    return _LOOKS_NUMERIC.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Tell a cell that is neither a number nor a missing value."""
    return not looks_numeric(cell) and not is_missing_marker(cell)


def bare_numbers(text: pl.Series) -> pl.Series:
    """Take off currency and percent signs, and write each minus as a leading "-"."""
    # Full normalization would turn the superscript of a footnote into a digit.
    wide = {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789.,-+%"}
    spaces = dict.fromkeys("\xa0\u2009\u202f", " ")
    return (
        text.str.replace_many(_TYPOGRAPHY | wide | spaces)
        .str.replace(rf"^([-+(]?) *[{CURRENCIES}] *", "${1}")
        .str.replace(rf" *{UNIT}(\)?)$", "${1}")
        .str.replace(r"^\((.+)\)$", "-${1}")
        .str.replace(r"^(.+)-$", "-${1}")
    )


def fits(bare: pl.Series, mark: str) -> pl.Series:
    """Mark the bare numbers that can be read with this decimal mark."""
    return bare.str.contains(rf"^[-+]?(?:{NOTATIONS[mark]}|(?i:inf|infinity|nan))$")


def plain_numbers(bare: pl.Series, mark: str) -> pl.Series:
    """Write bare numbers with a decimal point and no thousands marks."""
    thousands = "," if mark == "." else "."
    return bare.str.replace_many({thousands: "", " ": "", "'": "", mark: "."})
