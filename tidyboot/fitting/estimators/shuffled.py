"""Compare shuffled groups without making their rows.

When a filter and the values that it picks from are on opposite sides of a shuffle, a
permutation only chooses which values pass. That is a count of 0 or 1 for each row.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from tidyboot.resampling.batches import paired
from tidyboot.resampling.plan import Plan
from tidyboot.statistics.from_counts import FromCounts, combined, read_inputs
from tidyboot.statistics.recognition import Recognised, Summary
from tidyboot.statistics.usage import Counted
from tidyboot.support.arrays import Counts, Floats, Ints


class _Group(NamedTuple):
    """A summary of all the values, and the rows that pass its filter in the data."""

    from_counts: FromCounts
    passes: Counts
    is_filter_shuffled: bool

    def __call__(self, donors: Ints) -> Floats:
        counts = paired(self.passes, donors, is_shuffled=self.is_filter_shuffled)
        return self.from_counts(Counted(counts))


@dataclass(frozen=True)
class FromShuffles:
    """A recognised statistic, ready for any shuffles of one sample's rows."""

    statistic: Recognised
    groups: list[_Group]

    @classmethod
    def of(cls, statistic: Recognised, sample: pl.DataFrame, plan: Plan) -> Self | None:
        """Prepare a statistic, unless one of its summaries needs the rows."""
        groups = []
        for summary in statistic.summaries:
            if (group := _as_group(summary, sample, plan)) is None:
                return None
            groups.append(group)
        return cls(statistic, groups)

    def __call__(self, donors: Ints) -> Floats:
        results = [group(donors) for group in self.groups]
        return combined(self.statistic, results, np.ones(len(donors), bool))


def _as_group(summary: Summary, sample: pl.DataFrame, plan: Plan) -> _Group | None:
    if summary.keep is None:
        return None
    of_filter = plan.sides(summary.keep.meta.root_names())
    of_values = plan.sides(n for v in summary.values for n in v.meta.root_names())
    if len(of_filter) != 1 or len(of_values) != 1 or of_filter == of_values:
        return None
    only_filter, only_values = (
        Recognised("", [part], pl.col("0"))
        for part in (replace(summary, values=[]), replace(summary, keep=None))
    )
    passes = read_inputs(only_filter, sample, None)[0].weights.astype(np.uint8)
    if not passes.any():
        return None
    inputs = read_inputs(only_values, sample, None)
    from_counts = FromCounts(only_values, inputs, np.arange(sample.height))
    return _Group(from_counts, passes, True in of_filter)
