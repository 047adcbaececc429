"""Notice plain rows that no known scheme makes, and word the warning for each.

An edited frame of resamples is summarized as a bootstrap, which is wrong if the edit
changed how rows are drawn. A bootstrap of n rows has n rows on average, repeats some,
and gives each the same chance. Each function here tests one such property. It returns
the text of a warning if the rows clearly lack it, and otherwise None.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import pdtr, stdtr

from tidyboot.errors import listing
from tidyboot.inputs.frames import gaps, pick
from tidyboot.inputs.groups import distinct_keys, match_keys
from tidyboot.resampling.recovery.original_sample import (
    OriginalSample,
    comparable,
    one_copy_of_each,
)
from tidyboot.resampling.recovery.row_positions import RowPositions
from tidyboot.support.arrays import Ints

# The chance that one test objects to a true bootstrap.
_FALSE_ALARM = 1e-6
# Fewer resamples than this may all have one size, or the same values, by chance.
_RESAMPLES_TO_JUDGE = 10
# With this many resamples, a row is missed by all of them with a chance of 1e-13.
_RESAMPLES_TO_SEE_EVERY_ROW = 30
# This many rows, drawn with replacement, almost surely include a repeat.
_ROWS_TO_EXPECT_A_REPEAT = 15
# Two runs stacked under the same numbers double each resample; clusters vary less.
_STACKED_RUNS = 1.8
# The resamples that lack some row are a bootstrap of the rest, but slightly too long.
_HARMLESS_EXCESS = 1.05
# Where sizes vary by chance, at most half of the resamples have the sample's size.
_NEARLY_ALL = 0.9

_LOST_ROWS = (
    "They are treated as a bootstrap, so the standard errors and intervals may be far "
    "off. If you filtered or deduplicated rows within resamples, keep the resamples "
    "whole and do that step inside the statistic, as in tb.map_each(resamples, "
    "pl.col('x').filter(pl.col('x') < pl.max('x')).mean()), or in a function of one "
    "resample. Subsampling and the m-out-of-n bootstrap are not supported; use "
    "tb.bootstrap(data)."
)
PART_OF_A_JACKKNIFE = (
    "These are only some of a jackknife's resamples, as some rows are never left out. "
    "The jackknife's standard error needs all of them and may be far off, especially "
    "with `by`. Keep every resample, or use tb.bootstrap(data, B) for fewer fits."
)


def shuffled_columns(
    rows: pl.DataFrame, sizes: Ints, names: Sequence[str], sample: OriginalSample | None
) -> str | None:
    """Warn of columns that hold the same values in each resample, in another order."""
    if len(sizes) < _RESAMPLES_TO_JUDGE:
        return None
    sizes = sizes[:_RESAMPLES_TO_JUDGE]
    rows, names = rows.head(sizes.sum()), _scalars(rows, names)
    resample = np.repeat(np.arange(len(sizes)), sizes)

    def moved(source: pl.DataFrame, name: str, places: Ints) -> bool | None:
        """Tell whether the values were reordered; None if they are not the same."""
        now, before = comparable(rows, source, name)
        before = before.gather(places)
        if not _sorted_within(now, resample).equals(_sorted_within(before, resample)):
            return None
        return not now.equals(before)

    found = []
    if sample is not None and sample.seen is not None:
        places = sample.seen.positions[: rows.height]
        shared = [name for name in names if name in sample.frame.columns]
        found = [name for name in shared if moved(sample.frame, name, places)]
    if not found and (sizes == sizes[0]).all():
        first_resample = np.arange(rows.height) % sizes[0]
        verdicts = {name: moved(rows, name, first_resample) for name in names}
        if None not in verdicts.values():
            found = [name for name in names if verdicts[name]]
    if not found:
        return None
    return (
        f"The values of {listing(found)} were shuffled within each resample. That "
        "makes a permutation distribution, but it is treated as a bootstrap, so the "
        "intervals and p-values are wrong. For a permutation test use "
        "tb.permute(data, columns). For a bootstrap, which draws whole rows with "
        "replacement, use tb.bootstrap(data)."
    )


def too_many_rows(sizes: Ints, height: int) -> str | None:
    """Warn of resamples that are longer than their sample of `height` rows."""
    is_sure = len(sizes) >= _RESAMPLES_TO_SEE_EVERY_ROW and _is_surely_below(
        -sizes, -_HARMLESS_EXCESS * height
    )
    if not (is_sure or sizes.mean() > _STACKED_RUNS * height):
        return None
    return (
        f"Each resample has about {sizes.mean():,.0f} rows, but the sample has "
        f"{height:,}, so the SEs are too small. If you stacked several runs, give each "
        "its own `resample` numbers. Otherwise use tb.bootstrap(data), which draws as "
        "many rows as the sample has."
    )


def lost_rows(
    rows: pl.DataFrame, seen: RowPositions, names: Sequence[str], are_copies: bool
) -> str | None:
    """Warn of resamples that have lost rows in a way that spoils the bootstrap.

    Each row that is there at all should be drawn once on average. A filter on a row's
    own values keeps that true, and one that looks at the rest of the resample does not.
    """
    if seen.has_no_repeats and len(seen.positions) >= _ROWS_TO_EXPECT_A_REPEAT:
        return (
            "These resamples are neither a bootstrap, as no row is drawn twice, nor a "
            f"jackknife, which leaves each row out exactly once. {_LOST_ROWS}"
        )
    if seen.has_blocks:
        # Moving blocks draw the rows at each end less often, so a filter on a row's
        # own values may lower the mean size by up to a block at each end.
        slack = 2 * _block_length(seen) if np.ptp(seen.sizes) else 0
        return _too_few_rows(seen.sizes, seen.height, slack)
    # A smoothed row may pass a filter on its own values in only some resamples.
    is_smoothed = not are_copies and one_copy_of_each(rows, seen).changed(rows, names)
    if is_smoothed and np.ptp(seen.sizes) > 0:
        return None
    return wrong_sizes(seen.sizes, seen.height) or _unequal_chances(seen)


def unlike_the_data(
    rows: pl.DataFrame, sizes: Ints, names: Sequence[str], data: pl.DataFrame
) -> str | None:
    """Check the sizes of resamples that lack `source_row`, against `data`."""
    if not (names := _scalars(rows, [name for name in names if name in data.columns])):
        return None
    values = distinct_keys(pick(data, names))
    drawn = match_keys(pick(rows, names), values)
    if (drawn < 0).any():
        complete = np.all([~gaps(data.get_column(name)) for name in names], axis=0)
        is_even = np.ptp(sizes) == 0
        return _too_few_rows(sizes, int(complete.sum())) if is_even else None
    copies = np.bincount(match_keys(pick(data, names), values))
    # Rows that no resample holds may have been filtered out on their own values.
    height = int(copies[np.unique(drawn)].sum())
    return too_many_rows(sizes, data.height) or wrong_sizes(sizes, height)


def wrong_sizes(sizes: Ints, height: int) -> str | None:
    """Warn of resamples that are shorter than their sample of `height` rows."""
    if objection := _too_few_rows(sizes, height):
        return objection
    share_whole = np.mean(sizes == height)
    if len(sizes) >= _RESAMPLES_TO_SEE_EVERY_ROW and _NEARLY_ALL < share_whole < 1:
        return (
            f"Most of these resamples have the sample's {height:,} rows, but some do "
            f"not, as after head(). {_LOST_ROWS}"
        )
    return None


def _unequal_chances(seen: RowPositions) -> str | None:
    # A row's count varies no more than a Poisson count does.
    chances = pdtr(np.bincount(seen.positions), len(seen.sizes))
    is_rare = chances < _FALSE_ALARM / seen.height
    # Moving blocks, which sorting hides, draw the first and last rows least often.
    if not is_rare.any() or is_rare[0] or is_rare[-1]:
        return None
    return (
        "These resamples hold some rows far less often than others, whereas a "
        f"bootstrap draws each with the same chance. {_LOST_ROWS}"
    )


def _too_few_rows(sizes: Ints, height: int, slack: float = 0) -> str | None:
    if len(sizes) < _RESAMPLES_TO_JUDGE or not _is_surely_below(sizes, height - slack):
        return None
    return (
        f"These resamples have {sizes.mean():,.1f} rows on average, but a bootstrap "
        f"of the same {height:,} rows would have {height:,}. {_LOST_ROWS}"
    )


def _block_length(seen: RowPositions) -> float:
    breaks = int(np.count_nonzero(np.diff(seen.positions) != 1))
    return len(seen.positions) / (breaks + 1)


def _is_surely_below(sizes: Ints, expected: float) -> bool:
    """Tell whether the mean size is below `expected`, by a strict one-sided t test."""
    excess, error = sizes.mean() - expected, sizes.std(ddof=1) / np.sqrt(len(sizes))
    if error == 0:
        return bool(excess < 0)
    return bool(stdtr(len(sizes) - 1, excess / error) < _FALSE_ALARM)


def _scalars(rows: pl.DataFrame, names: Sequence[str]) -> list[str]:
    types = rows.schema
    return [n for n in names if not (types[n].is_nested() or types[n] == pl.Object)]


def _sorted_within(values: pl.Series, resample: Ints) -> pl.Series:
    frame = pl.DataFrame({"resample": resample, "values": values})
    return frame.sort("resample", "values").get_column("values")
