"""Write the code that turns a column of text or dates into numbers.

Each recipe is complete, for polars and for pandas, and is offered only if it suits
every value. Where the text can be read in two ways, both are offered.
"""

import re
from dataclasses import dataclass, replace
from datetime import datetime

import polars as pl

from tidyboot.errors import in_both, listing

MISSING_MARKERS = {"", ".", "..", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"} | {
    *("na", "n/a", "n.a.", "nan", "null", "<na>"),
    *("#n/a", "#div/0!", "#value!", "#null!", "#num!", "#ref!", "#name?"),
}
READ_DATA = "tb.read_data(path)"
CURRENCIES = "$€£¥"
_SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\u2009\u202f"
# Accountants put a negative number in brackets.
_SYMBOLS = dict.fromkeys(f"{CURRENCIES}%){_SPACERS}", "") | {
    "(": "-",
    "\N{MINUS SIGN}": "-",
}
_SPACED_WRONGLY = re.compile(rf"\d[{_SPACERS}]+(?!\d{{3}}(?!\d))\d")
_DIGITS_AND_MARKS = re.compile(r"[-+]?([.,]?\d[\d.,]*)([eE][-+]?\d+)?")
_DATE_ORDERS = {
    "%Y-%m-%d": "year",
    "%d-%m-%Y": "day",
    "%m-%d-%Y": "month",
    "%y-%m-%d": "year",
    "%d-%m-%y": "day",
    "%m-%d-%y": "month",
}
_TIMES = ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S")


@dataclass(frozen=True)
class _Notation:
    """One use of commas and points: when it applies, and what replaces each mark."""

    condition: str
    pattern: str
    marks: dict[str, str]

    def suits(self, digits: list[str]) -> bool:
        return all(re.fullmatch(self.pattern, each) for each in digits)


_DECIMAL_POINT = _Notation(
    "a point is the decimal mark and any commas separate thousands",
    r"([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d*)(\.\d*)?",
    {",": ""},
)
_DECIMAL_COMMA = _Notation(
    "a comma is the decimal mark and any points separate thousands",
    r"([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?",
    {".": "", ",": "."},
)
_EITHER_MARK = _Notation(
    "commas and points are both decimal marks", r"\d*[.,]?\d*", {",": "."}
)


@dataclass(frozen=True)
class _Recipe:
    """The same steps, as a polars expression and as pandas code."""

    polars: str
    pandas: str

    def then(self, polars: str, pandas: str | None = None) -> "_Recipe":
        return replace(
            self, polars=self.polars + polars, pandas=self.pandas + (pandas or polars)
        )


def is_missing_marker(text: str) -> bool:
    """Tell whether `text` is a usual way to write a missing value."""
    return text.strip().casefold() in MISSING_MARKERS


def digits_of(text: str) -> str | None:
    """Return a number's digits, commas and points, or None if `text` is no number."""
    found = _DIGITS_AND_MARKS.fullmatch(text.strip().translate(str.maketrans(_SYMBOLS)))
    is_broken = text.count("(") != text.count(")") or _SPACED_WRONGLY.search(text)
    return found[1] if found and not is_broken else None


def numbers_from_text(column: pl.Series, values: list[str]) -> str:
    """Say how to convert a column whose distinct `values` are mostly numbers."""
    markers = [value for value in values if is_missing_marker(value)]
    numbers = {v.strip(): found for v in values if (found := digits_of(v))}
    labels = [v for v in values if v.strip() not in numbers and v not in markers]
    digits, used = list(numbers.values()), set("".join(numbers))
    recipe, advice = _as_text(column, markers), []
    if labels:
        recipe = recipe.then(".replace(labels)")
        advice.append(
            f"First make a dict `labels` that gives each of {listing(labels, 5)} its "
            "number in quotes, or None if it is a missing value."
        )
    if any(value != value.strip() for value in values):
        recipe = recipe.then(".str.strip_chars()", ".str.strip()")
    notations = _notations(digits, used)
    if not notations:
        return (
            "Its values use commas and points in more than one way, so no one rule "
            "converts them. Correct them in the file."
        )
    for notation in notations:
        swaps = {k: v for k, v in (_SYMBOLS | notation.marks).items() if k in used}
        is_plain = notations == [_DECIMAL_POINT] and "," not in used
        opening = "Use" if is_plain else f"If {notation.condition}, use"
        advice.append(f"{opening} {_as_floats(recipe, swaps)}.")
    if "(" in used:
        advice.append("A number in brackets is taken as negative.")
    units = {"".join(c for c in number if c in f"{CURRENCIES}%") for number in numbers}
    if len(units - {""}) > 1 or units == {"", "%"}:
        advice.append(
            "The values do not all have the same unit, and this only drops the "
            "symbols, so put them on one scale first."
        )
    elif not labels:
        advice.append(f"If it came from a file, {READ_DATA} converts it for you.")
    return " ".join(advice)


