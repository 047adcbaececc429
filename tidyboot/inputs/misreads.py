"""Recognise what a CSV reader got wrong, and name the option that cures it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import polars as pl

from tidyboot.errors import InputError, listing, warn

_GAP_MARKERS = {"", ".", "..", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"} | {
    *("na", "n/a", "n.a.", "nan", "null", "<na>"),
    *("#n/a", "#div/0!", "#value!", "#null!", "#num!", "#ref!"),
}
_SIGN = r"[-+\N{MINUS SIGN}]?"
_CURRENCY = "[$€£¥]"
_NUMBER = re.compile(
    rf"[(<>']?\s*{_SIGN}{_CURRENCY}?\s*{_SIGN}[.,]?\d[\d.,'\N{{RIGHT SINGLE QUOTATION MARK}}\s]*"  # noqa: E501
    rf"([eE][-+]?\d+)?\s*(%|{_CURRENCY}|-)?\)?"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}([ T].*)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_ROW_LABELS = re.compile(r"|Unnamed: \d+|_duplicated_\d+")
_TOTAL = re.compile(r"\s*((grand )?totals?|sum)\W*", re.IGNORECASE)
_HEADER_SEARCH_ROWS = 20


def explain_missing_column(frame: pl.DataFrame, name: str) -> str:
    """Say how a misread file hides column `name`, or return "" if it does not."""
    for column in frame.columns:
        if column.strip().strip('"') == name:
            return (
                f" The header has {column!r}, with padding. Trim the names: "
                "data.rename(str.strip) in polars, or read with "
                "skipinitialspace=True and data.rename(columns=str.strip) in pandas."
            )
        if column.lstrip("\ufeffï»¿").strip('"') == name:
            return (
                f" The header {column!r} starts with a byte-order mark. Read the "
                "file with encoding='utf-8-sig'."
            )
        if "\x00" in column or column.startswith(("ÿþ", "\ufffd\ufffd")):
            return " The file looks like UTF-16. Read it with encoding='utf-16'."
        for mark in ";\t|,":
            if mark in column and name in _cells(column, mark):
                return (
                    f" The header was read as the one name {column[:60]!r}. Read the "
                    f"file with separator={mark!r} (pandas: sep={mark!r})"
                    + ", and if 1,5 means 1.5, decimal_comma=True (pandas: decimal=',')"
                    * (mark == ";")
                    + "."
                )
    for row, cells in enumerate(frame.head(_HEADER_SEARCH_ROWS).iter_rows()):
        if any(name in _cells(cell, ",;\t") for cell in cells if isinstance(cell, str)):
            return _title_advice(f"The name appears in row {row + 1} of the data", row)
    if frame.width == 1 and " " in frame.columns[0]:
        return _title_advice(f"The only column is named {frame.columns[0][:60]!r}", 0)
    return ""


def is_row_label(name: str) -> bool:
    """Tell whether `name` is what a reader calls a column with no header."""
    return _ROW_LABELS.fullmatch(name) is not None


def refuse_misread_text(column: pl.Series, *, could_be_factor: bool = True) -> None:
    """Raise if a text column is really numbers or dates."""
    name, values = column.name, _distinct(column)
    filled = [v for v in values if v.strip().casefold() not in _GAP_MARKERS]
    factor = f" If it is a factor, write C({_quoted(name)})." * could_be_factor
    if _mostly(_DATE, filled):
        raise InputError(
            f"Column {name!r} holds dates stored as text, such as {filled[0]!r}. Read "
            "the file with try_parse_dates=True, then make a number of days with "
            f"pl.col({name!r}).cast(pl.Int64).{factor}"
        )
    if _mostly(_NUMBER, filled):
        offending = [value for value in values if not _is_plain_number(value)]
        raise InputError(
            f"Column {name!r} holds numbers stored as text, such as "
            f"{listing(offending or values, 5)}. {_cures(name, offending)}{factor}"
        )


def warn_of_misread_levels(name: str, levels: Iterable[object]) -> None:
    """Warn of levels that look like typing variants or like markers of a gap."""
    texts = [level for level in levels if isinstance(level, str)]
    spellings = defaultdict(list)
    for text in texts:
        spellings[_plain_spelling(text)].append(text)
    variants = [text for same in spellings.values() if len(same) > 1 for text in same]
    if variants:
        warn(
            f"Column {name!r} has levels that differ only in case, spaces or how they "
            f"were typed, and each counts as its own level: {listing(variants)}. Merge "
            f"them, say with pl.col({name!r}).str.strip_chars().str.to_lowercase()."
        )
    elif padded := [text for text in texts if text != text.strip() and text.strip()]:
        warn(
            f"Column {name!r} has levels with outer spaces: {listing(padded, 3)}. "
            f"Trim them with pl.col({name!r}).str.strip_chars()."
        )
    # A minus is a level in its own right when a plus is one too.
    markers = _GAP_MARKERS - {"-", "--"} if "+" in texts else _GAP_MARKERS
    if found := [text for text in texts if text.strip().casefold() in markers]:
        warn(
            f"Column {name!r} counts {listing(found)} as a level. If that marks a gap, "
            f"read the file with null_values={found!r} (pandas: na_values=); if it is "
            "a real level, rename it to silence this."
        )


def warn_of_totals(frame: pl.DataFrame) -> None:
    """Warn if the last row seems to be a spreadsheet's totals."""
    for column in frame:
        last = column[-1] if column.dtype == pl.String else None
        if last and _TOTAL.fullmatch(last) and (column.alias("") == last).sum() == 1:
            warn(
                f"The last row has {last!r} in column {column.name!r}, so it seems to "
                "hold totals, but is used as data. If so, drop it with data.head(-1)."
            )


