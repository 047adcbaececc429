"""Resamples read from the rows of a plain long frame, as they stand."""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from tidyboot.arrays import Flags, Ints
from tidyboot.errors import InputError, counted, listing, warn
from tidyboot.fitting.pattern import Pattern
from tidyboot.fitting.source import PlanSource, Source
from tidyboot.frames import as_frame, column_as_table, floats, gaps, pick, side_by_side
from tidyboot.groups import distinct_keys, group_codes_of, match_keys
from tidyboot.misreads import refuse_misread_text
from tidyboot.resampling.long_frame import plan_of
from tidyboot.resampling.scheme import (
    BOOKKEEPING,
    CLUSTER_DRAW,
    RESAMPLE,
    SOURCE_ROW,
    WEIGHT,
    Reweighting,
)
from tidyboot.resampling.units import Units

_APPEARANCES_TO_REBUILD = 10


class PlainFrame:
    """A long frame without a plan, before it is known which columns matter."""

    design = None

    def __init__(self, resamples: object, data: pl.DataFrame | None) -> None:
        if not isinstance(resamples, pl.LazyFrame):
            resamples = as_frame(resamples, "resamples").lazy()
        self._rows, self._data = resamples, data
        self._names = resamples.collect_schema().names()
        self.columns = [name for name in self._names if name not in BOOKKEEPING]
        if RESAMPLE not in self._names:
            raise InputError(
                "`resamples` has no `resample` column. Pass the frame that "
                "tb.bootstrap(data) returns; for one fit to the data, use tb.tidy_fit."
            )

    def using(
        self, columns: Sequence[str], response: str | None, need_clusters: bool
    ) -> Source:
        """Read `columns`, and any resampled `response` such as `log(y)`."""
        wanted = {*BOOKKEEPING, *columns, response}
        kept = [i for i, name in enumerate(self._names) if name in wanted]
        rows = as_frame(self._rows.select(pl.nth(kept)), "resamples")
        used = [name for name in columns if name in self.columns]
        source = FrameSource(rows, used, self._data, need_clusters)
        # Unread columns stay as names, so that an error can suggest the nearest.
        unread = [n for n in self.columns if n not in source.reference.columns]
        if self._data is None:
            blanks = [pl.lit(None).alias(name) for name in unread]
            source.reference = source.reference.with_columns(blanks)
        return source


def open_resamples(resamples: object, data: object) -> PlanSource | PlainFrame:
    """Take the plan if the frame has one and `data` does not overrule it."""
    original = None if data is None else as_frame(column_as_table(data))
    plan = plan_of(resamples)
    if plan is not None and (original is None or plan.population.came_from(original)):
        return PlanSource(plan)
    return PlainFrame(resamples, original)


