"""A recognised expression as an estimator: it works from counts, and is weighted.

A mean, a variance or a correlation is a function of a few sums over the rows. A
resample's sums are its counts of the rows times a table that is made once, so a whole
batch takes one matrix product, and no resample's rows are ever made.
"""

import copy
import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from tidyboot.errors import FitError, counted
from tidyboot.fitting.estimators.shuffled import FromShuffles
from tidyboot.fitting.estimators.statistic import StatisticEstimator
from tidyboot.formulas.usable_rows import usable_rows
from tidyboot.inputs.frames import floats
from tidyboot.inputs.ranges import expression_facts
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import (
    Batch,
    CountBatch,
    Form,
    PopulationBatch,
    RowBatch,
    ShuffleBatch,
)
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.resampling.units import Units
from tidyboot.statistics.from_counts import FromCounts, from_rows, read_inputs
from tidyboot.statistics.recognition import Recognised
from tidyboot.statistics.results import statistic_estimates
from tidyboot.statistics.usage import Counted, LeftOut
from tidyboot.support.arrays import Flags, Floats, Ints, finite_or_nan
from tidyboot.support.batching import IN_A_BATCH, IN_MEMORY, how_many
from tidyboot.support.column_names import WEIGHT
from tidyboot.support.meaning import TermFacts

# Counts of one byte are so small that a batch of a long sample can still hold this many
# resamples, which then share each pass over its table.
_FEWEST_IN_A_BATCH = 16


