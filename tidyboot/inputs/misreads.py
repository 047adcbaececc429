"""Notice a column that was read wrongly from its file, and say how to cure it.

One stray "n/a" makes a CSV reader keep a column of numbers as text, and a model would
then silently fit a dummy for each value. So the distinct values of a column of text or
categories are examined first. If most look like numbers or dates, that is an error,
which holds the code to convert them. Levels that look like typing slips or missing
values get a warning.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import polars as pl

from tidyboot.errors import InputError, in_both, listing, warn
from tidyboot.inputs import notation
from tidyboot.inputs.conversions import (
    days_from_text,
    numbers_from_text,
    numbers_from_times,
)
from tidyboot.inputs.frames import is_category

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}([ T].*)?")
# A category of so few numbers was made on purpose: doses, weekdays, a rating scale.
_MOST_DELIBERATE_CODES = 7
# Fewer numbers among a category's labels are just names, as in "0", "1", "more".
_FEWEST_NUMBERS_AMONG_LABELS = 3
# A factor with this many levels for each row leaves next to nothing to estimate from.
_LEVELS_A_ROW_OF_MEASUREMENTS = 0.75
# Keeps the message readable. The next warning names the rest.
_MOST_SPELLINGS_TO_MERGE = 20


def refuse_misread_text(column: pl.Series, *, could_be_factor: bool = True) -> None:
    """Raise if a column of text or categories is really numbers or dates."""
    values, filled = _distinct(column)
    factor = _as_factor(column.name) * could_be_factor
    if _mostly(_DATE, filled):
        raise InputError(
            f"Column {column.name!r} holds dates stored as text, such as "
            f"{filled[0]!r}. {days_from_text(column, values)}{factor}"
        )
    if _mostly(notation.NUMBER_AS_TEXT, filled) or (
        is_category(column) and _partly_labelled(filled)
    ):
        raise InputError(_misread_numbers(column, values) + factor)


def check_category(column: pl.Series, *, allow_few_codes: bool) -> None:
    """Warn of a category that holds numbers, or raise if they are measurements.

    Unlike text, a category may have been made on purpose, as of years or ZIP codes.
    """
    values, filled = _distinct(column)
    numbers = sum(notation.digits_of(value) is not None for value in filled)
    fewest = 1 + _MOST_DELIBERATE_CODES * allow_few_codes
    if numbers == len(filled) >= fewest or _partly_labelled(filled):
        message = _misread_numbers(column, values) + _as_factor(column.name)
        if numbers > _LEVELS_A_ROW_OF_MEASUREMENTS * column.count():
            raise InputError(message)
        warn(message)


def times_as_numbers(column: pl.Series, *, could_be_factor: bool) -> InputError:
    """Build the error for dates, durations or times of day where numbers belong."""
    return InputError(
        f"{column.name!r} holds dates or times, which have no one numeric scale. "
        + numbers_from_times(column)
        + _as_factor(column.name) * could_be_factor
    )


def warn_of_misread_levels(
    name: str, levels: Iterable[object], *, is_column: bool = True
) -> None:
    """Warn of levels that look like typing variants or like missing values.

    Pass `is_column=False` for the levels of a computed term, which the user cannot
    correct by editing one column.
    """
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
    if found := [
        t for t in texts if notation.is_missing_marker(t) and t.strip() not in signs
    ]:
        blank = f".replace({dict.fromkeys(found)!r})"
        warn(
            f"{subject} counts {listing(found)} as a level. If that marks a missing "
            f"value, read the file with tb.read_data(path, missing={found!r})"
            + f", or convert it with {in_both(polars + blank, pandas + blank)}"
            * is_column
            + ". If it is a real level, rename it to silence this."
        )


def in_formula(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def _partly_labelled(values: list[str]) -> bool:
    """Tell whether most values are numbers and the rest labels, as in SPSS files."""
    numbers = sum(notation.digits_of(value) is not None for value in values)
    return max(_FEWEST_NUMBERS_AMONG_LABELS, len(values) / 2) <= numbers < len(values)


def _misread_numbers(column: pl.Series, values: list[str]) -> str:
    odd = [value for value in values if not notation.PLAIN_NUMBER.fullmatch(value)]
    examples = listing(odd or values, 5)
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
    """Remove differences of case, spacing, typography and a final full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _distinct(column: pl.Series) -> tuple[list[str], list[str]]:
    """Return the distinct values, and those of them that do not mark a missing one."""
    values = column.alias("").drop_nulls().unique(maintain_order=True).to_list()
    return values, [value for value in values if not notation.is_missing_marker(value)]


def _mostly(pattern: re.Pattern[str], values: list[str]) -> bool:
    """Tell whether over 60% of the first values match the pattern."""
    sample = values[:2000]
    return sum(bool(pattern.fullmatch(v.strip())) for v in sample) > len(sample) * 0.6
