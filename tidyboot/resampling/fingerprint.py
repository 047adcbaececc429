"""A short name for a set of resamples, which shows that two fits share them."""

import hashlib

import polars as pl

from tidyboot.inputs.frames import pick
from tidyboot.inputs.misreads import is_row_label
from tidyboot.resampling.plan import Plan
from tidyboot.support.column_names import BOOKKEEPING, RESAMPLE, SOURCE_ROW, WEIGHT

# So many rows of the first resample are enough to tell two seeds or samples apart.
ROWS_IN_A_FINGERPRINT = 32


def fingerprint(plan: Plan) -> str:
    """Hash the start of the first resample, alike whether it is lazy, plain or saved.

    Where rows are copied, one column stands for the data, so that others can be added.
    """
    rows = plan.first_rows
    if rows is None and plan.is_permutation:  # Its response may be a new column.
        rows = plan.rows(0, 1).frame.head(ROWS_IN_A_FINGERPRINT)
    schema = plan.data.schema if rows is None else rows.schema
    names = [name for name in schema if not (name in BOOKKEEPING or is_row_label(name))]
    copies_rows = plan.is_weighted or plan.is_jackknife or not plan.keeps_rows
    if copies_rows and not plan.is_simulated:
        names = ([name for name in names if schema[name].is_float()] or names)[:1]
    if rows is None:
        rows = plan.rows(0, 1, names).frame.head(ROWS_IN_A_FINGERPRINT)
    ids = rows.get_column(RESAMPLE).to_list()
    read = [name for name in (SOURCE_ROW, WEIGHT, *names) if name in rows.columns]
    texts = [_texts(column[: ids.count(ids[0])]) for column in pick(rows, read)]
    # The letter keeps a CSV reader from taking the name for a number.
    return "s" + hashlib.blake2b(repr(texts).encode(), digest_size=5).hexdigest()


def _texts(column: pl.Series) -> list[str]:
    """Write values in a way that survives a file, which may change their type."""
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Datetime):
        return []
    if not column.dtype.is_numeric():
        return [str(value) for value in column.to_list()]
    return [
        f"{x:.5g}" if x is not None and x == x else "None" for x in column.to_list()
    ]
