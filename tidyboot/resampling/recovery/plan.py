"""The plan behind a plain long frame, as far as its rows show it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from tidyboot.errors import InputError, warn
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import floats, gaps, pick, side_by_side
from tidyboot.inputs.groups import distinct_keys, group_codes, match_keys
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.models.linear.ols import least_squares
from tidyboot.resampling.batches import Batch, CountBatch, Form, RowBatch, cluster_draws
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.recovery import departures
from tidyboot.resampling.recovery.original_sample import (
    OriginalSample,
    given_original,
    one_copy_of_each,
    rebuild_original,
)
from tidyboot.resampling.recovery.row_positions import RowPositions
from tidyboot.resampling.schemes.base import method_label
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import (
    BOOKKEEPING,
    CLUSTER_DRAW,
    RESAMPLE,
    SOURCE_ROW,
    WEIGHT,
)

OTHER_MODEL = (
    "These resamples keep every row and change the response, but they are not "
    "centred on this fit by least squares. Residual and wild resamples are valid only "
    "for the formula, rows and unweighted fit that they were made from; otherwise use "
    "method='case'. If they came from tb.Residual(model=...), fit the frame that "
    "bootstrap returned, which alone remembers that model."
)


class RecoveredPlan(Plan):
    """The rows of a long frame as they stand, and the sample given or rebuilt.

    `used` lists the columns that will be read. With `keep_clusters` the estimator must
    see which rows were drawn together, which counts of rows would hide.
    """

    is_recovered = True

    def __init__(
        self,
        rows: pl.DataFrame,
        used: Sequence[str],
        data: pl.DataFrame | None,
        keep_clusters: bool,
    ) -> None:
        self._rows, self._ids, self._sizes = by_resample(rows)
        self._edges = np.cumsum([0, *self._sizes])
        self.B, self.rows_each = len(self._sizes), int(self._sizes.max())
        self._seen = seen = self._read_positions()
        if data is None:
            original = rebuild_original(self._rows, seen, used)
        else:
            original = given_original(self._rows, seen, used, data)
        self.has_original = original is not None
        placed = original.seen if original else None
        self._positions = placed.positions if placed else None
        self.data = self._rows if original is None else original.frame
        values = [name for name in self._rows.columns if name not in BOOKKEEPING]
        # Set only if each long row is an exact copy of a row of the sample.
        self._copies = None
        if original is not None and not original.changed(self._rows, values):
            self._copies = original.seen

        self.is_weighted = WEIGHT in rows.columns
        self.is_simulated = SOURCE_ROW in rows and bool(gaps(rows[SOURCE_ROW]).all())
        self.is_jackknife = not self.is_weighted and self._is_a_jackknife()
        self.keeps_rows = seen is not None and seen.keeps_rows
        if departure := self._departure(original, values):
            warn(departure)
        self.redraws_errors = self.keeps_rows and not (
            self.is_weighted or self.is_jackknife or departure
        )
        has_blocks = seen is not None and seen.has_blocks
        units = None if original is None else self._read_units(original, used)
        self._known_units = units
        self.independent_units = None if has_blocks or self.is_simulated else units
        self.is_clustered = CLUSTER_DRAW in rows or bool(units and units.clusters)
        is_known = self.is_jackknife or not departure
        name = self._name(has_blocks) if is_known else "custom"
        is_stratified = is_known and bool(units and units.strata)
        self.label = method_label(name, [], is_stratified, self.is_clustered)

        self.units = Units(self.data.height)
        if keep_clusters and CLUSTER_DRAW in rows.columns:
            self.units = units or Units.of_single_rows(self.data.height)
        elif self._copies and (self.keeps_rows or not self.is_weighted):
            self.form = Form.COUNTS

    def resample_ids(self) -> pl.Series:
        return self._ids

    def batch(self, start: int, stop: int) -> Batch:
        if self._copies is None or self.form is Form.ROWS:
            return self.rows(start, stop)
        run, n = slice(self._edges[start], self._edges[stop]), self.data.height
        resamples = self._copies.resample_of_row[run] - start
        weights = floats(self._rows[WEIGHT][run]) if self.is_weighted else None
        cells = resamples * n + self._copies.positions[run]
        counts = np.bincount(cells, weights, (stop - start) * n).reshape(-1, n)
        used = counts.astype(np.float64)
        if weights is not None:
            totals = used.sum(axis=1, keepdims=True)
            used *= n / np.where(totals > 0, totals, 1)
        return CountBatch(used, weights is None, start)

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        first, last = int(self._edges[start]), int(self._edges[stop])
        frame = self._rows.slice(first, last - first)
        has_response = self.keeps_rows or self._seen is None
        positions = None if self._positions is None else self._positions[first:last]
        return RowBatch(frame, self._sizes[start:stop], has_response, start, positions)

    def original_rows(self, columns: Collection[str] | None = None) -> pl.DataFrame:
        n = self.data.height
        bookkeeping = {
            RESAMPLE: np.ones(n, np.int64),
            SOURCE_ROW: np.arange(n),
            CLUSTER_DRAW: (self._known_units or Units(n)).of_row + 1,
            WEIGHT: np.full(n, self._total_weight() / n),
        }
        return side_by_side(
            [
                pl.Series(name, bookkeeping[name])
                if name in bookkeeping
                else self.data.get_column(name)
                for name in self._rows.columns
            ]
        )

    def check_model(
        self, design: Design, by: Sequence[str], *, is_least_squares: bool
    ) -> None:
        is_plain = is_least_squares and not (design.weights or by)
        if self.redraws_errors and not (is_plain and self._averages_to_a_fit(design)):
            warn(OTHER_MODEL)

    def _departure(
        self, original: OriginalSample | None, values: Sequence[str]
    ) -> str | None:
        """Say how the rows differ from what any known scheme makes, if they do."""
        rows, sizes, seen = self._rows, self._sizes, self._seen
        if self.is_simulated:
            return None
        if self._copies and (long := departures.too_many_rows(sizes, self.data.height)):
            return long
        if self.is_jackknife:
            is_partial = seen is not None and seen.appearances.max() == self.B
            return departures.PART_OF_A_JACKKNIFE if is_partial else None
        if not self.is_weighted:
            sample = original
            if seen is not None and seen.keeps_rows and original is None:
                sample = one_copy_of_each(rows, seen)
            if shuffled := departures.shuffled_columns(rows, sizes, values, sample):
                return shuffled
        if seen is not None and not seen.keeps_rows:
            return departures.lost_rows(rows, seen, values, self._copies is not None)
        if seen is None and original is not None and not self.is_weighted:
            return departures.unlike_the_data(rows, sizes, values, original.frame)
        return None

    def _total_weight(self) -> float:
        """Return a resample's mean total weight, which is below 1 after a filter."""
        weights = self._rows.get_column(WEIGHT, default=pl.Series([0.0]))
        return float(floats(weights).sum() / self.B)

    def _averages_to_a_fit(self, design: Design) -> bool:
        """Tell whether the rows' mean responses are fitted values of this model."""
        assert self._seen is not None
        usable, sample = design.encode_resampled(self._rows, gives_response=True)
        if not sample.finite_rows().all():
            return True
        _, first, rows = np.unique(
            self._seen.positions[usable], return_index=True, return_inverse=True
        )
        y = sample.y - sample.offset
        means = np.bincount(rows, y) / np.bincount(rows)
        noise = ((y - means[rows]) ** 2).sum() / self.B**2
        of_means = replace(sample.take(first), y=means, offset=np.zeros(len(means)))
        residuals = least_squares(of_means).residuals
        return bool(
            residuals @ residuals <= 10 * noise or noise < 1e-26 * (means @ means)
        )

    def _read_positions(self) -> RowPositions | None:
        sources = self._rows.get_column(SOURCE_ROW, default=None)
        if sources is None or not sources.dtype.is_integer() or sources.null_count():
            return None
        ranks = match_keys(sources.to_frame(), distinct_keys(sources.to_frame()))
        return RowPositions(
            self._sizes, ranks, int(ranks.max()) + 1, cluster_draws(self._rows)
        )

    def _read_units(
        self, original: OriginalSample, used: Sequence[str]
    ) -> Units | None:
        if original.seen is not None and not original.unseen(used).any():
            return original.seen.units()
        leaves_groups_out = self.is_jackknife and original.frame.height != self.B
        if CLUSTER_DRAW in self._rows.columns or leaves_groups_out:
            return None
        return Units(original.frame.height)

    def _is_a_jackknife(self) -> bool:
        if self._seen is not None:
            return self._seen.is_jackknife
        scalars = ~(pl.selectors.object() | pl.selectors.nested())
        values = self._rows.drop(BOOKKEEPING, strict=False).select(scalars)
        if values.width == 0:
            return False
        codes, first_rows = group_codes(values)
        return RowPositions(
            self._sizes, codes, len(first_rows), None
        ).omits_each_copy_once

    def _name(self, has_blocks: bool) -> str:
        signs = {
            "bayesian": self.is_weighted,
            "jackknife": self.is_jackknife,
            "parametric": self.is_simulated,
            "fixed-x": self.redraws_errors,
            "block": has_blocks,
            "case": self._copies is not None,
        }
        return next((name for name, holds in signs.items() if holds), "custom")


def by_resample(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series, Ints]:
    """Sort the rows by resample, and give each resample's name and size."""
    keys = pick(rows, [RESAMPLE])
    if gaps(keys.to_series()).any():
        raise InputError("The `resample` column has missing values. Drop those rows.")
    if WEIGHT in rows.columns:
        weights = rows.get_column(WEIGHT)
        if weights.dtype == pl.String:
            refuse_misread_text(weights, could_be_factor=False)
        if not (floats(weights) >= 0).all():
            raise InputError(
                f"`{WEIGHT}` has missing or negative values. Correct them."
            )
    ids = distinct_keys(keys)
    codes = match_keys(keys, ids)
    if (np.diff(codes) < 0).any():
        rows = rows[np.argsort(codes, kind="stable")]
    return rows, ids.to_series(), np.bincount(codes)
