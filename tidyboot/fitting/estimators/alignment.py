"""Keep pairs lined up for a statistic that subtracts one group's rows from another's.

Such a statistic matches the k-th row of one group with the k-th of the other. Swapping
labels within pairs upsets that, unless each pair's rows are next to each other. So a
statistic gets its rows sorted by stratum, provided that this leaves its observed value
as it is. One that follows the rows' order, as for a time series, gets them unsorted.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from tidyboot.errors import warn
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Ints


def sets_to_sort_by(
    plan: Plan, compute: Callable[..., Estimates], sample: pl.DataFrame
) -> Ints | None:
    """Return each row's stratum, or None if the rows are to stay in their order."""
    sets = plan.matched_sets()
    if sets is None or (np.diff(sets) >= 0).all():
        return None
    in_sets = sample[np.argsort(sets, kind="stable")]
    observed, if_sorted = compute(sample, in_sets).estimate
    if np.allclose(observed, if_sorted, rtol=1e-9, atol=1e-12, equal_nan=True):
        return sets
    sizes = np.bincount(sets)
    labels = [c for c in sample if c.name in plan.data and True in plan.sides([c.name])]
    if (sizes == sizes[0]).all() and sizes[0] in (2, *(c.n_unique() for c in labels)):
        warn(
            "The statistic changes when the rows of each pair or block are put "
            "together. If it subtracts one group's rows from another's, it is matching "
            "rows of different pairs, and its value and p-value are wrong. Sort the "
            "data by the `strata` column before you call permute.",
            topic="unaligned pairs",
        )
    return None


def sorted_by(sets: Ints, batch: RowBatch) -> RowBatch:
    """Put the rows of each resample in the order of their strata."""
    if batch.positions is None:
        return batch
    keys = batch.resample_of_row * len(sets) + sets[batch.positions]
    order = np.argsort(keys, kind="stable")
    return replace(batch, frame=batch.frame[order], positions=batch.positions[order])
