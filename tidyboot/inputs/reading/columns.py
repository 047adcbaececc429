"""Give each column of text its type: number, Boolean, date or text.

A column is trimmed, and its markers of missing values are taken out. It then becomes
numeric only if every value that is left is a number and nothing would be lost, as the
zeros of "007" would. Numbers are converted last, because a column such as "1,200" can
be read in two ways, and the other columns may show which decimal mark the file uses.
"""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.notation import MISSING_MARKERS, is_word, looks_numeric
from tidyboot.inputs.reading.numbers import Numbers
from tidyboot.inputs.reading.options import Notes, Options

_SAMPLE_CELLS = 200
_LONG_COLUMN = 2000
_LONGEST_MARKER = max(map(len, MISSING_MARKERS))
# With more words than this among its values, a column is taken to be meant as text.
_MOST_WORDS = 0.25
_PADDING = " \t\r\n\0\xa0\u2009\u202f\u3000"
_CLOCK = r"^T?(-?)([0-9]{1,9}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)$"


@dataclass(frozen=True)
class Column:
    """A column as the file has it, with null for an empty cell."""

    name: str
    cells: pl.Series
    # What a spreadsheet knows: which cells are numbers, and whether any are dates.
    stored: pl.Series | None = None
    has_moments: bool = False


def typed_frame(
    columns: list[Column], has_commas: bool, options: Options, notes: Notes
) -> pl.DataFrame:
    """Convert each column. `has_commas` says that commas separate the cells."""
    options.check_columns([column.name for column in columns])
    read = {column.name: _convert(column, options, notes) for column in columns}
    numbers = {name: each for name, each in read.items() if isinstance(each, Numbers)}
    # A column that only one decimal mark suits tells us the mark of the whole file.
    marks = {each.marks[0] for each in numbers.values() if len(each.marks) == 1}
    if any(isinstance(s, pl.Series) and s.dtype == pl.Float64 for s in read.values()):
        marks.add(".")
    for name, each in numbers.items():
        read[name] = each.read(marks, has_commas, bool(options.decimal), notes)
    return pl.DataFrame(read)


def _convert(column: Column, options: Options, notes: Notes) -> pl.Series | Numbers:
    """Return a column with its type, or as `Numbers` that await a decimal mark."""
    name, text = column.name, column.cells
    given = options.missing_in(name)
    if text.dtype != pl.String:
        return text
    if name in options.text:
        return _without(text, given or [])
    is_guessed = given is None and name not in options.dates
    if is_guessed and (integers := _plain_integers(text)) is not None:
        return integers
    distinct = _without_repeats(text)
    if (distinct.str.strip_chars(_PADDING) != distinct).any():
        notes.add("Trimmed spaces in <columns>. To keep them, pass text=.", name)
        text, distinct = (s.str.strip_chars(_PADDING) for s in (text, distinct))
    if (distinct == "").any():
        text, distinct = _without(text, [""]), _without(distinct, [""])
    markers = _markers(distinct) if given is None else _spellings(text, given)
    if given is None and "NaN" in markers and _is_all_floats(text):
        markers.remove("NaN")  # It is a float, as polars reads it.
    rest = _without(text, markers)
    values = _typed(column, rest, options, notes)
    if values is None and given is None:
        markers = _markers_among_labels(name, rest, markers, notes)
    if markers and given is None:
        notes.add(
            f"Read {listing(markers)} as missing in <columns>. To choose what is "
            "missing, pass missing=.",
            name,
        )
    return _without(text, markers) if values is None else values


def _typed(
    column: Column, text: pl.Series, options: Options, notes: Notes
) -> pl.Series | Numbers | None:
    """Return the values as other than text, or None if they are text."""
    name, sample = column.name, _sample(text)
    if name in options.dates:
        return _dates(name, text, options.dates[name])
    if name in options.numbers:
        return _numbers(column, text, options, notes)
    if not sample:
        return None
    if column.has_moments:
        return _moments(name, text, notes)
    if sample[0].lower() in ("true", "false"):
        lower = text.str.to_lowercase()
        return lower == "true" if lower.is_in(["true", "false"]).all() else None
    if any(map(looks_numeric, sample)) or not any(map(is_word, sample)):
        return _numbers(column, text, options, notes)
    return None


def _sample(text: pl.Series) -> list[str]:
    start = text.head(_LONG_COLUMN)
    filled = (text if start.count() < _SAMPLE_CELLS else start).drop_nulls()
    return filled.head(_SAMPLE_CELLS).to_list()


def _plain_integers(text: pl.Series) -> pl.Series | None:
    """Convert whole numbers with no padding or leading zeros: the usual, quick case."""
    if text.head(1).cast(pl.Int64, strict=False).null_count() > text[:1].null_count():
        return None
    values = text.cast(pl.Int64, strict=False)
    if not len(text) > values.null_count() == text.null_count():
        return None
    return None if (text.str.starts_with("0") & (text != "0")).any() else values


def _is_all_floats(text: pl.Series) -> bool:
    return text.cast(pl.Float64, strict=False).null_count() == text.null_count()


def _without_repeats(text: pl.Series) -> pl.Series:
    """Return the distinct values if there are many repeats, or else all values."""
    if len(text) < _LONG_COLUMN or text[:_LONG_COLUMN].n_unique() > _LONG_COLUMN / 2:
        return text
    return text.to_frame("x").lazy().unique().collect(engine="streaming")["x"]


