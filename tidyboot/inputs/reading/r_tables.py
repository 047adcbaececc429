"""Find the table in an .rds or .RData file, and return its variables.

A data frame in R is a list of vectors, and attributes say what each vector means: the
levels of a factor, the class of a date, or the labels that haven read from SPSS.
"""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.reading.clocks import DAY, Clock
from tidyboot.inputs.reading.labelled import Variable, choose_table
from tidyboot.inputs.reading.options import Notes, Options
from tidyboot.inputs.reading.r_objects import RObject, parse

_ZERO = date(1970, 1, 1)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
Part = tuple[str, RObject, Any]


def r_variables(content: bytes, options: Options, notes: Notes) -> list[Variable]:
    """Return the variables of the chosen data frame, matrix or vector."""
    allowed = ["sheet", "encoding", "missing", "labels", "numbers"]
    options.refuse_all_but(allowed, "an R file")
    table = _table(parse(content, options.encoding), options.sheet, notes)
    parts = list(_parts("", table, notes))
    if not parts:
        raise InputError("The table has no columns of numbers or text.")
    if len({len(values) for _, _, values in parts}) > 1:
        raise InputError(
            "The table's columns differ in length. In R, make it a data frame with "
            "as.data.frame(), and save that with saveRDS()."
        )
    variables: dict[str, Variable] = {}
    for position, (name, column, values) in enumerate(parts, 1):
        if not name or name in variables:
            while not name or name in variables:
                name = f"{name or 'column'}_{position}"
            notes.add(
                "Named <columns> by position, for a blank or repeated name.", name
            )
        variables[name] = _variable(name, column, values, options)
    return [*_row_names(table, list(variables), notes), *variables.values()]


def _is_frame(each: RObject) -> bool:
    return "data.frame" in each.listed("class")


def _is_table(each: RObject) -> bool:
    is_flat = len(each.listed("dim")) <= 2
    return _is_frame(each) or (is_flat and each.values() is not None)


def _table(saved: RObject, sheet: str | int | None, notes: Notes) -> RObject:
    """Return the object itself if it is a table, or else a table among its members."""
    if _is_table(saved):
        if sheet not in (None, 1):
            raise InputError("The file holds just one table. Leave `sheet` out.")
        return saved
    members = dict(_members("", saved))
    tables = [name for name, each in members.items() if _is_frame(each)] or [
        name for name, each in members.items() if _is_table(each)
    ]
    if tables:
        chosen = members[choose_table(list(members), tables, sheet, notes)]
        if _is_table(chosen):
            return chosen
        raise InputError(f"{sheet!r} is not a table. Choose from {listing(tables)}.")
    raise InputError(
        "The file has no data frame, matrix or vector. In R, make a data frame with "
        "as.data.frame(), and save that with saveRDS()."
    )


def _members(prefix: str, saved: RObject) -> Iterator[tuple[str, RObject]]:
    """Yield the objects of a workspace or plain list, with names such as "a$b"."""
    items = [] if saved.listed("class") else saved.items()
    names = saved.listed("names") or [""] * len(items)
    pairs = [*saved.pairs(), *zip(names, items, strict=False)]
    for position, (name, each) in enumerate(pairs, 1):
        full = f"{prefix}{name or position}"
        if each.items() and not each.listed("class"):
            yield from _members(f"{full}$", each)
        elif not full.startswith("."):  # R hides these, as it does its random seed.
            yield full, each


def _parts(name: str, column: RObject, notes: Notes) -> Iterator[Part]:
    """Yield each plain column, splitting matrices and inner data frames as R prints."""
    prefix = f"{name}." if name else ""
    if _is_frame(column):
        items = column.items()
        names = column.listed("names") or [""] * len(items)
        for inner, each in zip(names, items, strict=True):
            yield from _parts(prefix + (inner or ""), each, notes)
        return
    values, shape = column.values(), column.listed("dim")
    if values is None or len(shape) > 2:
        notes.add("Set aside <columns>, which are not plain numbers or text.", name)
    elif len(shape) < 2 or (name and shape[1] == 1):
        yield name, column, values
    else:
        height, width = shape
        for k, inner in enumerate(_dimension_names(column, 1) or range(1, width + 1)):
            label = f"V{inner}" if isinstance(inner, int) and not name else inner or ""
            yield f"{prefix}{label}", column, values[k * height : (k + 1) * height]


