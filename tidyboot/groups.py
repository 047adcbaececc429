"""Number the groups that some columns define."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from tidyboot.arrays import Ints
from tidyboot.frames import require_scalars


@dataclass(frozen=True)
class Partition:
    """Items sorted into groups: `codes` gives each item's group, from 0."""

    codes: Ints

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def order(self) -> Ints:
        """The items group by group; group g's begin at `starts[g]`."""
        return np.argsort(self.codes, kind="stable")

    def items_of(self, groups: Ints) -> Ints:
        """List every item of each of `groups` in turn."""
        sizes = self.sizes[groups]
        places = np.repeat(self.starts[groups], sizes) + positions_within(sizes)
        return self.order.take(places)


def group_rows(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """Return the rows group by group, in order of first appearance, and the sizes."""
    plain = _with_plain_names(keys)
    rows = (
        plain.lazy()
        .with_row_index("row")
        .group_by(plain.columns, maintain_order=True)
        .agg("row")
        .collect(engine="in-memory")
        .get_column("row")
        .to_arrow()
    )
    order, edges = rows.flatten().to_numpy(), rows.offsets.to_numpy()
    return order.astype(np.intp), np.diff(edges)


def group_codes(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """Return each row's group, numbered by first appearance, and each first row."""
    order, sizes = group_rows(keys)
    codes = np.empty(keys.height, np.intp)
    codes[order] = np.repeat(np.arange(len(sizes)), sizes)
    return codes, order[np.cumsum(sizes) - sizes]


def group_codes_of(labels: Ints) -> Ints:
    """Renumber integer labels from 0, with no number unused."""
    return np.unique(labels, return_inverse=True)[1]


def distinct_keys(keys: pl.DataFrame) -> pl.DataFrame:
    """Return the distinct rows in sorted order, gaps last."""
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


def members(codes: Ints, count: int) -> list[Ints]:
    """Return the rows of each of `count` groups; code -1 belongs to none."""
    order = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(count + 1))
    return [order[edges[i] : edges[i + 1]] for i in range(count)]


def positions_within(sizes: Ints) -> Ints:
    """Count 0, 1, ... afresh through each of several runs of the given sizes."""
    ends = np.cumsum(sizes)
    return np.arange(sizes.sum()) - np.repeat(ends - sizes, sizes)


def _with_plain_names(keys: pl.DataFrame) -> pl.DataFrame:
    for column in keys:
        require_scalars(column)
    return pl.DataFrame({f"key{i}": column for i, column in enumerate(keys)})
