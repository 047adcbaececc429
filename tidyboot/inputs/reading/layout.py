"""Cut the table out of a file's rows, and name its columns.

`header` finds the top of the table and `footer` the bottom, unless the user gave the
rows. Between them, blank rows and repeats of the header are dropped, and the length of
each row is checked, since one stray separator would shift values into the wrong
columns. The cells are still text; `columns` gives them types.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import polars as pl

from tidyboot.errors import InputError, counted, listing
from tidyboot.inputs.reading.cells import Rows, StoredMoment, StoredNumber, preview
from tidyboot.inputs.reading.columns import Column
from tidyboot.inputs.reading.footer import find_end
from tidyboot.inputs.reading.header import Shape, find_first_row, find_header
from tidyboot.inputs.reading.options import Notes, Options


def find_table(rows: Rows, options: Options, notes: Notes) -> list[Column]:
    """Return the columns of the one table among the rows."""
    for name in ("header", "first_row", "last_row"):
        if (getattr(options, name) or 0) > len(rows):
            raise InputError(
                f"`{name}` is {getattr(options, name)}, but the file has only "
                f"{counted(len(rows), 'row')}."
            )
    rows = rows[: options.last_row]
    start = max((options.header or 0) - 1, 0)
    if not any("".join(row).strip() for row in rows[start:]):
        raise InputError("The file has no data. Check that it was saved in full.")
    shape = Shape.of([row for row in rows[start:] if any(map(str.strip, row))])
    if options.header is None:
        header = find_header(rows, shape, notes)
    else:
        header = options.header - 1
    if options.first_row is not None:
        first = options.first_row - 1
    else:
        first = find_first_row(rows, header, shape, notes) if header >= 0 else 0
    if first <= header:
        raise InputError(
            f"`first_row` must come after the names, which are in row {header + 1}. "
            "If the file has no row of names, pass header=0."
        )
    end = options.last_row or find_end(rows, first, shape, notes)
    names = rows[header] if header >= 0 else []
    body = _data_rows(dict(enumerate(rows[first:end], first + 1)), names, shape, notes)
    names = _align(body, names, options, notes)
    cells = list(zip_longest(*body.values(), fillvalue=""))
    cells += [("",) * len(body)] * (len(names) - len(cells))
    return _named(cells, names, options, notes)


def _data_rows(
    rows: dict[int, list[str]], names: list[str], shape: Shape, notes: Notes
) -> dict[int, list[str]]:
    """Drop blank rows and repeats of the header. The keys are the rows' numbers."""
    # In a file of one column, a blank line is a missing value.
    is_table = len(names) > 1 or len(shape.used) > 1
    blank = [n for n, row in rows.items() if is_table and not "".join(row).strip()]
    repeats = [n for n, row in rows.items() if row == names and shape.numeric]
    for numbers, kind in (blank, "blank rows"), (repeats, "repeats of the header"):
        if numbers:
            notes.add(f"Set aside {kind}: row {listing(numbers)}.")
        for number in numbers:
            del rows[number]
    if not rows:
        raise InputError(
            f"The file has names ({preview(names)}) but no rows of data. Check that it "
            "was saved in full. If that row is data, pass header=0."
        )
    return rows


def _align(
    body: dict[int, list[str]], names: list[str], options: Options, notes: Notes
) -> list[str]:
    """Check that the rows have a cell for each name, and return the names."""
    widths = Counter(map(len, body.values()))
    usual = widths.most_common(1)[0][0]
    # Between commas, one cell too many is more likely the rest of a decimal number.
    if names and set(widths) == {len(names) + 1} and options.separator != ",":
        is_distinct = len({row[0] for row in body.values()}) == len(body)
        if is_distinct and any(row[-1].strip() for row in body.values()):
            names = ["", *names]  # R's write.table has no cell above its row names.
    width = len(options.names or names) or usual
    for number, row in body.items():
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"Row {number} ({preview(row)}) has {len(row)} cells, but there are "
                f"{counted(width, 'name')}. If a cell holds the separator, put it in "
                "quotation marks in the file. Otherwise pass separator=, header=, or "
                "names= with a name for every column."
            )
    expected = max(width, usual)
    odd = [n for n, row in body.items() if len(row) not in (0, width, expected)]
    if odd:
        notes.add(
            f"Row {listing(odd)} did not have {expected} cells, and the last columns "
            "were left missing there. Check that no value is in the wrong column."
        )
    return names


def _named(
    cells: Sequence[Sequence[str]], header: list[str], options: Options, notes: Notes
) -> list[Column]:
    """Give each column a name of its own, and drop empty columns and row numbers."""
    if options.names:
        if len(options.names) > len(cells):
            raise InputError(
                f"`names` has {len(options.names)} names, but the file has "
                f"{counted(len(cells), 'column')}."
            )
        return list(map(_column, options.names, cells))
    columns: dict[str, Column] = {}
    taken = {name.strip() for name in header}
    for j, (written, values) in enumerate(zip_longest(header, cells, fillvalue="")):
        name = str(written).strip()
        if not name and not "".join(values).strip():
            continue
        if header and not name and j == 0 and _are_row_numbers(values):
            notes.add(
                "Set aside the first column, which has no name and holds row numbers. "
                "To keep it, pass names= with a name for every column."
            )
            continue
        if not name or name in columns:
            name = f"{name or 'column'}_{j + 1}"
            while name in taken or name in columns:
                name += "_"
            if header:
                notes.add(
                    "Columns with a blank or repeated name are now <columns>. To "
                    "choose, pass names= with a name for every column.",
                    name,
                )
        elif name != written:
            notes.add("Trimmed spaces from the names <columns>.", name)
        columns[name] = _column(name, values)
    return list(columns.values())


def _are_row_numbers(cells: Sequence[str]) -> bool:
    numbers = [cell.strip() for cell in cells]
    return any(numbers == [str(k + i) for i in range(len(cells))] for k in (0, 1))


def _column(name: str, cells: Sequence[str]) -> Column:
    kinds = set(map(type, cells))
    text = pl.Series([str(cell) or None for cell in cells], dtype=pl.String)
    stored = None
    if StoredNumber in kinds:
        stored = pl.Series([type(cell) is StoredNumber for cell in cells])
    return Column(name, text, stored, StoredMoment in kinds)