def _dimension_names(matrix: RObject, axis: int) -> list[Any]:
    names = matrix.attribute("dimnames")
    return (names.items()[axis].values() or []) if names else []


def _row_names(table: RObject, columns: list[str], notes: Notes) -> list[Variable]:
    """Return the row names as a variable, unless they only number the rows."""
    names = table.listed("row.names") or _dimension_names(table, 0)
    if not (names or _is_frame(table) or table.listed("dim")):
        names = table.listed("names")
    if all(not isinstance(n, str) or n == str(k) for k, n in enumerate(names, 1)):
        return []
    name = "rownames"
    while name in columns:
        name += "_"
    notes.add(f"Kept the row names as the first column, {name!r}.")
    return [Variable(pl.Series(name, names, dtype=pl.String))]


def _variable(name: str, column: RObject, stored: Any, options: Options) -> Variable:
    classes, values = column.listed("class"), _series(name, stored)
    if "integer64" in classes:  # Its integers are kept in the bytes of doubles.
        integers = np.asarray(stored, dtype=float).view(np.int64)
        values = _series(name, np.ma.masked_equal(integers, np.iinfo(np.int64).min))
    if "factor" in classes:
        if name in options.numbers:
            raise InputError(
                f"{name!r} is a factor. Leave it out of `numbers`, and convert its "
                "levels with .cast(pl.String).cast(pl.Float64)."
            )
        values = _factor(values, column.listed("levels"), options)
        return Variable(values, is_finished=True)
    labels = column.attribute("labels")
    codes = zip(
        column.listed("labels"), labels.listed("names") if labels else [], strict=False
    )
    ranges = [(code, code) for code in column.listed("na_values")]
    if limits := column.listed("na_range"):
        ranges.append((limits[0], limits[1]))
    return Variable(
        values,
        labels={
            code: label for code, label in codes if code is not None and code == code
        },
        missing_ranges=ranges,
        clock=_clock(column, classes),
    )


def _series(name: str, stored: Any) -> pl.Series:
    """Return R's values with null for NA."""
    if isinstance(stored, list):
        return pl.Series(name, stored, dtype=pl.String)
    plain = {"b": bool, "i": np.int64, "f": float}[stored.dtype.kind]
    values = pl.Series(name, np.asarray(stored, dtype=plain))
    if plain is float:
        return values.fill_nan(None)
    return values.set(pl.Series(np.ma.getmaskarray(stored)), None)


def _factor(codes: pl.Series, levels: list[str | None], options: Options) -> pl.Series:
    """Return a factor's levels. `missing=` names these, as R never shows the codes."""
    dropped = {None, *(options.missing_in(codes.name) or ())}
    kept = {k: str(level) for k, level in enumerate(levels, 1) if level not in dropped}
    if not options.labels:
        return codes.set(~codes.is_in(list(kept)).fill_null(False), None)
    order = pl.Enum(list(dict.fromkeys(kept.values())))
    return pl.Series(codes.name, map(kept.get, codes), dtype=order)


def _clock(column: RObject, classes: list[str]) -> Clock | None:
    if "Date" in classes:
        return Clock("date", DAY, _ZERO)
    if "POSIXct" in classes:
        return Clock("datetime", 1, _ZERO, zone=[*column.listed("tzone"), ""][0] or "")
    if "hms" in classes or "ITime" in classes:
        return Clock("time")
    if "difftime" in classes:
        return Clock("duration", _SECONDS[column.listed("units")[0]])
    return None
