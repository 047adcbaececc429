"""Number the groups that some columns define, such as clusters, strata or `by=`.

A group is one combination of the values of the key columns, and a missing value is a
value like any other. polars finds the groups, and they are returned as arrays of
integers, with which NumPy can count and index.
"""

import inspect

import numpy as np
import polars as pl

from tidyboot.inputs.frames import require_scalars
from tidyboot.support.arrays import Ints

# No group is empty, but polars may warn that the default of this newer option changes.
_EXPLODE_OPTIONS = dict.fromkeys(
    {"empty_as_null"} & {*inspect.signature(pl.Series.explode).parameters}, False
)


def group_rows(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """Return the row numbers sorted by group, and the size of each group.

    Groups are in the order of their first appearance.
    """
    plain = _with_plain_names(keys)
    rows = (
        plain.lazy()
        .with_row_index("row")
        .group_by(plain.columns, maintain_order=True)
        .agg("row")
        .collect(engine="in-memory")
        .get_column("row")
    )
    sizes = rows.list.len().to_numpy().astype(np.intp)
    order = rows.explode(**_EXPLODE_OPTIONS).to_numpy() if keys.height else sizes
    return order.astype(np.intp), sizes


def group_codes(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """Return the group of each row, and the first row of each group.

    Groups are numbered from 0 in the order of their first appearance.
    """
    order, sizes = group_rows(keys)
    codes = np.empty(keys.height, np.intp)
    codes[order] = np.repeat(np.arange(len(sizes)), sizes)
    return codes, order[np.cumsum(sizes) - sizes]


def distinct_keys(keys: pl.DataFrame) -> pl.DataFrame:
    """Return the distinct rows in sorted order, missing values last."""
    plain = _with_plain_names(keys)
    distinct = plain.unique().sort(plain.columns, nulls_last=True)
    distinct.columns = keys.columns
    return distinct


def match_keys(keys: pl.DataFrame, distinct: pl.DataFrame) -> Ints:
    """Return the position of each row of `keys` in `distinct`, or -1."""
    left, right = _with_plain_names(keys), _with_plain_names(distinct)
    if left.schema != right.schema:
        left, right = left.cast(pl.String), right.cast(pl.String)
    matched = left.join(
        right.with_row_index("group"),
        on=left.columns,
        how="left",
        nulls_equal=True,
        maintain_order="left",
    )
    return matched.get_column("group").cast(pl.Int64).fill_null(-1).to_numpy()


def _with_plain_names(keys: pl.DataFrame) -> pl.DataFrame:
    """Rename the keys, so that polars cannot take a name for a pattern."""
    for column in keys:
        require_scalars(column)
    return pl.DataFrame({f"key{i}": column for i, column in enumerate(keys)})
