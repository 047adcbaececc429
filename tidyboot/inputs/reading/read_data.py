"""Read a file of any usual kind: tell its kind, then hand it to that kind's reader.

Parquet and Arrow files know their own types. Those of R (`r_tables`) and of Stata, SPSS
and SAS (`readstat`) give variables, which `labelled` finishes. Text goes through
`decoding` and `delimited`, and a workbook through `excel`, to become rows of cells.
`layout` then finds the table among those rows, and `columns` types each column.
"""

from __future__ import annotations

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from tidyboot.errors import InputError, InputTypeError, suggestion, warn
from tidyboot.habits import explaining_habits
from tidyboot.inputs.reading.columns import typed_frame
from tidyboot.inputs.reading.decoding import as_utf8
from tidyboot.inputs.reading.delimited import find_separator, split_rows
from tidyboot.inputs.reading.excel import sheet_rows
from tidyboot.inputs.reading.kinds import kind_of, reporting_damage, unpacked
from tidyboot.inputs.reading.labelled import finished_frame
from tidyboot.inputs.reading.large import regular_columns
from tidyboot.inputs.reading.layout import find_table
from tidyboot.inputs.reading.options import OTHER_READERS, Notes, Options
from tidyboot.inputs.reading.r_tables import r_variables
from tidyboot.inputs.reading.readstat import PACKAGES, stored_variables
from tidyboot.support import arguments
from tidyboot.support.arguments import Columns

Codes = str | float | Sequence[str | float]
_TABLE_OPTIONS = (
    *("header", "first_row", "last_row", "names"),
    *("decimal", "missing", "text", "numbers", "dates"),
)


@explaining_habits
def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    quoted: bool = True,
    header: int | None = None,
    first_row: int | None = None,
    last_row: int | None = None,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
    text: Columns = None,
    numbers: Columns = None,
    dates: Mapping[str, str] | None = None,
    labels: bool = True,
) -> pl.DataFrame:
    r"""Read a CSV, TSV, Excel, R, SAS, SPSS, Stata, Parquet or Arrow file.

    One warning lists what was set aside, changed or guessed, with the keyword that
    overrides it. A file that can be read in two ways is an error. A clean CSV file
    gives the frame of `polars.read_csv`, and no warning.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed with gzip, bzip2 or xz. Those of R (.rds,
        .RData), SAS (.sas7bdat, .xpt), SPSS (.sav, .zsav, .por) and Stata (.dta) need
        the extra `stats-files`.
    sheet : str or int, optional
        A workbook's sheet, or a table in an .RData or .xpt file, by name or counting
        from 1. Needed if there are several tables.
    encoding : str, optional
        The encoding of the text, such as "cp1252".
    separator : str, optional
        The character between cells.
    quoted : bool
        Pass False if quotation marks are ordinary characters and enclose nothing.
    header : int, optional
        The row of column names, or 0 if there is none. Rows count from 1, blank ones
        too, as a spreadsheet shows them.
    first_row, last_row : int, optional
        The first and last rows of data.
    names : list of str, optional
        A name for every column, in place of the file's own.
    decimal : {".", ","}, optional
        The decimal mark. The other one may separate thousands.
    missing : list or dict, optional
        What stands for a missing value, in place of the usual spellings such as "NA":
        a list for all columns, or a dict of lists for some. An empty cell is always
        missing. These add to the codes that an SPSS file declares missing, and `[]`
        keeps those codes as values.
    text : str or list of str, optional
        Columns to keep as they are written.
    numbers : str or list of str, optional
        Columns that must become numbers, even with leading zeros or mixed units. In a
        statistics package's file, dates or labelled columns to keep as stored.
    dates : dict, optional
        Columns of text to read as dates, each with its form, as in
        `{"born": "%d/%m/%Y"}`. Other dates written as text stay text.
    labels : bool
        Pass False to get the codes of factors and labelled values, not their labels.

    Returns
    -------
    polars.DataFrame

    See Also
    --------
    bootstrap : Resample the rows of the frame.
    load_crime : One of the data sets that come with the package.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tidyboot as tb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "plants.csv")
    ...     _ = path.write_text("plant;height\nfern;12,5")
    ...     tb.read_data(path, decimal=",").rows()
    [('fern', 12.5)]
    """
    options = Options(
        sheet=sheet if isinstance(sheet, str) else _number(sheet, "sheet", 1),
        encoding=None if encoding is None else str(encoding),
        separator=_separator(separator),
        quoted=arguments.flag(quoted, "quoted"),
        header=_number(header, "header", 0),
        first_row=_number(first_row, "first_row", 1),
        last_row=_number(last_row, "last_row", 1),
        names=tuple(arguments.names(names, "names")),
        decimal=decimal and arguments.choice(decimal, "decimal", [".", ","]),
        missing=_missing(missing),
        text=tuple(arguments.names(text, "text")),
        numbers=tuple(arguments.names(numbers, "numbers")),
        dates=_dates(dates),
        labels=arguments.flag(labels, "labels"),
    )
    if isinstance(names, list | tuple) and len(options.names) < len(names):
        raise InputError("`names` has a name twice. Give each column its own.")
    file, notes = _existing(path), Notes()
    frame = _read(file, options, notes)
    if lines := notes.lines():
        warn("\n- ".join([f"In reading {file.name!r}:", *lines]))
    return frame