def _plain_spelling(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _title_advice(evidence: str, row: int) -> str:
    return (
        f" {evidence}, so the file seems to have a title above its header. Skip those "
        f"lines with skip_rows={row + 1} (pandas: skiprows=, counting blank lines)."
    )


def _cells(line: str, marks: str) -> list[str]:
    return [cell.strip().strip('"') for cell in re.split(f"[{marks}]", line)]


def _distinct(column: pl.Series) -> list[str]:
    return column.alias("").drop_nulls().unique(maintain_order=True).to_list()


def _mostly(pattern: re.Pattern[str], values: list[str]) -> bool:
    sample = values[:2000]
    return sum(bool(pattern.fullmatch(v.strip())) for v in sample) > len(sample) * 0.6


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) is not None


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _cures(name: str, offending: list[str]) -> str:
    def cast(steps: str) -> str:
        return f"pl.col({name!r}){steps}.cast(pl.Float64)"

    numbers = [value for value in offending if _NUMBER.fullmatch(value.strip())]
    markers = [value for value in offending if not _NUMBER.fullmatch(value.strip())]
    commas = [value.strip() for value in numbers if "," in value]
    symbols = sorted({c for v in numbers for c in re.sub(r"[-+\d.,eE]", "", v.strip())})
    cures = []
    if markers:
        cures.append(
            f"To make gaps of {listing(markers, 5)}, read the file with "
            f"null_values={markers[:5]!r} (pandas: na_values=)."
        )
    if commas and all(_THOUSANDS.search(value) for value in commas):
        without_commas = cast(".str.replace_all(',', '')")
        cures.append(
            f"If the commas separate thousands, use {without_commas} "
            "(pandas: thousands=',')."
        )
    if commas and all(re.search(r"^[^,]*,[^,.]*$", value) for value in commas):
        cures.append(
            "If the comma is a decimal mark, read the file with decimal_comma=True "
            "(pandas: decimal=',')."
        )
    if "\N{MINUS SIGN}" in symbols or "(" in symbols:
        cures.append("Write negative numbers with a plain '-' in front.")
    elif symbols:
        stripped = cast(f".str.replace_many({symbols!r}, '')")
        cures.append(f"Remove the symbols with {stripped}.")
    if any(value != value.strip() for value in numbers):
        cures.append(
            f"Trim the padding with {cast('.str.strip_chars()')} "
            "(pandas: skipinitialspace=True)."
        )
    return " ".join(cures) or f"Convert it with {cast('')}."
