"""Write the code that turns a column of text or dates into numbers.

When a model meets numbers stored as text, the error should hold code that the user can
paste. Each recipe is complete, for polars and for pandas, and is offered only if it
suits every value. Where the text can be read in two ways, both are offered. What counts
as a number is decided in `notation`.
"""

from datetime import datetime
from typing import NamedTuple

import polars as pl

from tidyboot.errors import in_both, listing
from tidyboot.inputs import notation

_DATE_ORDERS = {
    "%Y-%m-%d": "year",
    "%d-%m-%Y": "day",
    "%m-%d-%Y": "month",
    "%y-%m-%d": "year",
    "%d-%m-%y": "day",
    "%m-%d-%y": "month",
}
_IF_DECIMAL_MARK = {
    ".": "If a point is the decimal mark and any commas separate thousands, use",
    ",": "If a comma is the decimal mark and any points separate thousands, use",
}
_TIMES = ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S")


class _Recipe(NamedTuple):
    """The same steps, as a polars expression and as pandas code."""

    polars: str
    pandas: str

    def then(self, polars: str, pandas: str | None = None) -> "_Recipe":
        return _Recipe(self.polars + polars, self.pandas + (pandas or polars))


def numbers_from_text(column: pl.Series, values: list[str]) -> str:
    """Say how to convert a column whose distinct `values` are mostly numbers."""
    markers = [value for value in values if notation.is_missing_marker(value)]
    numbers = {v.strip(): found for v in values if (found := notation.digits_of(v))}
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
    if not (readings := _readings(digits, used)):
        return (
            "Its values use commas and points in more than one way, so no one rule "
            "converts them. Correct them in the file."
        )
    for opening, marks in readings.items():
        swaps = {k: v for k, v in (notation.SYMBOLS | marks).items() if k in used}
        advice.append(f"{opening} {_as_floats(recipe, swaps)}.")
    if "(" in used:
        advice.append("A number in brackets is taken as negative.")
    if notation.are_mixed(
        {"".join(c for c in number if c in notation.UNITS) for number in numbers}
    ):
        advice.append(
            "The values do not all have the same unit, and this only drops the "
            "symbols, so put them on one scale first."
        )
    elif not labels:
        advice.append(
            "If it came from a CSV or Excel file, "
            f"tb.read_data(path, numbers={column.name!r}) converts it for you."
        )
    return " ".join(advice)


def days_from_text(column: pl.Series, values: list[str]) -> str:
    """Say how to convert a column whose distinct `values` are mostly dates."""
    markers = [value for value in values if notation.is_missing_marker(value)]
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


def _readings(digits: list[str], used: set[str]) -> dict[str, dict[str, str]]:
    """Map the opening words of each possible reading to the marks that it replaces."""
    marks = notation.decimal_marks(digits)
    if "," not in used and ("." not in used or marks == ["."]):
        return {"Use": {}}
    if not marks and all(d.count(".") + d.count(",") <= 1 for d in digits):
        return {"If commas and points are both decimal marks, use": {",": "."}}
    return {_IF_DECIMAL_MARK[mark]: notation.TO_DECIMAL_POINT[mark] for mark in marks}


def _as_text(column: pl.Series, markers: list[str]) -> _Recipe:
    """Start a recipe: make the column text, and its `markers` missing values."""
    # A pandas column can mix numbers with text, and .str would lose the numbers.
    recipe = _Recipe(
        f"pl.col({column.name!r})" + ".cast(pl.String)" * (column.dtype != pl.String),
        f"data[{column.name!r}].astype('string')",
    )
    return recipe.then(f".replace({dict.fromkeys(markers)!r})") if markers else recipe


def _as_floats(recipe: _Recipe, swaps: dict[str, str]) -> str:
    """End a recipe by replacing characters and converting, and write it out."""
    if swaps:
        recipe = recipe.then(
            f".str.replace_many({swaps!r})", f".str.translate(str.maketrans({swaps!r}))"
        )
    return in_both(*recipe.then(".cast(pl.Float64)", ".astype('Float64')"))


def _days_in_pandas(arguments: str) -> str:
    since = f"pd.to_datetime({arguments}, utc=True) - pd.Timestamp(0, tz='UTC')"
    return f"({since}) / pd.Timedelta(days=1)"


def _is_date(text: str, layout: str) -> bool:
    try:
        datetime.strptime(text, layout)
    except ValueError:
        return False
    return True
