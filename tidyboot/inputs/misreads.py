"""Recognise what a CSV reader got wrong, and say how to cure it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import polars as pl

from tidyboot.errors import InputError, in_both, listing, warn
from tidyboot.inputs.conversions import (
    CURRENCIES,
    READ_DATA,
    days_from_text,
    digits_of,
    is_missing_marker,
    numbers_from_text,
    numbers_from_times,
)

_SIGN = r"[-+\N{MINUS SIGN}]?"
_CURRENCY = f"[{CURRENCIES}]"
_NUMBER = re.compile(
    rf"[(<>']?\s*{_SIGN}{_CURRENCY}?\s*{_SIGN}[.,]?\d[\d.,'\N{{RIGHT SINGLE QUOTATION MARK}}\s]*"  # noqa: E501
    rf"([eE][-+]?\d+)?\s*(%|{_CURRENCY}|-)?\)?"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}([ T].*)?")
_ROW_LABELS = re.compile(r"|Unnamed: \d+|_duplicated_\d+")
_TOTAL = re.compile(r"\s*((grand )?totals?|sum)\W*", re.IGNORECASE)
_HEADER_SEARCH_ROWS = 20
# A category of so few numbers was made on purpose: doses, weekdays, a rating scale.
_MOST_DELIBERATE_CODES = 7
# Fewer numbers among a category's labels are just names, as in "0", "1", "more".
_FEWEST_NUMBERS_AMONG_LABELS = 3
# A factor with this many levels for each row leaves next to nothing to estimate from.
_LEVELS_A_ROW_OF_MEASUREMENTS = 0.75
# Keeps the message readable. The next warning names the rest.
_MOST_SPELLINGS_TO_MERGE = 20


def explain_missing_column(frame: pl.DataFrame, name: str) -> str:
    """Say how a misread file hides column `name`, or return "" if it does not."""
    for column in frame.columns:
        if column.strip().strip('"') == name:
            trim = """lambda name: name.strip().strip('"')"""
            code = in_both(f"data.rename({trim})", f"data.rename(columns={trim})")
            return f" The header has {column!r}, with padding. Trim it with {code}."
    cause = _hidden_by(frame, name)
    return cause and f" {cause} Read the file with {READ_DATA}."


def is_row_label(name: str) -> bool:
    """Tell whether `name` is what a reader calls a column with no header."""
    return _ROW_LABELS.fullmatch(name) is not None


def is_category(column: pl.Series) -> bool:
    """Tell a Categorical or Enum, which pandas and Arrow categories also become."""
    return column.dtype in (pl.Categorical, pl.Enum)


def refuse_misread_text(column: pl.Series, *, could_be_factor: bool = True) -> None:
    """Raise if a column of text or categories is really numbers or dates."""
    values = _distinct(column)
    filled = [value for value in values if not is_missing_marker(value)]
    factor = _as_factor(column.name) * could_be_factor
    if _mostly(_DATE, filled):
        raise InputError(
            f"Column {column.name!r} holds dates stored as text, such as "
            f"{filled[0]!r}. {days_from_text(column, values)}{factor}"
        )
    if _mostly(_NUMBER, filled) or (is_category(column) and _partly_labelled(filled)):
        raise InputError(_misread_numbers(column, values) + factor)


def check_category(column: pl.Series, *, allow_few_codes: bool) -> None:
    """Warn of a category that holds numbers, or raise if they are measurements.

    Unlike text, a category may have been made on purpose, as of years or ZIP codes.
    """
    values = _distinct(column)
    filled = [value for value in values if not is_missing_marker(value)]
    numbers = sum(digits_of(value) is not None for value in filled)
    fewest = 1 + _MOST_DELIBERATE_CODES * allow_few_codes
    if numbers == len(filled) >= fewest or _partly_labelled(filled):
        message = _misread_numbers(column, values) + _as_factor(column.name)
        if numbers > _LEVELS_A_ROW_OF_MEASUREMENTS * column.count():
            raise InputError(message)
        warn(message)


def refuse_times(column: pl.Series, *, could_be_factor: bool) -> None:
    """Raise for a column of dates, durations or times of day."""
    if column.dtype.is_temporal():
        raise InputError(
            f"{column.name!r} holds dates or times, which have no one numeric scale. "
            + numbers_from_times(column)
            + _as_factor(column.name) * could_be_factor
        )


def warn_of_misread_levels(
    name: str, levels: Iterable[object], *, is_column: bool = True
) -> None:
    """Warn of levels that look like typing variants or like missing values."""
    texts = [level for level in levels if isinstance(level, str)]
    subject = f"{'Column' if is_column else 'The term'} {name!r}"
    polars = f"pl.col({name!r}).cast(pl.String)"
    pandas = f"data[{name!r}].astype('string')"
    spellings = defaultdict(list)
    for text in texts:
        spellings[_plain_spelling(text)].append(text)
    if alike := [same for same in spellings.values() if len(same) > 1]:
        pairs = [(text, same[0].strip()) for same in alike for text in same]
        changes = [(old, new) for old, new in pairs if old != new]
        merge = f".replace({dict(changes[:_MOST_SPELLINGS_TO_MERGE])!r})"
        warn(
            f"{subject} has levels that differ only in case, spaces or how they were "
            f"typed, and each counts as its own level: {listing(dict(pairs))}."
            + f" Merge them with {in_both(polars + merge, pandas + merge)}."
            * is_column
        )
    elif padded := [text for text in texts if text != text.strip() and text.strip()]:
        trim = in_both(f"{polars}.str.strip_chars()", f"{pandas}.str.strip()")
        warn(
            f"{subject} has levels with outer spaces: {listing(padded, 3)}."
            + f" Trim them with {trim}." * is_column
        )
    # A minus is a level in its own right when a plus is one too.
    signs = ("-", "--") if "+" in texts else ()
    if found := [t for t in texts if is_missing_marker(t) and t.strip() not in signs]:
        blank = f".replace({dict.fromkeys(found)!r})"
        warn(
            f"{subject} counts {listing(found)} as a level. If that marks a missing "
            f"value, read the file with tb.read_data(path, missing={found!r})"
            + f", or convert it with {in_both(polars + blank, pandas + blank)}"
            * is_column
            + ". If it is a real level, rename it to silence this."
        )


def warn_of_totals(frame: pl.DataFrame) -> None:
    """Warn if the last row seems to be a spreadsheet's totals."""
    for column in frame:
        last = column[-1] if column.dtype == pl.String or is_category(column) else None
        if last and _TOTAL.fullmatch(last) and (column.alias("") == last).sum() == 1:
            # A LazyFrame has no head(-1), and != would drop the missing values too.
            others = f"data.filter(pl.col({column.name!r}).ne_missing({last!r}))"
            warn(
                f"The last row has {last!r} in column {column.name!r}, so it seems to "
                "hold totals, but is used as data. If so, drop it with "
                f"{in_both(others, 'data.head(-1)')}."
            )


