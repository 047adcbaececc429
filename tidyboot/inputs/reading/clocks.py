"""Turn the numbers that statistics packages store into dates, times and durations.

Each package counts some unit from some day, and only a column's display format or class
says that its numbers are such counts. A format can be written in many ways, so it is
matched by its family.
"""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from tidyboot.errors import listing
from tidyboot.inputs.reading.options import Notes

DAY = 86400
_YEAR = 366 * DAY
_UNIX = date(1970, 1, 1)
_FIRST_SECOND = (date.min - _UNIX).days * DAY
_END_SECOND = ((date.max - _UNIX).days + 1) * DAY
# Each of these days came straight after a leap second.
_AFTER_LEAPS = sorted(
    [date(1900 + y, 1, 1) for y in (*range(73, 81), 88, 90, 91, 96, 99)]
    + [date(1900 + y, 7, 1) for y in (72, 81, 82, 83, 85, 92, 93, 94, 97)]
    + [date(y, 1, 1) for y in (2006, 2009, 2017)]
    + [date(y, 7, 1) for y in (2012, 2015)]
)


@dataclass(frozen=True)
class Clock:
    """What a column's numbers count, and from which day.

    A "time" is a time of day if all its values can be, and otherwise a duration. A
    "clock" is the same, except that values of years must be dates shown without the
    day.
    """

    shows: Literal["date", "datetime", "time", "clock", "duration"]
    seconds: float = 1
    zero: date = date(1960, 1, 1)
    periods_in_year: int | None = None
    has_leap_seconds: bool = False
    zone: str | None = None


_SPSS_ZERO = date(1582, 10, 14)
_FORMATS = {
    "Stata": {
        r"%-?t?d.*": Clock("date", DAY),
        r"%-?t[cC]([Hh][Hh]|MM|SS|[aApP]\.?[mM]|[s:._ ])+": Clock("clock", 0.001),
        r"%-?tc.*": Clock("datetime", 0.001),
        r"%-?tC.*": Clock("datetime", 0.001, has_leap_seconds=True),
        r"%-?tw.*": Clock("date", periods_in_year=52),
        r"%-?tm.*": Clock("date", periods_in_year=12),
        r"%-?tq.*": Clock("date", periods_in_year=4),
        r"%-?th.*": Clock("date", periods_in_year=2),
    },
    "SPSS": {
        r"[AEJS]?DATE|QYR|MOYR|WKYR": Clock("date", zero=_SPSS_ZERO),
        r"DATETIME|YMDHMS": Clock("datetime", zero=_SPSS_ZERO),
        r"M?TIME": Clock("time"),
        r"DTIME": Clock("duration"),
    },
    "SAS": {
        r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO"
        r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|NENGO"
        r"|WEEKDAY|(YY)?WEEK[UVW]|(B|E|IS)8601DA|NLDATE[A-Z]*"
        r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": Clock("date", DAY),
        r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*"
        r"|(B|E|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT": Clock("datetime"),
        r"TIME|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)": Clock("time"),
        r"TOD|TIMEAMPM|NLTIME|NLTIMAP": Clock("clock"),
    },
}


def clock_of(package: str, display: str | None) -> Clock | None:
    """Return what a display format such as "%tdDD/NN/CCYY" or "DATE9." counts."""
    display = display or ""
    if package != "Stata":
        display = display.upper().rstrip("0123456789.")
    families = _FORMATS[package].items()
    return next((c for family, c in families if re.fullmatch(family, display)), None)


def as_moments(values: pl.Series, clock: Clock, notes: Notes) -> pl.Series:
    """Convert counts, or keep them with a note if some lie outside the calendar."""
    counts = values.cast(pl.Float64)
    if (is_infinite := counts.is_infinite().fill_null(False)).any():
        notes.add("Read infinite dates or times as missing in <columns>.", values.name)
        counts = counts.set(is_infinite, None)
    if clock.shows == "clock":
        is_dated = (counts.abs() * clock.seconds > _YEAR).any()
        clock = replace(clock, shows="datetime" if is_dated else "time")
    is_span = clock.shows in ("time", "duration")
    zero = 0 if is_span else (clock.zero - _UNIX).days * DAY
    unit = 365.2425 * DAY / n if (n := clock.periods_in_year) else clock.seconds
    is_valid = (counts * unit + zero).is_between(_FIRST_SECOND, _END_SECOND, "left")
    if misfits := values.filter(~is_valid).unique().sort().to_list():
        notes.add(
            f"Kept {values.name!r} as the numbers that the file stores, as some are "
            f"out of range for a date or time: {listing(misfits, 5)}. To convert the "
            "rest, list these in missing=."
        )
        return values
    if clock.periods_in_year:
        notes.add(
            "Read each week, month, quarter or half-year in <columns> as its first "
            "date. To keep the count of periods since 1960, pass numbers=.",
            values.name,
        )
        return _first_days(counts, clock.periods_in_year)
    # Whole units are converted apart, as a float has too few digits for microseconds.
    whole, micro_unit = counts.floor(), round(unit * 1e6)
    micros = whole.cast(pl.Int64) * micro_unit + zero * 10**6
    micros += ((counts - whole) * micro_unit).round().cast(pl.Int64)
    if clock.shows == "time" and micros.is_between(0, DAY * 10**6, "left").all():
        return (micros * 1000).cast(pl.Time)
    if is_span:
        return micros.cast(pl.Duration("us"))
    if clock.has_leap_seconds:
        leaps = [(day - _UNIX).days * DAY + k for k, day in enumerate(_AFTER_LEAPS)]
        seconds = (micros // 10**6).fill_null(0).to_numpy()
        micros -= pl.Series(np.searchsorted(leaps, seconds, side="right")) * 10**6
    moments = micros.cast(pl.Datetime("us"))
    if clock.shows == "date":
        return moments.dt.date()
    return moments if clock.zone is None else _in_zone(moments, clock.zone, notes)


def _first_days(counts: pl.Series, in_year: int) -> pl.Series:
    """Return the day on which each of Stata's periods starts."""
    periods = pl.lit(counts.floor().cast(pl.Int64))
    years, within = 1960 + periods // in_year, periods % in_year
    if in_year == 52:
        days = pl.date(years, 1, 1) + pl.duration(weeks=within)
    else:
        days = pl.date(years, 1 + within * (12 // in_year), 1)
    return pl.select(days.alias(counts.name)).to_series()


def _in_zone(moments: pl.Series, zone: str, notes: Notes) -> pl.Series:
    """Show moments in the time zone that the file names, or else in UTC."""
    moments = moments.dt.replace_time_zone("UTC")
    try:
        if zone:
            return moments.dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        pass
    notes.add(
        "The times in <columns> are shown in UTC, as the file names no known time "
        "zone. To change that, use polars' .dt.convert_time_zone().",
        moments.name,
    )
    return moments