class FrameSource(Source):
    """The rows of a long frame, and the original sample given or rebuilt."""

    def __init__(
        self,
        rows: pl.DataFrame,
        used: Sequence[str],
        data: pl.DataFrame | None,
        need_clusters: bool,
    ) -> None:
        self._rows, self._ids, self._sizes = _by_resample(rows)
        self._edges = np.cumsum([0, *self._sizes])
        self.count, self.rows_each = len(self._sizes), int(self._sizes.max())
        self._pattern = pattern = self._read_pattern(data)
        self.keeps_rows = pattern is not None and pattern.keeps_rows
        original = self._rebuild(used) if data is None else self._checked(data, used)
        self.has_original = original is not None
        self.reference = self._rows if original is None else original
        values = [name for name in self._rows.columns if name not in BOOKKEEPING]
        are_copies = self.has_original and not self._changed(self.reference, values)
        self._units = self._read_units(used)
        has_blocks = pattern is not None and pattern.has_blocks
        self.independent_units = None if has_blocks else self._units
        self.label = self._name(are_copies)
        is_weighted = WEIGHT in rows.columns
        self.has_shortcut = (
            are_copies and not need_clusters and (self.keeps_rows or not is_weighted)
        )
        self.counted_units = Units(self.reference.height)
        if need_clusters and CLUSTER_DRAW in rows.columns:
            self.counted_units = self._units or Units.of_single_rows(
                len(self.reference)
            )

    def ids(self) -> pl.Series:
        return self._ids

    def shortcut(self, start: int, stop: int) -> Reweighting | None:
        if self._pattern is None or not self.has_shortcut:
            return None
        run, n = slice(self._edges[start], self._edges[stop]), self.reference.height
        resamples = self._pattern.resample_of_row[run] - start
        weights = None
        if WEIGHT in self._rows.columns:
            weights = floats(self._rows.get_column(WEIGHT)[run])
        cells = resamples * n + self._pattern.positions[run]
        counts = np.bincount(cells, weights, (stop - start) * n).reshape(-1, n)
        return Reweighting(counts.astype(np.float64), copies=weights is None)

    def long_rows(
        self, start: int, stop: int, columns: Collection[str] | None
    ) -> tuple[pl.DataFrame, Ints]:
        first, last = int(self._edges[start]), int(self._edges[stop])
        return self._rows.slice(first, last - first), self._sizes[start:stop]

    def original_rows(self, columns: Collection[str]) -> pl.DataFrame:
        n = self.reference.height
        bookkeeping = {
            RESAMPLE: np.ones(n, np.int64),
            SOURCE_ROW: np.arange(n),
            CLUSTER_DRAW: (self._units or Units(n)).of_row + 1,
            WEIGHT: np.full(n, 1 / n),
        }
        return side_by_side(
            [
                pl.Series(name, bookkeeping[name])
                if name in bookkeeping
                else self.reference.get_column(name)
                for name in self._rows.columns
            ]
        )

    def _read_pattern(self, data: pl.DataFrame | None) -> Pattern | None:
        sources = self._rows.get_column(SOURCE_ROW, default=None)
        if sources is None or not sources.dtype.is_integer() or sources.null_count():
            return None
        positions = sources.cast(pl.Int64).to_numpy()
        ranks = match_keys(sources.to_frame(), distinct_keys(sources.to_frame()))
        height = int(ranks.max()) + 1
        if data is None or data.height == height:
            positions = ranks
        elif positions.min() >= 0 and positions.max() < data.height:
            height = data.height
        else:
            return None
        return Pattern(self._sizes, positions, height, cluster_draws(self._rows))

    def _rebuild(self, used: Sequence[str]) -> pl.DataFrame | None:
        pattern = self._pattern
        if pattern is None:
            obstacle = "the frame has no usable `source_row` column"
        else:
            some_copy = np.empty(pattern.height, np.intp)
            some_copy[pattern.positions] = np.arange(len(pattern.positions))
            original = self._rows[some_copy]
            seen_enough = pattern.appearances.min() >= _APPEARANCES_TO_REBUILD
            if changed := self._changed(original, used):
                obstacle = f"{listing(changed)} differs between copies of one row"
            elif not (seen_enough or pattern.is_jackknife):
                obstacle = "there are too few resamples to be sure of seeing every row"
            else:
                return original
        warn(
            "The original sample cannot be rebuilt from these resamples, as "
            f"{obstacle}. The bootstrap SE is given, but the original estimate and its "
            "SE are null. Pass the original sample as data=."
        )
        return None

    def _checked(self, data: pl.DataFrame, used: Sequence[str]) -> pl.DataFrame:
        if absent := [name for name in used if name not in data.columns]:
            raise InputError(
                f"`data` lacks {listing(absent)}, which the resamples have. Make the "
                "same changes to `data` as to the resamples, or leave `data` out."
            )
        if self._pattern is None:
            return data
        unseen, appearances = self._unseen(data, used), self._pattern.appearances
        if (
            unseen.any()
            and appearances[appearances > 0].min() >= _APPEARANCES_TO_REBUILD
        ):
            warn(
                f"No resample holds {counted(int(unseen.sum()), 'row')} of `data`, so "
                "the original estimate rests on other rows than the bootstrap. Filter "
                "`data` as you filtered the resamples."
            )
        return data

    def _unseen(self, original: pl.DataFrame, used: Sequence[str]) -> Flags:
        assert self._pattern is not None
        complete = [~gaps(original.get_column(name)) for name in used]
        return np.asarray(np.all([self._pattern.appearances == 0, *complete], axis=0))

    def _changed(self, original: pl.DataFrame, names: Sequence[str]) -> list[str]:
        """List the columns whose long rows are not copies of the original's."""
        if self._pattern is None:
            return [SOURCE_ROW]
        positions = self._pattern.positions
        return [
            name
            for name in names
            if name not in original.columns
            or not _same(
                self._rows.get_column(name), original.get_column(name), positions
            )
        ]

    def _read_units(self, used: Sequence[str]) -> Units | None:
        has_clusters = CLUSTER_DRAW in self._rows.columns
        if not self.has_original:
            return None
        if self._pattern is None or self._unseen(self.reference, used).any():
            return None if has_clusters else Units(self.reference.height)
        return self._pattern.units()

    def _name(self, are_copies: bool) -> str:
        pattern, units = self._pattern, self._units
        if WEIGHT in self._rows.columns:
            name = "bayesian"
        elif self._slides_like_jackknife() if pattern is None else pattern.is_jackknife:
            name = "jackknife"
        elif self.keeps_rows:
            name = "fixed-x"
        elif pattern is not None and pattern.has_blocks:
            name = "block"
        else:
            name = "case" if are_copies else "custom"
        details = ["stratified"] * (units is not None and units.strata is not None)
        details += ["clustered"] * (CLUSTER_DRAW in self._rows.columns)
        return f"{name} ({', '.join(details)})" if details else name

    def _slides_like_jackknife(self) -> bool:
        size = self.count - 1
        if size < 3 or (self._sizes != size).any():
            return False
        values = self._rows.drop(RESAMPLE)
        return values.slice(1, size - 1).equals(values.slice(size + 1, size - 1))


def cluster_draws(rows: pl.DataFrame) -> Ints | None:
    """Return `cluster_draw` as codes from 0, if the frame has the column."""
    if CLUSTER_DRAW not in rows.columns:
        return None
    return group_codes_of(rows.get_column(CLUSTER_DRAW).to_numpy())


def _by_resample(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series, Ints]:
    keys = pick(rows, [RESAMPLE])
    if gaps(keys.to_series()).any():
        raise InputError("The `resample` column has gaps. Drop those rows.")
    if WEIGHT in rows.columns:
        weights = rows.get_column(WEIGHT)
        if weights.dtype == pl.String:
            refuse_misread_text(weights, could_be_factor=False)
        if not (floats(weights) >= 0).all():
            raise InputError(f"`{WEIGHT}` has gaps or negative values. Correct them.")
    ids = distinct_keys(keys)
    codes = match_keys(keys, ids)
    if (np.diff(codes) < 0).any():
        rows = rows[np.argsort(codes, kind="stable")]
    return rows, ids.to_series(), np.bincount(codes)


def _same(long: pl.Series, original: pl.Series, positions: Ints) -> bool:
    first, second = (
        long.alias("a"),
        original.alias("a").to_frame()[positions].to_series(),
    )
    if first.dtype == pl.Object:
        return True
    if first.dtype.is_numeric() and second.dtype.is_numeric():
        return np.array_equal(floats(first), floats(second), equal_nan=True)
    if first.dtype != second.dtype:
        first, second = first.cast(pl.String), second.cast(pl.String)
    return first.equals(second)
