"""A short name for a set of resamples, which shows that two fits share them."""

import hashlib

import numpy as np
import polars as pl

from tidyboot.inputs.frames import floats, pick
from tidyboot.inputs.misreads import is_row_label
from tidyboot.resampling.plan import Plan
from tidyboot.support.column_names import BOOKKEEPING, SOURCE_ROW, WEIGHT

# One resample of a few clusters is too often the same for two seeds.
RESAMPLES_IN_A_FINGERPRINT = 2
_ROWS_READ = 256  # Spread evenly over those resamples.


def fingerprint(plan: Plan) -> str:
    """Hash the first resamples, alike whether they are lazy, plain or saved.

    Where rows are copied, one column stands for the data, so that others can be added.
    """
    rows, count = plan.first_rows, min(plan.B, RESAMPLES_IN_A_FINGERPRINT)
    if rows is None and plan.is_permutation:  # Its response may be a new column.
        rows = plan.rows(0, count).frame
    schema = plan.data.schema if rows is None else rows.schema
    names = [name for name in schema if not (name in BOOKKEEPING or is_row_label(name))]
    copies_rows = plan.is_weighted or plan.is_jackknife or not plan.keeps_rows
    if copies_rows and not plan.is_simulated:
        names = ([name for name in names if schema[name].is_float()] or names)[:1]
    if rows is None:
        rows = plan.rows(0, count, names).frame
    read = [name for name in (SOURCE_ROW, WEIGHT, *names) if name in rows.columns]
    places = np.linspace(0, rows.height - 1, _ROWS_READ).astype(np.uint32)
    digest = hashlib.blake2b(str(rows.height).encode(), digest_size=5)
    for column in pick(rows, read)[places]:
        digest.update(_as_bytes(column))
    # The letter keeps a CSV reader from taking the name for a number.
    return "s" + digest.hexdigest()


def _as_bytes(column: pl.Series) -> bytes:
    """Write values in a way that survives a file, which may change their type."""
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Datetime):
        return b""
    if column.null_count() == len(column):
        return b""
    if not column.dtype.is_numeric():
        return repr([str(value) for value in column.to_list()]).encode()
    with np.errstate(all="ignore"):
        numbers = np.nan_to_num(floats(column)).astype("<f4")
    return np.asarray(numbers + 0).tobytes()  # Adding 0 makes -0 into 0.
