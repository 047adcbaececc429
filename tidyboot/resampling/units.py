"""The independent units of a sample (rows, clusters or blocks) and their strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from tidyboot.errors import InputError, counted, listing, warn
from tidyboot.inputs.frames import gaps, pick, require_columns
from tidyboot.inputs.groups import group_codes
from tidyboot.inputs.misreads import warn_of_misread_levels
from tidyboot.support.arrays import Ints
from tidyboot.support.partition import Partition, group_codes_of


@dataclass(frozen=True)
class Units:
    """`clusters` sorts the rows into units, and `strata` the units into strata."""

    rows: int
    clusters: Partition | None = None
    strata: Partition | None = None

    @classmethod
    def of_single_rows(cls, rows: int) -> "Units":
        """Make each row a cluster of its own."""
        return cls(rows, Partition(np.arange(rows)))

    @property
    def count(self) -> int:
        return self.rows if self.clusters is None else len(self.clusters.sizes)

    @property
    def of_row(self) -> Ints:
        return np.arange(self.rows) if self.clusters is None else self.clusters.codes

    @property
    def cluster_of_row(self) -> Ints | None:
        return None if self.clusters is None else self.clusters.codes

    @property
    def every_stratum(self) -> Partition:
        """The strata, or all the units as one stratum."""
        return self.strata or Partition(np.zeros(self.count, np.intp))

    @property
    def stratum_sizes(self) -> Ints:
        """For each unit, the number of units in its stratum."""
        strata = self.every_stratum
        return strata.sizes[strata.codes]

    def restricted_to(self, rows: Ints) -> tuple["Units", Ints | None]:
        """Return the units among some rows, and which those are if not all."""
        if len(rows) == self.rows:
            return self, None
        kept, codes = np.unique(self.of_row[rows], return_inverse=True)
        clusters = self.clusters and Partition(codes)
        strata = self.strata and Partition(group_codes_of(self.strata.codes[kept]))
        return Units(len(rows), clusters, strata), kept


def find_units(
    data: pl.DataFrame,
    strata: Sequence[str],
    cluster: Sequence[str],
    may_be_alone: bool = False,
) -> Units:
    """Read the units from the `strata` and `cluster` columns.

    With `may_be_alone`, a stratum of one unit does no harm.
    """
    clusters = None
    first_rows: Ints = np.arange(data.height)
    if cluster:
        codes, first_rows = _labels(data, cluster, "cluster")
        clusters = Partition(codes)
        _warn_of_crossing(data[first_rows], strata, cluster)
    if len(first_rows) < 2:
        raise InputError(
            f"{listing(cluster)} has only one cluster, so every resample would be the "
            "same. Cluster by a finer column, or leave `cluster` out."
            if cluster
            else "The data has only one row, so every resample would be the same."
        )
    if not strata:
        return Units(data.height, clusters)
    of_row, _ = _labels(data, strata, "strata")
    of_unit = of_row[first_rows]
    if clusters is not None and (of_unit[clusters.codes] != of_row).any():
        raise InputError(
            f"Some clusters of {listing(cluster)} lie in more than one stratum of "
            f"{listing(strata)}. If the labels restart in each stratum, pass "
            f"cluster={[*strata, *cluster]!r}; otherwise leave `strata` out."
        )
    if of_unit.max() + 1 == len(of_unit):
        raise InputError(
            f"Each stratum of {listing(strata)} holds one "
            f"{'cluster' if cluster else 'row'}, so every resample would be the same. "
            "Use coarser strata."
        )
    units = Units(data.height, clusters, Partition(of_unit))
    if not may_be_alone and (alone := units.stratum_sizes == 1).any():
        labels = pick(data, strata)[first_rows[alone]].rows()
        warn(
            f"In {listing(strata)}, "
            f"{listing(r if len(r) > 1 else r[0] for r in labels)} is a stratum of one "
            f"{'cluster' if cluster else 'row'}. It is the same in every resample, so "
            "the SEs leave out its variation and are too small. Merge each such "
            "stratum with a similar one, and use method='jackboot' if strata remain "
            "small.",
            topic="stratum of one",
        )
    return units


def _warn_of_crossing(
    clusters: pl.DataFrame, strata: Sequence[str], cluster: Sequence[str]
) -> None:
    """Warn unless one column, with the strata, is enough to tell the clusters apart."""
    others = [name for name in cluster if name not in strata]
    fixed = [name for name in cluster if name in strata]
    counts = [len(group_codes(pick(clusters, [*fixed, name]))[1]) for name in others]
    if len(others) > 1 and max(counts) < clusters.height:
        warn(
            f"The `cluster` columns {listing(others)} cross each other, so each of "
            f"their {clusters.height:,} combinations is taken as an independent "
            "cluster. That is not two-way clustering, and the SEs are probably too "
            "small. Cluster by the one column within which rows depend most, as in "
            f"cluster={others[0]!r}. If the labels of one merely restart within the "
            "other, combine them into a single column first.",
            topic="crossed clusters",
        )


def _labels(data: pl.DataFrame, names: Sequence[str], role: str) -> tuple[Ints, Ints]:
    require_columns(data, names, f"`{role}`")
    keys = pick(data, names)
    for column in keys:
        if missing := int(gaps(column).sum()):
            raise InputError(
                f"The `{role}` column {column.name!r} has missing values in "
                f"{counted(missing, 'row')}. Fill in their true labels, since one "
                "label for them all would make them one group, or drop those rows "
                f"with data.drop_nulls({column.name!r})"
                + f".drop_nans({column.name!r})" * column.dtype.is_float()
                + f" (pandas: data.dropna(subset={column.name!r}))."
            )
    codes, first_rows = group_codes(keys)
    for column in keys[first_rows]:
        if column.dtype == pl.String:
            warn_of_misread_levels(column.name, dict.fromkeys(column.to_list()))
    return codes, first_rows
