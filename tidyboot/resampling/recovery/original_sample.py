"""Find the original sample behind a plain long frame: given, or rebuilt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tidyboot.errors import InputError, counted, listing, warn
from tidyboot.inputs.frames import floats, gaps
from tidyboot.resampling.recovery.row_positions import RowPositions
from tidyboot.support.arrays import Flags, Ints
from tidyboot.support.column_names import SOURCE_ROW

_APPEARANCES_TO_REBUILD = 10


@dataclass(frozen=True)
class OriginalSample:
    """A sample, and the long rows' positions in it if they are known."""

    frame: pl.DataFrame
    seen: RowPositions | None

    def unseen(self, used: Sequence[str]) -> Flags:
        """Mark the complete rows that no resample is known to hold."""
        complete = [~gaps(self.frame.get_column(name)) for name in used]
        absent = np.ones(self.frame.height, bool)
        if self.seen is not None:
            absent = self.seen.appearances == 0
        return np.asarray(np.all([absent, *complete], axis=0))

    def changed(self, rows: pl.DataFrame, names: Sequence[str]) -> list[str]:
        """List the columns whose long rows are not known to be copies of these."""
        return [
            name
            for name in names
            if self.seen is None
            or name not in self.frame.columns
            or not same_values(rows, self.frame, name, self.seen.positions)
        ]


def rebuild_original(
    rows: pl.DataFrame, seen: RowPositions | None, used: Sequence[str]
) -> OriginalSample | None:
    """Take one copy of each source row, or warn of why that is not safe."""
    otherwise = ""
    if seen is None:
        obstacle = "the frame has no usable `source_row` column"
    else:
        original = one_copy_of_each(rows, seen)
        seen_enough = seen.appearances.min() >= _APPEARANCES_TO_REBUILD
        if changed := original.changed(rows, used):
            obstacle = f"{listing(changed)} differs between copies of one row"
            otherwise = " If you shuffled a column for a test, use tb.permute instead."
        elif not (seen_enough or seen.leaves_each_out):
            obstacle = "there are too few resamples to be sure of seeing every row"
        else:
            return original
    warn(
        f"The original sample cannot be rebuilt from these resamples, as {obstacle}. "
        "The bootstrap SE is given, but the original estimate and its SE are null. "
        "Pass the original sample as data=, after making any changes to it that you "
        f"made to each resample.{otherwise}"
    )
    return None


def given_original(
    rows: pl.DataFrame,
    seen: RowPositions | None,
    used: Sequence[str],
    data: pl.DataFrame,
) -> OriginalSample:
    """Line `data` up with the resamples, and warn if it contradicts them."""
    if absent := [name for name in used if name not in data.columns]:
        raise InputError(
            f"`data` lacks {listing(absent)}, which the resamples have. Make the same "
            "changes to `data` as to the resamples, or leave `data` out."
        )
    if seen is None:
        return OriginalSample(data, None)
    copies = one_copy_of_each(rows, seen)
    varying = copies.changed(rows, used) if seen.appearances.max() > 1 else used
    copied = [name for name in used if name not in varying]
    sources = copies.frame.get_column(SOURCE_ROW).cast(pl.Int64).to_numpy()
    # `data` is either the sample as drawn from, or filtered as the resamples were.
    for places in (np.arange(seen.height), sources):
        if places is not sources and data.height != seen.height:
            continue
        in_range = places.min() >= 0 and places.max() < data.height
        if in_range and all(same_values(copies.frame, data, n, places) for n in copied):
            positions = places[seen.positions]
            original = OriginalSample(
                data, replace(seen, positions=positions, height=data.height)
            )
            _warn_of_unseen_rows(original, seen, used)
            return original
    if foreign := [name for name in copied if not _among(copies.frame, data, name)]:
        warn(
            f"The resamples hold values of {listing(foreign)} that `data` does not, so "
            "the original estimate does not go with the interval. Make the same "
            "changes to `data` as to the resamples, or leave `data` out."
        )
    elif seen.height > data.height:
        warn(
            f"The resamples come from {seen.height:,} rows, but `data` has only "
            f"{data.height:,}, so the original estimate does not go with the interval. "
            "If `data` is a table of counts, leave it out; otherwise pass every row."
        )
    return OriginalSample(data, None)


def one_copy_of_each(rows: pl.DataFrame, seen: RowPositions) -> OriginalSample:
    """Make a sample of the last copy of each source row."""
    some_copy = np.empty(seen.height, np.intp)
    some_copy[seen.positions] = np.arange(len(seen.positions))
    return OriginalSample(rows[some_copy], seen)


def _warn_of_unseen_rows(
    original: OriginalSample, seen: RowPositions, used: Sequence[str]
) -> None:
    unseen = int(original.unseen(used).sum())
    if unseen and seen.appearances.min() >= _APPEARANCES_TO_REBUILD:
        warn(
            f"No resample holds {counted(unseen, 'row')} of `data`, so the original "
            "estimate rests on other rows than the bootstrap. Filter `data` as you "
            "filtered the resamples."
        )


def comparable(
    first: pl.DataFrame, second: pl.DataFrame, name: str
) -> tuple[pl.Series, pl.Series]:
    """Return a column of each frame, as text if the types cannot be compared."""
    a, b = (frame.get_column(name).alias("values") for frame in (first, second))
    if a.dtype == b.dtype or (a.dtype.is_numeric() and b.dtype.is_numeric()):
        return a, b
    return a.cast(pl.String), b.cast(pl.String)


def same_values(
    copies: pl.DataFrame, source: pl.DataFrame, name: str, rows: Ints
) -> bool:
    """Tell whether a column of `copies` holds the given `rows` of `source`."""
    a, b = comparable(copies, source, name)
    if a.dtype.is_numeric():
        # A file that pandas read may be off in the last digit.
        return np.allclose(
            floats(a), floats(b)[rows], rtol=1e-15, atol=0, equal_nan=True
        )
    return a.dtype == pl.Object or a.equals(b.gather(rows))


def _among(copies: pl.DataFrame, source: pl.DataFrame, name: str) -> bool:
    a, b = comparable(copies, source, name)
    if not a.dtype.is_numeric():
        return a.dtype == pl.Object or bool(a.drop_nulls().is_in(b.implode()).all())
    values, known = floats(a)[~gaps(a)], np.sort(floats(b))
    slack = 1e-6 * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    first = np.searchsorted(known, values - slack, "left")
    return bool((np.searchsorted(known, values + slack, "right") > first).all())
