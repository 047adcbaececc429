"""Bare statistics as an estimator: computes them on each resample's rows."""

import copy
from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.errors import FitError
from tidyboot.fitting.estimator import Estimator
from tidyboot.inputs.frames import side_by_side
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import Batch, CountBatch, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.units import Units
from tidyboot.statistics.evaluation import Statistics
from tidyboot.support.arrays import Flags, Ints
from tidyboot.support.column_names import WEIGHT

_ROWS_IN_A_BATCH = 2**19
# Few enough calls of a user's function for the progress bar to move.
_CALLS_IN_A_BATCH = 16


class StatisticEstimator(Estimator):
    """Computes the user's expressions and functions."""

    most_left_out = 1000
    why_missing = "The statistic was absent, null or infinite, or its group was absent."

    def __init__(self, statistics: Statistics, plan: Plan) -> None:
        self._statistics = statistics
        self.rows, self.units = np.arange(plan.data.height), plan.units
        self.columns = statistics.columns(plan.data.columns)
        self.runs_python = self.names_vary = statistics.runs_python
        self._sample = plan.data
        if plan.has_original:
            self._sample = plan.original_rows(self.columns)
        # A resampled response is a column of the resamples and not of the data.
        statistics.check(side_by_side([*plan.data, *self._sample]))

    def check(self, plan: Plan, by: Sequence[str]) -> None:
        plan.check_columns(self._statistics.named_columns, by)

    def batch_size(self, plan: Plan) -> int:
        size = max(_ROWS_IN_A_BATCH // plan.rows_each, 1)
        return min(size, _CALLS_IN_A_BATCH) if self.runs_python else size

    def within(self, rows: Ints, units: Units) -> "StatisticEstimator":
        if len(rows) == len(self.rows):
            return self
        part = copy.copy(self)
        part.rows, part.units = rows, units
        part._sample = self._sample[np.searchsorted(self.rows, rows)]
        return part

    def original(self) -> Estimates:
        fit = self._statistics.evaluate(self._sample, np.array([self._sample.height]))
        if fit.failures:
            raise FitError(
                f"The statistic {fit.failures[0]}. That was on the original sample, "
                "which it gets as a polars DataFrame; try it there."
            )
        return fit

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        if isinstance(batch, CountBatch):
            batch = self._rows_kept(batch)
        assert isinstance(batch, RowBatch)
        return self._statistics.evaluate(batch.frame, batch.sizes)

    def rows_counted(self) -> Flags:
        return self._statistics.has_input(self._sample)

    def check_null(self, term: str) -> None:
        self._statistics.explain_failure(self._sample)
        raise FitError(
            f"The statistic {term!r} is null, NaN or infinite on the original "
            "sample. If a column has gaps, drop them with drop_nulls() and "
            "drop_nans() before bootstrap."
        )

    def _rows_kept(self, batch: CountBatch) -> RowBatch:
        """Make the rows of a jackknife, whose counts are all 0 or 1."""
        resample, rows = np.nonzero(batch.counts.take(self.units.of_row, axis=1))
        frame, sizes = (
            self._sample[rows],
            np.bincount(resample, minlength=len(batch.counts)),
        )
        if WEIGHT in frame.columns:
            to_same_total = pl.Series(len(self.rows) / sizes[resample])
            frame = frame.with_columns(frame.get_column(WEIGHT) * to_same_total)
        return RowBatch(frame, sizes)