def _read(file: Path, options: Options, notes: Notes) -> pl.DataFrame:
    suffix = file.suffix.lower()
    if suffix in OTHER_READERS:
        raise InputError(
            f"read_data does not read {suffix} files. Use "
            f"{OTHER_READERS[suffix]}({str(file)!r})."
        )
    try:
        content = unpacked(file.read_bytes())
    except OSError as error:
        raise InputError(
            f"{str(file)!r} cannot be read ({error.strerror}). Check that you may read "
            "it, and that no other program has it open."
        ) from None
    kind = kind_of(content, file, options.encoding)
    if kind in PACKAGES:
        variables = stored_variables(content, kind, options, notes)
        return finished_frame(variables, options, notes)
    if kind == "r":
        with reporting_damage("an R file"):
            variables = r_variables(content, options, notes)
        return finished_frame(variables, options, notes)
    if kind in ("parquet", "arrow"):
        options.refuse_all_but([], "Parquet or Arrow files")
        read = pl.read_ipc if kind == "arrow" else pl.read_parquet
        with reporting_damage("a Parquet or Arrow file"):
            return read(io.BytesIO(content))
    if kind == "workbook":
        options.refuse_all_but([*_TABLE_OPTIONS, "sheet"], "a workbook")
        with reporting_damage("a workbook"):
            rows = sheet_rows(content, options.sheet, notes)
        columns = find_table(rows, options, notes)
        return typed_frame(columns, False, options, notes)
    return _read_text(content, suffix == ".csv", options, notes)


def _read_text(
    content: bytes, is_csv: bool, options: Options, notes: Notes
) -> pl.DataFrame:
    allowed = [*_TABLE_OPTIONS, "encoding", "separator", "quoted"]
    options.refuse_all_but(allowed, "a text file")
    content = as_utf8(content, options.encoding, notes)
    if not content or content.isspace():
        raise InputError("The file is empty. Check that it was saved in full.")
    if content[:100].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError(
            "The file is a web page or XML, whatever its name says. Download the raw "
            "file, or open this one in a spreadsheet and save it as CSV."
        )
    separator = options.separator or find_separator(content, is_csv)
    options = replace(options, separator=separator)
    columns = regular_columns(content, separator, options) or find_table(
        split_rows(content.decode(), separator, options, notes), options, notes
    )
    return typed_frame(columns, separator == ",", options, notes)


def _existing(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            f"`path` must be the name of a file, not a {type(path).__name__}."
        )
    file = Path(os.path.expanduser(path))
    if os.path.isfile(file):
        return file
    if "://" in str(path):
        raise InputError(f"{path!r} is a web address. Download the file first.")
    if os.path.isdir(file):
        raise InputError(f"{str(path)!r} is a folder. Name a file in it.")
    nearby = os.listdir(file.parent) if os.path.isdir(file.parent) else []
    raise InputError(
        f"There is no file {file.name!r} in {str(file.parent.absolute())!r}."
        + (suggestion(file.name, nearby) or " Check its name and its folder.")
    )


def _number(value: object, name: str, minimum: int) -> int | None:
    return None if value is None else arguments.whole_number(value, name, minimum)


def _separator(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, str) and len(value) == 1 and value not in '"\r\n':
        return value
    raise InputError(f"`separator` must be one character, such as ';', not {value!r}.")


def _missing(value: object) -> list[str] | dict[str, list[str]] | None:
    def codes(given: object) -> list[str]:
        listed = given if isinstance(given, list | tuple | set) else [given]
        return [c if isinstance(c, str) else str(c).removesuffix(".0") for c in listed]

    if isinstance(value, Mapping):
        return {column: codes(given) for column, given in value.items()}
    return None if value is None else codes(value)


def _dates(value: object) -> dict[str, str]:
    if value is None:
        return {}
    if isinstance(value, Mapping) and all(isinstance(v, str) for v in value.values()):
        return dict(value)
    raise InputTypeError(
        "`dates` must give each column its form, as in dates={'born': '%d/%m/%Y'}."
    )