def days_from_text(column: pl.Series, values: list[str]) -> str:
    """Say how to convert a column whose distinct `values` are mostly dates."""
    markers = [value for value in values if is_missing_marker(value)]
    dates = [value for value in values if value not in markers]
    text, advice = _as_text(column, markers), []
    layouts = {
        order.replace("-", mark) + time: first
        for order, first in _DATE_ORDERS.items()
        for mark in "-/."
        for time in _TIMES
    }
    suitable = [k for k in layouts if all(_is_date(date, k) for date in dates)]
    for layout in suitable:
        days = in_both(
            f"{text.polars}.str.to_datetime({layout!r}).dt.epoch('s') / 86400",
            _days_in_pandas(f"{text.pandas}, format={layout!r}"),
        )
        advice.append(
            f"If the {layouts[layout]} comes first, count the days since 1970 with "
            f"{days}, or read the file with "
            f"tb.read_data(path, dates={ {column.name: layout} })."
        )
    if any("%y" in layout for layout in suitable):
        advice.append("The years 00 to 68 are taken as 2000 to 2068.")
    return " ".join(advice) or "Write them all in the file as year-month-day."


def numbers_from_times(column: pl.Series) -> str:
    """Say how to convert a column of dates, durations or times of day."""
    polars, pandas = f"pl.col({column.name!r})", f"data[{column.name!r}]"
    if column.dtype == pl.Duration:
        unit = "days"
        code = f"{polars} / pl.duration(days=1)", f"{pandas} / pd.Timedelta(days=1)"
    elif column.dtype == pl.Time:
        unit = "hours since midnight"
        code = (
            f"{polars}.cast(pl.Int64) / 3.6e12",
            f"pd.to_timedelta({pandas}.astype('string')) / pd.Timedelta(hours=1)",
        )
    else:
        unit, is_date = "days since 1970", column.dtype == pl.Date
        steps = ".cast(pl.Int64)" if is_date else ".dt.epoch('us') / 8.64e10"
        code = polars + steps, _days_in_pandas(pandas)
    return f"Count the {unit} with {in_both(*code)}."


def _notations(digits: list[str], used: set[str]) -> list[_Notation]:
    if not used & {",", "."}:
        return [_DECIMAL_POINT]
    usual = [each for each in (_DECIMAL_POINT, _DECIMAL_COMMA) if each.suits(digits)]
    return usual or [_EITHER_MARK] * _EITHER_MARK.suits(digits)


def _as_text(column: pl.Series, markers: list[str]) -> _Recipe:
    # A pandas column can mix numbers with text, and .str would lose the numbers.
    recipe = _Recipe(
        f"pl.col({column.name!r})" + ".cast(pl.String)" * (column.dtype != pl.String),
        f"data[{column.name!r}].astype('string')",
    )
    return recipe.then(f".replace({dict.fromkeys(markers)!r})") if markers else recipe


def _as_floats(recipe: _Recipe, swaps: dict[str, str]) -> str:
    if swaps:
        recipe = recipe.then(
            f".str.replace_many({swaps!r})", f".str.translate(str.maketrans({swaps!r}))"
        )
    recipe = recipe.then(".cast(pl.Float64)", ".astype('Float64')")
    return in_both(recipe.polars, recipe.pandas)


def _days_in_pandas(arguments: str) -> str:
    since = f"pd.to_datetime({arguments}, utc=True) - pd.Timestamp(0, tz='UTC')"
    return f"({since}) / pd.Timedelta(days=1)"


def _is_date(text: str, layout: str) -> bool:
    try:
        datetime.strptime(text, layout)
    except ValueError:
        return False
    return True
