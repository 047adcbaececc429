"""Plain rows with weights: a saved set of replicates, or one stacked by hand."""

import json
from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.frames import floats, pick
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.recovery.original_sample import same_values
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.schemes.reweighted import GivenWeights
from tidyboot.resampling.stream import as_stream
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import (
    BOOKKEEPING,
    REPLICATE_MARKER,
    REPLICATE_SCALE,
    RESAMPLE,
    SOURCE_ROW,
    WEIGHT,
)

STACKED_REPLICATES = (
    "These resamples look like a survey's replicate weights, stacked by hand. They are "
    "treated as a bootstrap, so the estimates, SEs and intervals may be far off. Keep "
    "one column for each replicate, and use tb.replicate_weights(data, columns, "
    "weights=..., method=...)."
)
_RESAMPLES_TO_JUDGE = 4
_EDIT_FIRST = "Make your changes to the data, and then make the resamples again."


def main_weights(rows: pl.LazyFrame) -> str | None:
    """Return the column of main weights that a frame of replicates names, if any."""
    marker = rows.select(REPLICATE_MARKER).head(1).collect().to_series()
    return None if marker.is_empty() else json.loads(marker[0])["weights"]


def recover_reweighted(
    rows: pl.DataFrame, used: Sequence[str], data: pl.DataFrame | None
) -> DrawnPlan:
    """Put the weights back in a column for each replicate, beside one copy of each row.

    Rows that were filtered out on their own values leave a subpopulation.
    """
    markers = rows.get_column(REPLICATE_MARKER).unique()
    needed = (SOURCE_ROW, WEIGHT, REPLICATE_SCALE)
    if absent := [name for name in needed if name not in rows.columns]:
        raise InputError(f"These replicates have lost {listing(absent)}. {_EDIT_FIRST}")
    settings = json.loads(markers[0])
    count, numbers = settings.pop("count"), floats(rows[RESAMPLE]).astype(np.intp) - 1
    sources, first, positions = np.unique(
        rows[SOURCE_ROW].to_numpy(), return_index=True, return_inverse=True
    )
    cells = numbers * len(sources) + positions
    if len(markers) > 1 or len(np.unique(cells)) < len(cells):
        raise InputError(
            "Some replicate holds a row twice, as after a join or a stack. "
            f"{_EDIT_FIRST}"
        )
    if not np.array_equal(np.unique(numbers), np.arange(count)):
        raise InputError(
            f"The standard error needs all {count:,} replicates, and some have no rows "
            "here. Keep them all. For a subpopulation, filter the data first."
        )
    sample = pick(rows, [n for n in rows.columns if n not in BOOKKEEPING])[first]
    originals = [(sample, positions)]
    if data is not None:
        is_there = sources[-1] < data.height and {*used} <= {*data.columns}
        originals.append((data if is_there else sample.clear(), sources[positions]))
    for source, places in originals:
        if changed := [
            name
            for name in used
            if source.is_empty() or not same_values(rows, source, name, places)
        ]:
            raise InputError(
                f"{listing(changed)} differs between copies of one row, or from "
                "`data`, but replicates may differ only in their weights. "
                f"{_EDIT_FIRST}"
            )
    weights, scales = np.zeros((count, len(sources))), np.zeros(count)
    weights[numbers, positions] = floats(rows[WEIGHT])
    scales[numbers] = floats(rows[REPLICATE_SCALE])
    scheme = GivenWeights(pl.from_numpy(weights, orient="col"), scales, **settings)
    dataset = Dataset(sample, sources, int(sources[-1]) + 1)
    return scheme.plan_class()(scheme, dataset, as_stream(0), count)


@np.errstate(all="ignore")
def are_replicates(weights: Floats, sizes: Ints, positions: Ints | None) -> bool:
    """Tell a survey's replicate weights from those of a bootstrap.

    A bootstrap gives every row the same mean weight, and a variance of about its
    square. Ours may vary less, within small strata, but are never tied or 0.
    """
    B = len(sizes)
    if positions is None and np.ptp(sizes) == 0:
        positions = np.tile(np.arange(sizes[0]), B)
    if positions is None or B < _RESAMPLES_TO_JUDGE:
        return False
    table = np.zeros((B, positions.max() + 1))
    np.add.at(table, (np.repeat(np.arange(B), sizes), positions), weights)
    table = table[:, table.any(axis=0)]
    distinct = 1 + (np.diff(np.sort(table, axis=0), axis=0) > 0).sum(axis=0)
    if table.sum(axis=1).max() < 1 + 1e-6 and np.median(distinct) == B:
        return False
    means = table.mean(axis=0)
    spread = np.mean(table.var(axis=0, ddof=1) / means**2)
    chance = spread / B * (1 + 5 / np.sqrt(len(np.unique(means)) / 2))
    is_uneven = means.var() / means.mean() ** 2 > 0.01 + chance
    is_two_valued = distinct.max() <= 2 and B >= 2 * _RESAMPLES_TO_JUDGE
    return bool(is_uneven or is_two_valued or not 0.6 < spread < 1.6)