def _without(text: pl.Series, markers: list[str]) -> pl.Series:
    """Replace each cell that equals one of the markers by null."""
    if not markers:
        return text
    found = text == markers[0] if len(markers) == 1 else text.is_in(markers)
    return text.set(found.fill_null(False), None) if found.any() else text


def _markers(text: pl.Series) -> list[str]:
    """List the usual spellings of a missing value that the column holds."""
    short = text.filter(text.str.len_bytes() <= _LONGEST_MARKER).unique()
    return sorted(short.filter(short.str.to_lowercase().is_in(list(MISSING_MARKERS))))


def _spellings(text: pl.Series, given: list[str]) -> list[str]:
    """Add the other ways in which the column writes a given code, as -99.0 for -99."""
    codes = pl.Series(given, dtype=pl.String).cast(pl.Float64, strict=False)
    values = text.str.replace(r"[.,](0{1,2}|0{4,})$", "").cast(pl.Float64, strict=False)
    return [*given, *text.filter(values.is_in(codes.drop_nulls().to_list())).unique()]


def _markers_among_labels(
    name: str, labels: pl.Series, markers: list[str], notes: Notes
) -> list[str]:
    """Return the markers that still mean "missing" in a column of labels.

    Some may be real levels: "Na" for sodium, "-" beside "+", or "NA" for Namibia among
    other codes in capitals.
    """
    markers = [m for m in markers if not (m.isalpha() and m.istitle())]
    if markers and (labels == "+").any():
        markers = [marker for marker in markers if marker.strip("-")]
    if "NA" in markers and labels.str.contains("^[A-Z]{2,5}$").any():
        markers.remove("NA")
        notes.add(
            "Kept 'NA' as a level in <columns>, among other codes in capitals. If it "
            "is a missing value, pass missing=['NA'].",
            name,
        )
    return markers


def _numbers(
    column: Column, text: pl.Series, options: Options, notes: Notes
) -> Numbers | None:
    """Return the column as numbers, or None if it is to stay text."""
    name, is_forced = column.name, column.name in options.numbers
    numbers = Numbers(name, text, column.stored, options.decimal or ".,")
    if not numbers.marks:
        misfits = numbers.misfits()
        advice = (
            f"not numbers in the same notation as the rest: {listing(misfits, 5)}. "
            "Correct them in the file, or list them in missing=."
        )
        if is_forced:
            raise InputError(f"Column {name!r} has values that are {advice}")
        are_few = text.is_in(misfits).sum() <= _MOST_WORDS * text.count()
        if are_few or column.stored is not None:
            notes.add(f"Kept {name!r} as text, as some values are {advice}")
        return None
    if is_forced:
        return numbers
    long = text.filter(text.str.contains(r"^-?[0-9]{19,}$"))
    if text.str.contains(r"^0[0-9]+(\.[0-9]+)?$").any():
        reason = "values start with a zero, as identifiers do"
    elif long.cast(pl.Int64, strict=False).null_count():
        reason = "values have more digits than a number can hold"
    elif numbers.has_mixed_units():
        reason = "values differ in their currency or percent signs"
    else:
        return numbers
    notes.add(f"Kept <columns> as text: {reason}. To convert, pass numbers=.", name)
    return None


def _dates(name: str, text: pl.Series, layout: str) -> pl.Series:
    values = {}
    for cell in text.drop_nulls().unique(maintain_order=True):
        try:
            values[cell] = datetime.strptime(cell, layout)
        except ValueError:
            raise InputError(
                f"Column {name!r} has {cell!r}, which is not a date of the form "
                f"{layout!r}. Change the form in dates=, or list it in missing=."
            ) from None
    return _simplest(pl.Series([values.get(cell) for cell in text]).cast(pl.Datetime))


def _moments(name: str, text: pl.Series, notes: Notes) -> pl.Series | None:
    """Convert a spreadsheet's dates or durations, or return None if some are not."""
    whole = text.str.replace(r"^(\d{4}-\d\d-\d\d)$", "${1} 00:00:00")
    values = whole.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
    if text.str.contains(_CLOCK).sum() > values.count():
        values = _durations(text)
    if misfits := text.filter(values.is_null()).drop_nulls().to_list():
        notes.add(
            f"Kept {name!r} as text, as some values are not dates or times like the "
            f"rest: {listing(misfits, 5)}. Correct them in the file, or list them in "
            "missing=."
        )
        return None
    if text.str.starts_with("T").all():  # ISO 8601 marks a time of day so.
        return values.dt.total_nanoseconds().cast(pl.Time)
    return values if values.dtype == pl.Duration else _simplest(values)


def _durations(text: pl.Series) -> pl.Series:
    """Convert text such as "36:00:00", with null for anything else."""
    sign, *parts = text.str.extract_groups(_CLOCK).struct.unnest()
    hours, minutes, seconds = (part.cast(pl.Float64) for part in parts)
    size = (3600 * hours + 60 * minutes + seconds) * (1 - 2 * (sign == "-").cast(int))
    return (size * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))


def _simplest(moments: pl.Series) -> pl.Series:
    """Return plain dates if every time is midnight."""
    is_midnight = (moments == moments.dt.truncate("1d")).all()
    return moments.dt.date() if is_midnight else moments
