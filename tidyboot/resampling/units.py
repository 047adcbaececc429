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
        """Return the units among some sorted rows, and which those are if not all."""
        if len(rows) == self.rows:
            return self, None
        kept, clusters = rows, None
        if self.clusters is not None:
            kept, codes = np.unique(self.clusters.codes[rows], return_inverse=True)
            clusters = Partition(codes)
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
    if len(first_rows) < 2:
        raise InputError(
            f"{listing(cluster)} has only one cluster, so every resample would be the "
            "same. Cluster by a finer column, or leave `cluster` out."
            if cluster
            else "The data has only one row, so every resample would be the same."
        )
    of_strata = _read_strata(data, strata, cluster, clusters, first_rows)
    if len(cluster) > 1:
        _warn_of_several_columns(data[first_rows], strata, cluster)
    units = Units(data.height, clusters, of_strata)
    if strata and not may_be_alone and (alone := units.stratum_sizes == 1).any():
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


def _read_strata(
    data: pl.DataFrame,
    strata: Sequence[str],
    cluster: Sequence[str],
    clusters: Partition | None,
    first_rows: Ints,
) -> Partition | None:
    """Sort the units, which begin at `first_rows`, into their strata."""
    if not strata:
        return None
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
    return Partition(of_unit)


def find_margins(
    data: pl.DataFrame, cluster: Sequence[str], argument: str
) -> list[Units]:
    """Read the clusters of each of two crossed columns, for `argument`="two-way"."""
    if len(cluster) != 2:
        raise InputError(
            f"{argument}='two-way' needs exactly two `cluster` columns, as in "
            f"cluster=['firm', 'year'], but got {listing(cluster) or 'none'}. Name "
            f"two, or leave `{argument}` out."
        )
    margins = [find_units(data, [], [name]) for name in cluster]
    counts = [margin.count for margin in margins]
    if max(counts) == _combinations(data, cluster):
        outer, inner = cluster if counts[0] <= counts[1] else cluster[::-1]
        raise InputError(
            f"Each level of {inner!r} lies within one level of {outer!r}, so the "
            f"`cluster` columns are nested and not crossed. Pass cluster={outer!r}, "
            f"which allows for both, and leave `{argument}` out."
        )
    return margins


def _warn_of_several_columns(
    clusters: pl.DataFrame, strata: Sequence[str], cluster: Sequence[str]
) -> None:
    """Warn if a `cluster` column has larger groups than the clusters that are used.

    `clusters` has one row of each. A column that is constant in each stratum is fixed
    by the design, and does no harm.
    """
    fewest = _combinations(clusters, strata) if strata else 1
    counts = {name: _combinations(clusters, [*strata, name]) for name in cluster}
    counts = {name: count for name, count in counts.items() if count > fewest}
    outer = min(counts, key=counts.__getitem__)
    if counts[outer] == clusters.height:
        return

    def alone(name: str) -> str:
        fixed = [other for other in cluster if other not in counts]
        return f"cluster={[*fixed, name] if fixed and strata else name!r}"

    inner = max(counts, key=counts.__getitem__)
    if counts[inner] == clusters.height:
        warn(
            f"The `cluster` column {inner!r} is nested in {outer!r}, so its "
            f"{clusters.height:,} levels are taken as independent clusters, and "
            f"{outer!r} has no effect. The SEs are too small if rows that share a "
            f"level of {outer!r} are alike. Pass {alone(outer)}, which allows for "
            f"both. If the levels of {inner!r} are independent, pass {alone(inner)}.",
            topic="nested clusters",
        )
        return
    warn(
        f"The `cluster` columns {listing(counts)} cross each other, so each of their "
        f"{clusters.height:,} combinations is taken as an independent cluster, and the "
        "SEs are probably too small. If the labels of one merely restart within "
        "another, as classes do in schools, pass only the outer column: "
        f"{' or '.join(map(alone, counts))}. If two are truly crossed, as firms and "
        "years are, use tb.bootstrap with method='two-way', or tb.tidy_fit with "
        "se='two-way'.",
        topic="crossed clusters",
    )


def _combinations(data: pl.DataFrame, names: Sequence[str]) -> int:
    return len(group_codes(pick(data, list(dict.fromkeys(names))))[1])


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
