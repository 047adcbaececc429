"""Finish the columns of a statistics package, whose numbers can stand for other things.

Codes for missing values go first, and are reported. What is left may count days or
seconds, or have labels. A column becomes a category only if each of its values has a
label of its own. Otherwise, as for ages with one label for "refused", it stays numeric.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import polars as pl

from tidyboot.errors import InputError, listing, suggestion
from tidyboot.inputs.reading.clocks import Clock, as_moments
from tidyboot.inputs.reading.options import Notes, Options


@dataclass(frozen=True)
class Variable:
    """A column as the file stores it, with what the file says of it."""

    values: pl.Series
    labels: Mapping[Any, str] = field(default_factory=dict)
    # The lowest and highest of each run of values that the file declares missing.
    missing_ranges: Sequence[tuple[Any, Any]] = ()
    # The codes .a to .z that were found. They have no value, so they are null already.
    missing_letters: Sequence[str] = ()
    clock: Clock | None = None
    # Nothing is left to do, as for a factor of R's.
    is_finished: bool = False


def optional_library(name: str, package: str) -> Any:
    """Import a library of the extra `stats-files`, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {package} files needs {name}. Install it with "
            f"`pip install {name}`, or with tidyboot's extra `stats-files`."
        ) from None


def choose_table(
    names: list[str], tables: list[str], sheet: str | int | None, notes: Notes
) -> str:
    """Return the name of the object that was asked for, or of the only table."""
    if isinstance(sheet, int) and sheet <= len(names):
        return names[sheet - 1]
    if sheet in names:
        return str(sheet)
    if sheet is not None:
        raise InputError(
            f"The file has no table {sheet!r}.{suggestion(str(sheet), names)} It holds "
            f"{listing(names, 20)}."
        )
    if len(tables) > 1:
        raise InputError(
            f"The file has several tables: {listing(tables, 20)}. Choose one, as in "
            f"sheet={tables[0]!r}."
        )
    if others := [name for name in names if name != tables[0]]:
        notes.add(
            f"Read {tables[0]!r}, and not {listing(others)}. To choose, pass sheet=."
        )
    return tables[0]


def finished_frame(
    variables: list[Variable], options: Options, notes: Notes
) -> pl.DataFrame:
    """Apply each variable's missing codes, and then its clock or its labels."""
    options.check_columns([variable.values.name for variable in variables])
    columns = []
    for variable in variables:
        name, values = variable.values.name, _without_codes(variable, options, notes)
        if name in options.numbers:
            if not values.dtype.is_numeric():
                raise InputError(
                    f"The file does not store {name!r} as numbers. Leave it out of "
                    "`numbers`, and convert it with polars' .cast()."
                )
        elif variable.clock and values.dtype.is_numeric():
            values = as_moments(values, variable.clock, notes)
        elif options.labels and variable.labels:
            values = _labelled(values, variable, options, notes)
        columns.append(values.alias(name))
    return pl.DataFrame(columns)


def _code(value: Any) -> str:
    return str(value).removesuffix(".0")


def _in_ranges(values: pl.Series, variable: Variable) -> pl.Series:
    """Flag the values that the file declares missing."""
    found = pl.repeat(False, len(values), eager=True)
    for lowest, highest in variable.missing_ranges:
        found |= ((values >= lowest) & (values <= highest)).fill_null(False)
    return found


def _is_listed(values: pl.Series, given: list[str]) -> pl.Series:
    """Flag the values that the user declares missing."""
    codes = pl.Series(given, dtype=pl.String)
    if not values.dtype.is_numeric():
        return values.cast(pl.String).is_in(given).fill_null(False)
    numbers = codes.cast(pl.Float64, strict=False).drop_nulls().to_list()
    return values.cast(pl.Float64).is_in(numbers).fill_null(False)


def _without_codes(variable: Variable, options: Options, notes: Notes) -> pl.Series:
    """Return a column with null for the file's missing codes and for the user's."""
    values = variable.values
    given = options.missing_in(values.name)
    if given == [] or variable.is_finished:
        return values
    is_missing = _in_ranges(values, variable)
    codes = {*map(_code, values.filter(is_missing).unique()), *variable.missing_letters}
    if codes and given is None:
        notes.add(
            f"Read the file's codes {listing(sorted(codes))} as missing in <columns>. "
            "To add others, pass missing=; to keep those that have a value, pass "
            "missing=[].",
            values.name,
        )
    if given:
        is_missing |= _is_listed(values, given)
    return pl.select(pl.when(~is_missing).then(values).alias(values.name)).to_series()


def _labelled(
    values: pl.Series, variable: Variable, options: Options, notes: Notes
) -> pl.Series:
    """Replace codes by their labels, if every code in use has a label of its own."""
    present, labels = set(values.drop_nulls().unique()), variable.labels
    if not present & set(labels):
        return values
    is_text = values.dtype == pl.String
    codes = sorted(code for code in labels if isinstance(code, str) == is_text)
    listed = pl.Series(codes, dtype=pl.String if is_text else pl.Float64)
    given = options.missing_in(values.name) or []
    are_missing = _in_ranges(listed, variable) | _is_listed(listed, given)
    levels = {
        code: labels[code]
        for code, is_missing in zip(codes, are_missing, strict=True)
        if code in present or not is_missing
    }
    if present <= set(levels) and len(set(levels.values())) == len(levels):
        return pl.Series(map(levels.get, values), dtype=pl.Enum(list(levels.values())))
    used = {_code(code): label for code, label in levels.items() if code in present}
    notes.add(
        f"Kept the codes of {values.name!r}, as not each has a label of its own: "
        f"{listing(used.items(), 4)}. If one is a missing value, pass missing=; to "
        "ignore labels, pass labels=False."
    )
    return values
