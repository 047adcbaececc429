"""Leave a large, regular CSV file to polars, which is far quicker than `csv`."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.inputs.reading.columns import Column
from tidyboot.inputs.reading.delimited import first_lines, split_rows
from tidyboot.inputs.reading.footer import may_be_footer
from tidyboot.inputs.reading.layout import find_table
from tidyboot.inputs.reading.options import Notes, Options

# Below this size the careful route takes a fraction of a second.
LARGE_BYTES = 1 << 18
_PLAIN = re.compile(r"(-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?)?")
# No thousands mark can be followed by other than three digits, or come after a zero.
_SURELY_DECIMAL = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))")


def regular_columns(
    content: bytes, separator: str, options: Options
) -> list[Column] | None:
    """Read a file that is one header and its rows, or return None if it may not be."""
    is_placed = options.header is not None or options.first_row or options.last_row
    if len(content) < LARGE_BYTES or is_placed or not options.quoted:
        return None
    sample = _regular_start(content, separator, options)
    if sample is None:
        return None
    schema = {
        c.name: pl.Float64 if _is_float(c, options) else pl.String for c in sample
    }
    try:
        frame = pl.read_csv(content, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    last = ["" if cell is None else str(cell) for cell in frame.row(-1)]
    if may_be_footer(last) or _has_irregular_rows(frame, content, separator):
        return None
    return [Column(column.name, column.alias("")) for column in frame]


def _regular_start(
    content: bytes, separator: str, options: Options
) -> list[Column] | None:
    notes, start = Notes(), first_lines(content)
    if start.count('"') % 2:  # The sample ends inside a cell that has a line break.
        start = start[: start.rfind("\n", 0, start.rfind('"'))]
    try:
        rows = split_rows(start, separator, options, notes)
        sample = find_table(rows, replace(options, last_row=len(rows)), notes)
    except InputError:
        return None
    is_plain = not notes.lines() and rows[0] == [column.name for column in sample]
    return sample if is_plain and separator != " " and separator.isascii() else None


def _is_float(column: Column, options: Options) -> bool:
    cells = column.cells.drop_nulls().to_list()
    return (
        column.name not in [*options.text, *options.dates]
        and options.decimal != ","
        and options.missing_in(column.name) is None
        and all(map(_PLAIN.fullmatch, cells))
        and any(map(_SURELY_DECIMAL.fullmatch, cells))
    )


def _has_irregular_rows(frame: pl.DataFrame, content: bytes, separator: str) -> bool:
    """Find blank or short rows, which polars fills with nulls."""
    if not frame.to_series(-1).null_count():
        return False
    if frame.select(pl.all_horizontal(pl.all().is_null()).any()).item():
        return frame.width > 1
    marks = np.count_nonzero(np.frombuffer(content, np.uint8) == ord(separator))
    quoted = "".join(frame.columns).count(separator) + sum(
        int(column.str.count_matches(separator, literal=True).sum())
        for column in frame
        if column.dtype == pl.String and b'"' in content
    )
    return bool(marks - quoted != (frame.height + 1) * (frame.width - 1))
