"""Read the variables of a Stata, SPSS or SAS file with pyreadstat.

It is asked only for the stored numbers. Its own dates know few display formats, and its
durations wrap round at 24 hours.
"""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import polars as pl

from tidyboot.errors import InputError
from tidyboot.inputs.reading.clocks import clock_of
from tidyboot.inputs.reading.kinds import damaged
from tidyboot.inputs.reading.labelled import Variable, choose_table, optional_library
from tidyboot.inputs.reading.options import Notes, Options

PACKAGES = {
    "dta": "Stata",
    "sav": "SPSS",
    "por": "SPSS",
    "sas7bdat": "SAS",
    "xport": "SAS",
}
_RECORD_BYTES = 80


def stored_variables(
    content: bytes, kind: str, options: Options, notes: Notes
) -> list[Variable]:
    """Return the variables of a file whose kind is a key of `PACKAGES`."""
    package = PACKAGES[kind]
    allowed = ["missing", "labels", "numbers"]
    allowed += {"por": [], "xport": ["encoding", "sheet"]}.get(kind, ["encoding"])
    options.refuse_all_but(allowed, f"this kind of {package} file")
    read = getattr(optional_library("pyreadstat", package), f"read_{kind}")
    keywords: dict[str, Any] = {"disable_datetime_conversion": True}
    if options.encoding:
        keywords["encoding"] = options.encoding
    if kind not in ("por", "xport"):
        keywords["user_missing"] = True
    described = f"{'an' if package == 'SPSS' else 'a'} {package} file"
    # These two kinds do not count their rows, so a part would pass for the whole.
    if kind == "por" and not content.rstrip(b"\r\n\x1a ").endswith(b"Z"):
        raise damaged(described)
    if kind == "xport":
        content = _member(content, options.sheet, notes)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The library needs a path, and the user's file may be compressed.
        (path := Path(folder, "data")).write_bytes(content)
        try:
            columns, meta = read(str(path), output_format="dict", **keywords)
        except MemoryError:
            raise
        except Exception as error:
            raise _failure(error, described, options) from None
    if not columns:
        raise damaged(described)
    if kind == "xport" and not _ends_with_whole_row(content, meta):
        raise damaged(described)
    return [_variable(name, columns[name], meta, kind) for name in columns]


def _failure(error: Exception, described: str, options: Options) -> InputError:
    """Blame the encoding only if the library stopped at the text."""
    about_text = re.search("encoding|character set", str(error))
    if not (about_text or isinstance(error, UnicodeError)):
        return damaged(described)
    tried = repr(options.encoding) if options.encoding else "the file says it should"
    return InputError(
        f"The file is {described}, but its text cannot be read as {tried}. Pass the "
        "encoding that it was written in, such as encoding='cp1252'."
    )


def _member(content: bytes, sheet: str | int | None, notes: Notes) -> bytes:
    """Cut a SAS transport file down to one of its tables."""
    head, *members = re.split(rb"(?=HEADER RECORD\*{7}MEMB(?:ER|V8) )", content)
    if not members or len(content) % _RECORD_BYTES:
        raise damaged("a SAS file")
    start, width = 2 * _RECORD_BYTES + 8, 32 if b"LIBV8" in head else 8
    names = [each[start : start + width].decode("latin-1").strip() for each in members]
    return head + members[names.index(choose_table(names, names, sheet, notes))]


def _ends_with_whole_row(content: bytes, meta: Any) -> bool:
    """Return True if only blanks follow the last full row of a SAS transport file."""
    start = content.find(b"HEADER RECORD*******OBS")
    width = sum(meta.variable_storage_width.values())
    if start < 0 or not width:
        return False
    left_over = (len(content) - start - _RECORD_BYTES) % width
    return not content[len(content) - left_over :].strip(b" \0")


def _variable(name: str, stored: Any, meta: Any, kind: str) -> Variable:
    cells = stored.tolist() if hasattr(stored, "tolist") else stored
    storage, letters = meta.readstat_variable_types[name], set()
    if storage == "string":
        texts = [cell if isinstance(cell, str) and cell else None for cell in cells]
        values = pl.Series(name, texts, dtype=pl.String)
    else:
        letters = {cell for cell in cells if isinstance(cell, str)}
        numbers = [None if isinstance(cell, str) else cell for cell in cells]
        values = pl.Series(name, numbers, dtype=pl.Float64).fill_nan(None)
        if storage.startswith("int"):
            values = values.cast(pl.Int64)
        elif storage == "float":
            values = _as_typed(values)
    return Variable(
        values,
        labels=meta.variable_value_labels.get(name, {}),
        missing_ranges=[(r["lo"], r["hi"]) for r in meta.missing_ranges.get(name, [])],
        missing_letters=sorted(letters),
        clock=clock_of(PACKAGES[kind], meta.original_variable_types.get(name)),
    )


def _as_typed(singles: pl.Series) -> pl.Series:
    """Return the shortest decimals with these single-precision values: 5.1, not 5.0999.

    Whole numbers are exact already, and a long one would lose its last digits.
    """
    shortest = singles.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
    return singles.zip_with((singles == singles.floor()).fill_null(True), shortest)
