"""What expressions and functions share: each is computed on a resample's rows."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Self

import numpy as np
import polars as pl

from tidyboot.errors import FitError
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.estimators import probes
from tidyboot.fitting.estimators.alignment import sets_to_sort_by, sorted_by
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.ranges import Range, is_indicator
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import NOT_A_RESAMPLE, Batch, CountBatch, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Flags, Ints
from tidyboot.support.batching import IN_A_BATCH, how_many
from tidyboot.support.column_names import DETAILS, WEIGHT, WEIGHT_COLUMN
from tidyboot.support.meaning import Change, TermFacts


class StatisticEstimator(Estimator):
    """Computes one of the user's statistics.

    `sample` holds its original rows, with the columns that a resample has. `named`
    lists the columns that it is known to read, and `weights` is the user's column.
    """

    most_left_out: float = 1000
    named: Sequence[str] = ()
    _matched_sets: Ints | None = None
    _part_of: tuple[pl.DataFrame, Ints]
    # What each term that is a total is multiplied by in a resample.
    _total_factors: Mapping[str, float] = MappingProxyType({})

    def __init__(self, plan: Plan, columns: Sequence[str], weights: str | None) -> None:
        self.rows, self.units = np.arange(plan.data.height), plan.units
        self.weights = weights
        self.record = {DETAILS: None, WEIGHT_COLUMN: weights}
        self.columns = list(dict.fromkeys([*columns, *weight_columns(weights)]))
        self.sample = (
            plan.original_rows(self.columns) if plan.has_original else plan.data
        )
        self._has_original = plan.has_original
        self._has_fixed_weights = plan.meaning.has_fixed_weights
        self._weights_are_whole = plan.sampling_weights is not None
        self.sample = self._with_whole_weights(self.sample)
        self._makes_new_values = plan.meaning.change in (Change.RESPONSE, Change.VALUES)

    @abstractmethod
    def evaluate(self, batch: RowBatch) -> Estimates:
        """Compute the statistic on each resample's rows."""

    def on_frames(self, *frames: pl.DataFrame) -> Estimates:
        """Compute it on each of some variants of the original sample."""
        sizes = np.array([frame.height for frame in frames])
        return self.evaluate(RowBatch(pl.concat(frames), sizes, start=NOT_A_RESAMPLE))

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        plan.check_columns(self.named, by)
        self._matched_sets = sets_to_sort_by(plan, self.on_frames, self.sample)
        if plan.has_original and not self.has_random_state:
            meaning, read = plan.meaning, weight_columns(self.weights)
            read += [WEIGHT] * meaning.has_fixed_weights
            probes.require_use_of_weights(self.on_frames, self.sample, read)
            if plan.total_factor != 1:
                totals = probes.totals(self.on_frames, self.sample)
                self._total_factors = dict.fromkeys(totals, plan.total_factor)
            if meaning.is_clustered and meaning.is_random and not meaning.keeps_rows:
                draw = partial(plan.rows, 0, min(plan.B, 3), self.columns)
                probes.warn_of_merged_copies(self.on_frames, self.sample, draw)
        return self

    def facts(self, term: str) -> TermFacts:
        return (
            TermFacts(term_minimum=0) if term in self._never_negative else TermFacts()
        )

    def column_ranges(self) -> dict[str, Range]:
        """Return the range, 0 to 1, of each Boolean or 0/1 column that it reads."""
        if self._makes_new_values:
            return {}
        read = (column for column in self.sample if column.name in self.named)
        return {column.name: (0, 1) for column in read if is_indicator(column)}

    @cached_property
    def _never_negative(self) -> set[str]:
        if self.has_random_state or not self._has_original:
            return set()
        return probes.never_negative(
            self.on_frames, self.original, self.sample, [self.weights]
        )

    def batch_size(self, plan: Plan) -> int:
        size = how_many(plan.rows_each, IN_A_BATCH)
        return in_whole_pages(size, plan.units.count) if plan.meaning.is_null else size

    def within(self, rows: Ints, units: Units) -> Self:
        part = copy.copy(self)
        part.rows, part.units = rows, units
        if len(rows) < len(self.rows):
            part._part_of = self.sample, np.searchsorted(self.rows, rows)
            vars(part).pop("sample")
        return part

    @cached_property
    def sample(self) -> pl.DataFrame:
        """A group's own rows, which are made only if they are read."""
        whole, places = self._part_of
        return whole[places]

    def original(self) -> Estimates:
        return self.on_frames(self.sample)

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        if isinstance(batch, CountBatch):
            batch = self._rows_kept(batch)
        assert isinstance(batch, RowBatch)
        if self._matched_sets is not None:
            batch = sorted_by(self._matched_sets, batch)
        fits = self.evaluate(
            replace(batch, frame=self._with_whole_weights(batch.frame))
        )
        if self._total_factors:
            factors = [self._total_factors.get(term, 1) for term in fits.terms]
            fits.estimate[:] *= factors
            fits.std_error[:] *= factors
        return fits

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        if self.has_random_state:
            return super().rows_counted(terms)
        return probes.rows_with_information(self.on_frames, self.sample, terms)

    def refuse_missing(self, term: str) -> None:
        raise FitError(
            f"The statistic {term!r} is null, NaN or infinite on the original sample. "
            "If its columns have missing values, skip them inside the statistic, as in "
            "rows.drop_nulls(['x', 'y'])."
        )

    def _with_whole_weights(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Put a replicate's weight in both columns, so a statistic may read either."""
        if self.weights is None or not self._has_fixed_weights:
            return rows
        whole = rows.get_column(WEIGHT)
        if not self._weights_are_whole:
            whole = whole * rows.get_column(self.weights).cast(pl.Float64)
        return rows.with_columns(whole.alias(name) for name in (self.weights, WEIGHT))

    def _rows_kept(self, batch: CountBatch) -> RowBatch:
        """Make the rows of a jackknife, whose counts are all 0 or 1."""
        resample, rows = np.nonzero(batch.counts.take(self.units.of_row, axis=1))
        sizes = np.bincount(resample, minlength=len(batch.counts))
        frame = self.sample[rows]
        if WEIGHT in frame.columns:
            to_same_total = pl.Series(len(self.rows) / sizes[resample])
            frame = frame.with_columns(frame.get_column(WEIGHT) * to_same_total)
        return RowBatch(frame, sizes, start=NOT_A_RESAMPLE)