class RecognisedEstimator(StatisticEstimator):
    """Computes arithmetic on sums, means, variances, correlations and quantiles."""

    forms: Collection[Form] = (Form.COUNTS,)
    _of_population: FromCounts
    _total_factor = 1.0

    def __init__(
        self,
        statistic: Recognised,
        plan: Plan,
        named: Sequence[str],
        weights: str | None,
    ) -> None:
        if weights is not None and statistic.computes_with(weights):
            weights = None
        super().__init__(plan, named, weights)
        self._statistic, self.terms, self.named = statistic, [statistic.name], named
        self._is_smooth = all(s.measure.is_from_sums for s in statistic.summaries)
        if self._is_smooth:
            self.most_left_out = math.inf
        self._inputs = read_inputs(statistic, self.sample, self._weights(self.sample))
        self._to_mean_of_one = None
        self._from_shuffles: FromShuffles | None = None
        if plan.meaning.is_weighted and plan.form is Form.ROWS:
            self._to_mean_of_one = _scales(plan.rows(0, plan.B, []))

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        plan.check_columns(self.named, by)
        if not self._is_smooth:
            plan.require_positive_weights("a median or quantile")
        ready = copy.copy(self)
        ready._total_factor = plan.total_factor
        if plan.form is Form.SHUFFLES and not by and self.weights is None:
            ready._from_shuffles = FromShuffles.of(self._statistic, self.sample, plan)
            ready.forms = [Form.SHUFFLES] if ready._from_shuffles else []
        elif plan.form is Form.POPULATION and not by:
            rows, units = plan.population(self.columns)
            inputs = read_inputs(self._statistic, rows, self._weights(rows))
            ready._of_population = FromCounts(self._statistic, inputs, units.of_row)
            ready.forms = [Form.POPULATION]
        return ready

    def facts(self, term: str) -> TermFacts:
        written = self._statistic.expression
        known = (
            TermFacts()
            if written is None
            else expression_facts(written, self.column_ranges())
        )
        return known._replace(is_smooth=self._is_smooth)

    def batch_size(self, plan: Plan) -> int:
        if plan.form not in (Form.COUNTS, Form.POPULATION):
            return super().batch_size(plan)
        units = plan.units.count
        size = how_many(units, 2 * IN_A_BATCH)
        if plan.has_light_batches:
            size = max(size, min(_FEWEST_IN_A_BATCH, 4 * IN_MEMORY // units))
        return in_whole_pages(size, units)

    def within(self, rows: Ints, units: Units) -> Self:
        part = super().within(rows, units)
        for name in ("_from_counts", "_original"):
            vars(part).pop(name, None)
        if len(rows) < len(self.rows):
            kept = np.searchsorted(self.rows, rows)
            part._inputs = [each.take(kept) for each in self._inputs]
        return part

    def original(self) -> Estimates:
        return self._estimates(self._original)

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        if isinstance(batch, ShuffleBatch) and self._from_shuffles:
            return self._estimates(self._from_shuffles(batch.donors))
        if isinstance(batch, PopulationBatch):
            return self._estimates(self._of_population(Counted(batch.counts)))
        if not isinstance(batch, CountBatch):
            return super().estimate(batch)
        usage = Counted(batch.counts, batch.copies)
        return self._estimates(self._from_counts(usage, self._total_factor))

    def evaluate(self, batch: RowBatch) -> Estimates:
        weights = self._weights(batch.frame)
        if self._to_mean_of_one is not None:
            scales = self._to_mean_of_one[batch.start + batch.resample_of_row]
            drawn = floats(batch.frame.get_column(WEIGHT)) * scales
            weights = drawn if weights is None else weights * drawn
        inputs = read_inputs(self._statistic, batch.frame, weights)
        values = from_rows(self._statistic, inputs, batch.sizes, self._total_factor)
        return self._estimates(values)

    def leave_out(self, groups: Ints) -> Shifts | None:
        group_of_unit = np.empty(self.units.count, np.intp)
        group_of_unit[self.units.of_row] = groups
        if not np.array_equal(group_of_unit[self.units.of_row], groups):
            return None
        count = int(groups.max()) + 1
        # A total is scaled up for the group left out. Strata are allowed for later.
        factor = count / (count - 1) if count > 1 and self.units.strata is None else 1
        values = self._from_counts(LeftOut(group_of_unit, count), factor)
        return iter([(slice(None), (finite_or_nan(values) - self._original)[:, None])])

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        pairs = zip(self._statistic.summaries, self._inputs, strict=True)
        used = [inputs.weights > 0 for summary, inputs in pairs if summary.values]
        if not used:  # A count learns as much from the rows that it leaves out.
            weights = self._weights(self.sample)
            used = [np.ones(len(self.rows), bool) if weights is None else weights > 0]
        return np.asarray(np.logical_or.reduce(used))[None]

    def refuse_missing(self, term: str) -> None:
        odd = np.logical_or.reduce([each.not_finite for each in self._inputs])
        if odd.any():
            cause = (
                f"The values that it summarises are NaN or infinite in "
                f"{counted(int(odd.sum()), 'row')}, as after a division by 0 or the "
                "log of a number that is not positive. Correct those rows, or leave "
                "them out, as in x.filter(x.is_finite()).mean() for an expression x."
            )
        elif not all(each.weights.any() for each in self._inputs):
            cause = (
                "No row has a value for it. Check its filter, and whether its columns "
                "hold only missing values."
            )
        else:
            cause = (
                "Look for a division by 0, the log or root of a negative number, too "
                "few rows, or a correlation with a constant column."
            )
        raise FitError(
            f"The statistic {term!r} is null, NaN or infinite on the original sample. "
            + cause
        )

    @cached_property
    def _from_counts(self) -> FromCounts:
        return FromCounts(self._statistic, self._inputs, self.units.of_row)

    @cached_property
    def _original(self) -> Floats:
        return self._from_counts(Counted(np.ones((1, self.units.count), np.uint8)))

    def _weights(self, frame: pl.DataFrame) -> Floats | None:
        if self.weights is None:
            return None
        usable_rows(frame, [], self.weights, tell=False)  # Refuses negative ones.
        return floats(frame.get_column(self.weights))

    def _estimates(self, values: Floats) -> Estimates:
        return statistic_estimates(self.terms, values[:, None])


def _scales(whole: RowBatch) -> Floats:
    """Give the factor that makes each resample's weights average 1."""
    weights = np.nan_to_num(floats(whole.frame.get_column(WEIGHT)))
    totals = np.bincount(whole.resample_of_row, weights, len(whole.sizes))
    return np.asarray(whole.sizes / np.where(totals > 0, totals, 1))
