"""Owen's pigeonhole bootstrap, for rows that are clustered in two crossed ways."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.batches import CountBatch, Form
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme
from tidyboot.resampling.units import Units, find_margins
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import TWO_WAY_DRAWS
from tidyboot.support.meaning import TWO_WAY, Meaning
from tidyboot.support.partition import positions_within


@dataclass(frozen=True)
class TwoWay(Scheme):
    """Draw the levels of two crossed `cluster` columns, such as firms and years.

    Each column is resampled on its own. A row whose firm is drawn twice and whose year
    is drawn three times appears six times. The columns `first_cluster_draw` and
    `second_cluster_draw` number the drawn copies.

    The method is conservative. It counts the rows' own noise three times, so if neither
    column matters the SE is about 1.7 times too large. `n_units` is the smaller number
    of levels. There is no jackknife, and so no BCa interval.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    tidy_fit : With se="two-way", gives an SE that counts that noise once.

    References
    ----------
    Owen, A. B. (2007). The pigeonhole bootstrap. Annals of Applied Statistics 1,
    386-411.

    Examples
    --------
    >>> import tidyboot as tb
    >>> data = {"firm": [1, 1, 2, 2], "year": [1, 2, 1, 2], "y": [3, 1, 4, 1]}
    >>> tb.bootstrap(data, 10, cluster=["firm", "year"], method=tb.TwoWay()).shape
    (40, 7)
    """

    name: ClassVar[str] = "two-way"
    takes: ClassVar[tuple[str, ...]] = ("cluster",)
    meaning: ClassVar[Meaning] = TWO_WAY

    def plan_class(self) -> type[DrawnPlan]:
        return _TwoWayPlan


class _TwoWayPlan(DrawnPlan):
    form = Form.COUNTS

    def _find_units(self) -> Units:
        return Units(self.data.height)

    def _prepare(self) -> None:
        self.independent_units = None
        self.margins = find_margins(self.data, self.dataset.cluster, "method")

    def batch(self, start: int, stop: int) -> CountBatch:
        # Each factor has a mean of 1, so the chance that a product passes 255 is nil.
        first, second = (
            counts.astype(np.uint8).take(margin.of_row, axis=1)
            for margin, counts in zip(
                self.margins, self._level_counts(start, stop), strict=True
            )
        )
        return CountBatch(np.multiply(first, second, out=first), start=start)

    def draws(self, start: int, stop: int) -> Draws:
        return self._copies(self._level_counts(start, stop))

    def unchanged(self) -> Draws:
        return self._copies([np.ones((1, own.count), np.intp) for own in self.margins])

    def _level_counts(self, start: int, stop: int) -> list[Ints]:
        """Count, for each column, how often each resample draws each level."""
        tables: list[Ints] = []
        for side, margin in enumerate(self.margins):
            n = margin.count
            drawn = self.stream.branch(f"column {side}").integers(n, n, start, stop)
            places = drawn + n * np.arange(stop - start)[:, None]
            counts = np.bincount(places.ravel(), minlength=places.size)
            tables.append(counts.reshape(-1, n))
        return tables

    def _copies(self, tables: list[Ints]) -> Draws:
        """Give a row once for each pair of a copy of its one level and of its other."""
        sides = [(t, own.of_row) for t, own in zip(tables, self.margins, strict=True)]
        first, second = (table.take(levels, axis=1) for table, levels in sides)
        counts = first * second
        cells = np.repeat(np.arange(counts.size), counts.ravel())
        copies = np.divmod(positions_within(counts.ravel()), second.take(cells))
        draws = Draws(counts.sum(axis=1), cells % self.units.rows)
        for name, (table, levels), copy in zip(
            TWO_WAY_DRAWS, sides, copies, strict=True
        ):
            earlier = (table.cumsum(axis=1) - table).take(levels, axis=1)
            draws.values[name] = earlier.take(cells) + copy + 1
        return draws