def in_formula(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def _hidden_by(frame: pl.DataFrame, name: str) -> str:
    for column in frame.columns:
        if column.lstrip("\ufeffï»¿").strip('"') == name:
            return f"The header {column!r} starts with a byte-order mark."
        if "\x00" in column or column.startswith(("ÿþ", "\ufffd\ufffd")):
            return "The file looks like UTF-16."
        if name in _cells(column):
            return f"The header was read as the one name {column[:60]!r}."
    title = "so the file seems to have a title above its header."
    for row, cells in enumerate(frame.head(_HEADER_SEARCH_ROWS).iter_rows(), 1):
        if any(name in _cells(cell) for cell in cells if isinstance(cell, str)):
            return f"The name appears in row {row} of the data, {title}"
    if frame.width == 1 and " " in frame.columns[0]:
        return f"The only column is named {frame.columns[0][:60]!r}, {title}"
    return ""


def _partly_labelled(values: list[str]) -> bool:
    """Tell numbers of which some have a label instead, as SPSS and Stata files do."""
    numbers = sum(digits_of(value) is not None for value in values)
    return max(_FEWEST_NUMBERS_AMONG_LABELS, len(values) / 2) <= numbers < len(values)


def _misread_numbers(column: pl.Series, values: list[str]) -> str:
    examples = listing([v for v in values if not _is_plain_number(v)] or values, 5)
    found = (
        f"a category, such as {examples}, so they count as labels and not as amounts"
        if is_category(column)
        else f"text, such as {examples}"
    )
    advice = numbers_from_text(column, values)
    return f"Column {column.name!r} holds numbers stored as {found}. {advice}"


def _as_factor(name: str) -> str:
    return f" If it is a factor, write C({in_formula(name)})."


def _plain_spelling(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _cells(line: str) -> list[str]:
    return [cell.strip().strip('"') for cell in re.split(r"[,;\t|]", line)]


def _distinct(column: pl.Series) -> list[str]:
    return column.alias("").drop_nulls().unique(maintain_order=True).to_list()


def _mostly(pattern: re.Pattern[str], values: list[str]) -> bool:
    sample = values[:2000]
    return sum(bool(pattern.fullmatch(v.strip())) for v in sample) > len(sample) * 0.6


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) is not None
