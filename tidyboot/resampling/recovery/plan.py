"""The plan behind a plain long frame, as far as its rows show it.

A frame of resamples that was edited, saved or made by hand has lost its scheme and
seed, but a jackknife still needs other formulas than a bootstrap, and clusters other
ones than rows. So this reads the scheme off the pattern of `source_row`: whether rows
repeat, come in runs, are all there or are each left out once. It warns if no scheme
fits.
"""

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
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.recovery import departures
from tidyboot.resampling.recovery.original_sample import (
    OriginalSample,
    given_original,
    one_copy_of_each,
    rebuild_original,
)
from tidyboot.resampling.recovery.reweighted import STACKED_REPLICATES, are_replicates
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
from tidyboot.support.meaning import (
    BAYESIAN,
    BOOTSTRAP,
    ERROR_BOOTSTRAP,
    JACKKNIFE,
    PARAMETRIC,
    Change,
)

OTHER_MODEL = (
    "These resamples keep every row and change the response, but they are not "
    "centred on this fit by least squares, or cannot show that they are. Residual and "
    "wild resamples are valid only for the formula and rows that they were made from; "
    "otherwise use method='case'. With `weights`, `by` or tb.Residual(model=...), fit "
    "the frame that bootstrap returned, which alone remembers how to draw the errors."
)


class RecoveredPlan(Plan):
    """The rows of a long frame as they stand, and the sample given or rebuilt.

    `used` lists the columns that will be read. With `keep_clusters` the estimator must
    see which rows were drawn together, which counts of rows would hide.
    """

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

        is_weighted = WEIGHT in rows.columns
        is_simulated = SOURCE_ROW in rows and bool(gaps(rows[SOURCE_ROW]).all())
        self._is_jackknife = not is_weighted and self._leaves_each_out()
        self._keeps_rows = seen is not None and seen.keeps_rows
        departure = None if is_simulated else self._departure(original, values)
        if departure:
            warn(departure)
        has_blocks = seen is not None and seen.has_blocks
        units = None if original is None else self._read_units(original, used)
        self._known_units = units
        self.independent_units = None if has_blocks or is_simulated else units
        schemes = [
            (is_weighted, "bayesian", BAYESIAN),
            (self._is_jackknife, "jackknife", JACKKNIFE),
            (is_simulated, "parametric", PARAMETRIC),
            (self._keeps_rows and not departure, "fixed-x", ERROR_BOOTSTRAP),
            (has_blocks, "block", BOOTSTRAP),
            (True, "case" if self._copies else "custom", BOOTSTRAP),
        ]
        if self._is_jackknife:
            self.total_factor = self.B / (self.B - 1)
        _, name, kind = next(scheme for scheme in schemes if scheme[0])
        is_clustered = CLUSTER_DRAW in rows or bool(units and units.clusters)
        is_stratified = bool(units and units.strata)
        if departure and not self._is_jackknife:
            name, is_stratified = "custom", False
        label = method_label(name, [], is_stratified, is_clustered)
        self.meaning = replace(
            kind, is_clustered=is_clustered, is_inferred=True, label=label
        )

        self.units = Units(self.data.height)
        if keep_clusters and CLUSTER_DRAW in rows.columns:
            self.units = units or Units.of_single_rows(self.data.height)
        elif self._copies and (self._keeps_rows or not is_weighted):
            self.form = Form.COUNTS

    def resample_ids(self) -> pl.Series:
        return self._ids

    def batch(self, start: int, stop: int) -> Batch:
        if self._copies is None or self.form is Form.ROWS:
            return self.rows(start, stop)
        run, n = slice(self._edges[start], self._edges[stop]), self.data.height
        resamples = self._copies.resample_of_row[run] - start
        weights = floats(self._rows[WEIGHT][run]) if WEIGHT in self._rows else None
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
        has_response = self._keeps_rows or self._seen is None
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

    def for_model(self, regression: Regression) -> Plan:
        if (weights := regression.design.weights) is not None:
            self.check_weights(weights, [])
        if self.meaning.change is Change.RESPONSE and not (
            regression.is_ordinary and self._averages_to_a_fit(regression.design)
        ):
            warn(OTHER_MODEL)
        return self

    def check_weights(self, weights: str, columns: Sequence[str]) -> None:
        seen = self._seen
        if seen is None or not seen.has_no_repeats or WEIGHT in self._rows:
            return
        if one_copy_of_each(self._rows, seen).changed(self._rows, [weights]):
            warn(STACKED_REPLICATES)

    def _departure(
        self, original: OriginalSample | None, values: Sequence[str]
    ) -> str | None:
        """Say how the rows differ from what any known scheme makes, if they do."""
        rows, sizes, seen = self._rows, self._sizes, self._seen
        if self._copies and (long := departures.too_many_rows(sizes, self.data.height)):
            return long
        if self._is_jackknife:
            is_partial = seen is not None and seen.appearances.max() == self.B
            return departures.PART_OF_A_JACKKNIFE if is_partial else None
        if WEIGHT in rows:
            positions = None if seen is None else seen.positions
            if are_replicates(floats(rows[WEIGHT]), sizes, positions):
                return STACKED_REPLICATES
        else:
            sample = original
            if seen is not None and seen.keeps_rows and original is None:
                sample = one_copy_of_each(rows, seen)
            if shuffled := departures.shuffled_columns(rows, sizes, values, sample):
                return shuffled
        if seen is not None and not seen.keeps_rows:
            return departures.lost_rows(rows, seen, values, self._copies is not None)
        if seen is None and original is not None and WEIGHT not in rows:
            return departures.unlike_the_data(rows, sizes, values, original.frame)
        return None

    def _total_weight(self) -> float:
        """Return a resample's mean total weight, which is below 1 after a filter."""
        weights = self._rows.get_column(WEIGHT, default=pl.Series([0.0]))
        return float(floats(weights).sum() / self.B)

    def _averages_to_a_fit(self, design: Design) -> bool:
        """Tell whether each row's mean response lies on a fit of this model.

        Drawn errors average to nearly 0, so it does if they were drawn round that fit.
        """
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
        leaves_groups_out = self._is_jackknife and original.frame.height != self.B
        if CLUSTER_DRAW in self._rows.columns or leaves_groups_out:
            return None
        return Units(original.frame.height)

    def _leaves_each_out(self) -> bool:
        if self._seen is not None:
            return self._seen.leaves_each_out
        scalars = ~(pl.selectors.object() | pl.selectors.nested())
        values = self._rows.drop(BOOKKEEPING, strict=False).select(scalars)
        if values.width == 0:
            return False
        codes, first_rows = group_codes(values)
        return RowPositions(
            self._sizes, codes, len(first_rows), None
        ).omits_each_copy_once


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
                f"`{WEIGHT}` has missing or negative values. Correct them, or for a "
                "survey's replicates use tb.replicate_weights."
            )
    ids = distinct_keys(keys)
    codes = match_keys(keys, ids)
    if (np.diff(codes) < 0).any():
        rows = rows[np.argsort(codes, kind="stable")]
    return rows, ids.to_series(), np.bincount(codes)
