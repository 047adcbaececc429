"""Leave a large, regular CSV file to polars, which is far quicker than `csv`.

The start of the file is read by the careful route. If that finds nothing to report,
polars reads the whole, as numbers where the notation is beyond doubt and otherwise as
text. Quick checks then look for what polars would pass over: leading zeros, short rows
and a footer. Leading zeros keep the integer columns as text for a closer look, and the
other two send the file back to the careful route.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tidyboot.errors import InputError
from tidyboot.inputs.notation import MACHINE_WRITTEN, SURELY_DECIMAL
from tidyboot.inputs.reading.columns import Column
from tidyboot.inputs.reading.delimited import first_lines, split_rows
from tidyboot.inputs.reading.footer import may_be_footer
from tidyboot.inputs.reading.layout import find_table
from tidyboot.inputs.reading.options import Notes, Options

# Below this size the careful route takes a fraction of a second.
LARGE_BYTES = 1 << 18
# A piece of this size stays in the processor's cache while it is searched.
_PIECE_BYTES = 1 << 17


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
    schema = {column.name: _sure_type(column, options) for column in sample}
    if pl.Int64 in schema.values() and _has_leading_zeros(content, separator):
        schema = {k: pl.String if v == pl.Int64 else v for k, v in schema.items()}
    as_text = dict.fromkeys(schema, pl.String)
    return _read(content, separator, schema) or _read(content, separator, as_text)


def _read(
    content: bytes, separator: str, schema: Mapping[str, type[pl.DataType]]
) -> list[Column] | None:
    """Read with polars, or return None if it fails or the rows are not all regular."""
    try:
        frame = pl.read_csv(content, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    first, last = (
        ["" if cell is None else str(cell) for cell in frame.row(i)] for i in (0, -1)
    )
    if may_be_footer(last, first) or _has_irregular_rows(frame, content, separator):
        return None
    return [Column(column.name, column.alias("")) for column in frame]


def _regular_start(
    content: bytes, separator: str, options: Options
) -> list[Column] | None:
    """Return the columns of the first rows, or None if anything there is unusual."""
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


def _sure_type(column: Column, options: Options) -> type[pl.DataType]:
    """Return the type that polars may read a column as; text gets a closer look."""
    cells = column.cells.drop_nulls().unique().to_list()
    is_given = column.name in [*options.text, *options.dates]
    is_given |= options.missing_in(column.name) is not None
    if is_given or not cells or not all(map(MACHINE_WRITTEN.fullmatch, cells)):
        return pl.String
    if all(cell.lstrip("-").isdigit() for cell in cells):
        return pl.Int64
    is_sure = options.decimal != "," and any(map(SURELY_DECIMAL.fullmatch, cells))
    return pl.Float64 if is_sure else pl.String


def _pieces(content: bytes, overlap: int = 0) -> Iterator[NDArray[np.uint8]]:
    codes = np.frombuffer(content, np.uint8)
    for start in range(0, len(codes), _PIECE_BYTES):
        yield codes[start : start + _PIECE_BYTES + overlap]


def _has_leading_zeros(content: bytes, separator: str) -> bool:
    """Look for a cell such as 007, whose zeros polars would drop."""
    for piece in _pieces(content, overlap=2):
        before, zero, after = piece[:-2], piece[1:-1], piece[2:]
        # Line ends, spaces and quotation marks all come before the plus sign.
        starts = (before < ord("+")) | (before == ord(separator))
        if (starts & (zero == ord("0")) & (after - ord("0") < 10)).any():
            return True
    return False


def _has_irregular_rows(frame: pl.DataFrame, content: bytes, separator: str) -> bool:
    """Tell whether there are blank or short rows, which polars fills with nulls.

    Short rows show as too few separators in the file for the size of the frame.
    """
    if not frame.to_series(-1).null_count():
        return False
    if frame.select(pl.all_horizontal(pl.all().is_null()).any()).item():
        return frame.width > 1
    marks = sum(np.count_nonzero(p == ord(separator)) for p in _pieces(content))
    quoted = "".join(frame.columns).count(separator) + sum(
        int(column.str.count_matches(separator, literal=True).sum())
        for column in frame
        if column.dtype == pl.String and b'"' in content
    )
    return bool(marks - quoted != (frame.height + 1) * (frame.width - 1))
