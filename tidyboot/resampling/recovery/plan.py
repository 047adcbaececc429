"""Resamples read from the rows of a plain long frame, as they stand."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from tidyboot.algebra.basis import Basis
from tidyboot.errors import InputError, warn
from tidyboot.fitting.guards import warn_of_other_model
from tidyboot.fitting.source import Source
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import floats, gaps, pick, side_by_side
from tidyboot.inputs.groups import distinct_keys, group_codes, match_keys
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.resampling.recovery.original_sample import (
    Original,
    given_original,
    rebuild_original,
)
from tidyboot.resampling.recovery.row_positions import Pattern
from tidyboot.resampling.scheme import (
    BOOKKEEPING,
    CLUSTER_DRAW,
    RESAMPLE,
    SOURCE_ROW,
    WEIGHT,
    Reweighting,
    method_label,
)
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Ints
from tidyboot.support.partition import group_codes_of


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
        self._seen = seen = self._read_pattern()
        self.keeps_rows = seen is not None and seen.keeps_rows
        self.gives_response = self.keeps_rows or seen is None
        if data is None:
            original = rebuild_original(self._rows, seen, used)
        else:
            original = given_original(self._rows, seen, used, data)
        self.has_original = original is not None
        self.reference = self._rows if original is None else original.frame
        self._pattern = None if original is None else original.pattern
        values = [name for name in self._rows.columns if name not in BOOKKEEPING]
        are_copies = bool(
            self._pattern and original and not original.changed(self._rows, values)
        )
        self._units = None if original is None else self._read_units(original, used)
        has_blocks = seen is not None and seen.has_blocks
        self.independent_units = None if has_blocks else self._units
        self.label = self._name(are_copies)
        is_weighted = WEIGHT in rows.columns
        need_clusters &= CLUSTER_DRAW in rows.columns
        self.has_shortcut = (
            are_copies and not need_clusters and (self.keeps_rows or not is_weighted)
        )
        self.counted_units = Units(self.reference.height)
        if need_clusters:
            self.counted_units = self._units or Units.of_single_rows(
                len(self.reference)
            )
        if are_copies and self._sizes.mean() > 1.8 * self.reference.height:
            warn(
                f"Each resample has about {self._sizes.mean():,.0f} rows, but the "
                f"sample has {self.reference.height:,}, so the SEs are too small. If "
                "you stacked several runs, give each its own `resample` numbers."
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
            WEIGHT: np.full(n, self._total_weight() / n),
        }
        return side_by_side(
            [
                pl.Series(name, bookkeeping[name])
                if name in bookkeeping
                else self.reference.get_column(name)
                for name in self._rows.columns
            ]
        )

    def check_fit(
        self, design: Design, by: Sequence[str], *, plain_least_squares: bool
    ) -> None:
        if self.label.startswith("fixed-x") and not (
            plain_least_squares and self._averages_to_a_fit(design)
        ):
            warn_of_other_model()

    def _total_weight(self) -> float:
        """Return a resample's mean total weight, which is below 1 after a filter."""
        weights = self._rows.get_column(WEIGHT, default=pl.Series([0.0]))
        return float(floats(weights).sum() / self.count)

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
        noise = ((y - means[rows]) ** 2).sum() / self.count**2
        Q = Basis(sample.take(first)).Q
        return bool(
            ((means - Q @ (means @ Q)) ** 2).sum() <= 10 * noise
            or noise < 1e-26 * (means @ means)
        )

    def _read_pattern(self) -> Pattern | None:
        sources = self._rows.get_column(SOURCE_ROW, default=None)
        if sources is None or not sources.dtype.is_integer() or sources.null_count():
            return None
        ranks = match_keys(sources.to_frame(), distinct_keys(sources.to_frame()))
        return Pattern(
            self._sizes, ranks, int(ranks.max()) + 1, cluster_draws(self._rows)
        )

    def _read_units(self, original: Original, used: Sequence[str]) -> Units | None:
        if original.pattern is not None and not original.unseen(used).any():
            return original.pattern.units()
        leaves_groups_out = self._is_jackknife and self.count != original.frame.height
        if CLUSTER_DRAW in self._rows.columns or leaves_groups_out:
            return None
        return Units(original.frame.height)

    @cached_property
    def _is_jackknife(self) -> bool:
        if self._seen is not None:
            return self._seen.is_jackknife
        scalars = ~(pl.selectors.object() | pl.selectors.nested())
        values = self._rows.drop(BOOKKEEPING, strict=False).select(scalars)
        if values.width == 0:
            return False
        codes, first_rows = group_codes(values)
        return Pattern(self._sizes, codes, len(first_rows), None).omits_each_copy_once

    def _name(self, are_copies: bool) -> str:
        seen, units = self._seen, self._units
        if WEIGHT in self._rows.columns:
            name = "bayesian"
        elif self._is_jackknife:
            name = "jackknife"
        elif self.keeps_rows:
            name = "fixed-x"
        elif seen is not None and seen.has_blocks:
            name = "block"
        else:
            name = "case" if are_copies else "custom"
        clustered = CLUSTER_DRAW in self._rows.columns or bool(units and units.clusters)
        return method_label(name, [], bool(units and units.strata), clustered)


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
