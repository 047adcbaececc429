"""A user's function as an estimator: called on each resample's rows."""

import copy
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from tidyboot.errors import FitError, InputError
from tidyboot.fitting.estimators import probes
from tidyboot.fitting.estimators.statistic import StatisticEstimator
from tidyboot.habits import PAIRED, advice_for
from tidyboot.inputs.frames import floats, gaps, is_stacked_samples
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import NOT_A_RESAMPLE, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.resampling.units import Units
from tidyboot.statistics.columns import large_integers, widened
from tidyboot.statistics.functions import (
    function_name,
    global_random_state,
    holds_a_generator,
    takes_rng,
    wants_an_array,
)
from tidyboot.statistics.results import is_pair, named_numbers, statistic_estimates
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import CALLS_IN_A_BATCH
from tidyboot.support.column_names import BOOKKEEPING, RESAMPLE, SOURCE_ROW
from tidyboot.support.meaning import TermFacts

# A second value this many times above or below the estimates' spread is not their SE.
_IMPLAUSIBLE_SE = 5
_RESAMPLES_TO_JUDGE = 16
_FAR = 1e7
_SECONDS_IN_A_BATCH = 0.3
_READ_AS_PAIR = (
    "The function returns a pair, whose second value is read as the standard error of "
    "this term. For two estimates, return a list or a dict."
)


class FunctionEstimator(StatisticEstimator):
    """Calls a function of a frame, or of an array if the data is one `column`.

    A `keyword` names the function's result, or goes before the names in its result.
    """

    runs_python = names_vary = True

    def __init__(
        self,
        function: Callable[..., Any],
        keyword: str | None,
        plan: Plan,
        weights: str | None,
        column: str | None,
        out_of_bag: bool,
    ) -> None:
        super().__init__(plan, plan.data.columns, weights)
        self.named = [column] if column else []
        self._function, self._column = function, column
        self._name = keyword or function_name(function)
        self._prefix = f"{keyword}." if keyword else ""
        self._stream = plan.user_stream() if takes_rng(function) else None
        self._ids = plan.resample_ids()
        self._gets_array = column is not None and wants_an_array(function)
        self._as_floats: list[str] = []
        self._keeps_nan: list[str] = []
        self._out_of_bag = out_of_bag
        self._gives_pairs = False
        self.has_random_state = holds_a_generator(function)
        if out_of_bag:
            _require_rows_left_out(plan)
            self.most_left_out = 0
        self._on_whole_sample = (
            self._settle_how_to_call() if plan.has_original else None
        )
        if looked_for := self._columns_searched_for_nan():
            self._keeps_nan, self._on_whole_sample = looked_for, None

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        super().for_plan(plan, by)
        fit = self._on_whole_sample
        if plan.meaning.is_null and fit is not None and not self.named:
            # A function names no columns, so look for the rows that it skips.
            skipped = ~self.rows_counted(fit.terms).all(axis=0)
            holed = [c.name for c in plan.data if gaps(c)[skipped].any()]
            plan.check_columns(holed, ())
        return self

    def batch_size(self, plan: Plan) -> int:
        size = min(super().batch_size(plan), self.calls_in_a_batch)
        return in_whole_pages(size, plan.units.count)

    def within(self, rows: Ints, units: Units) -> Self:
        part = super().within(rows, units)
        if len(rows) < len(self.rows):
            part._on_whole_sample = None
        return part

    def original(self) -> Estimates:
        fit = self._on_whole_sample or self._try_original()
        if fit.failures and not self._out_of_bag:
            hint = (
                " A function of an array needs data of one column; otherwise name the "
                "column, as in pl.mean('x')."
            ) * (wants_an_array(self._function) and not self._column)
            if is_stacked_samples(self.sample.drop(BOOKKEEPING, strict=False)):
                hint = f" {PAIRED}"
            raise FitError(
                f"The statistic {fit.failures[0]}. That was on the original sample, "
                "which it gets as a polars DataFrame; try it there." + hint
            )
        return fit

    def facts(self, term: str) -> TermFacts:
        is_probed = not self._out_of_bag and self._stream is None
        facts = super().facts(term) if is_probed else TermFacts()
        return facts._replace(fit_note=_READ_AS_PAIR) if self._gives_pairs else facts

    def refuse_missing(self, term: str) -> None:
        if not self._out_of_bag:
            super().refuse_missing(term)

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        if self._gets_array and self._column:
            return ~gaps(self.sample.get_column(self._column))[None]
        return super().rows_counted(terms)

    def evaluate(self, batch: RowBatch) -> Estimates:
        rows = self._shown(batch.frame)
        results, failures = {}, {}
        sizes, last = batch.sizes.tolist(), 0
        for run, size in enumerate(sizes):
            if size == 0:
                continue
            first, last = last, last + size
            frames = [rows.slice(first, size)]
            if self._out_of_bag:
                frames.append(self._left_out(batch, slice(first, last)))
            try:
                result = self._call(frames, batch, run)
            except Exception as error:
                why = advice_for(error).rstrip(".") or error
                failures[run] = f"raised {type(error).__name__}: {why}"
            else:
                self._gives_pairs |= is_pair(result)
                results[run] = named_numbers(result, self._name, self._prefix)
        terms = list(
            dict.fromkeys(term for named in results.values() for term in named)
        )
        table = np.full((len(sizes), len(terms), 2), np.nan)
        for position, term in enumerate(terms):
            found = [named.get(term, (np.nan, np.nan)) for named in results.values()]
            table[list(results), position] = found
        return statistic_estimates(terms, table[:, :, 0], table[:, :, 1], failures)

    def caution(self, estimates: Floats, std_errors: Floats) -> str:
        if not self._gives_pairs:
            return ""
        for values, errors in zip(estimates.T, std_errors.T, strict=True):
            both = np.isfinite(values + errors)
            if both.sum() < _RESAMPLES_TO_JUDGE or not (spread := values[both].std()):
                continue
            if (
                not 1 / _IMPLAUSIBLE_SE
                < np.median(errors[both]) / spread
                < _IMPLAUSIBLE_SE
            ):
                return (
                    f"The pair that {self._name!r} returns was read as an estimate and "
                    "its standard error, but the second value is far from the "
                    "estimate's spread. For two estimates, return a list or a dict."
                )
        return ""

    def _settle_how_to_call(self) -> Estimates:
        """Try the function on the original sample, in other ways if it needs them."""
        state = global_random_state()
        began, fit = time.perf_counter(), self._try_original()
        affordable = int(_SECONDS_IN_A_BATCH / max(time.perf_counter() - began, 1e-6))
        self.calls_in_a_batch = max(affordable, CALLS_IN_A_BATCH)
        self.has_random_state |= state != global_random_state()
        if fit.failures and self._column and not self._gets_array:
            self._gets_array = True
            as_array = self._try_original()
            self._gets_array = not as_array.failures
            fit = as_array if self._gets_array else fit
        if not self.has_random_state and (large := large_integers(self.sample)):
            # Integers stay integers, as labels and positions must, unless they
            # overflow.
            self._as_floats = large
            with warnings.catch_warnings(action="ignore"):
                as_floats = self._try_original()
            if _shows_overflow(fit, as_floats):
                return as_floats
            self._as_floats = []
        return fit

    def _columns_searched_for_nan(self) -> list[str]:
        """List the columns in which the function deals with NaN itself.

        It does if NaN gives a number unlike those from a null and from a huge value. A
        median that merely meets NaN takes it for a huge value, and a mean gives NaN.
        """
        floating = (column for column in self.sample if column.dtype.is_float())
        holed = [column for column in floating if column.is_nan().any()]
        found = []
        for column in [] if self._gets_array or self.has_random_state else holed:
            probe = copy.copy(self)
            probe._keeps_nan = [column.name]
            # Moved up, the values tell a large replacement for NaN from NaN itself.
            for values in (column, column.cast(pl.Float64) + _FAR):
                variants = values, values.fill_nan(None), values.fill_nan(np.inf)
                frames = [self.sample.with_columns(own) for own in variants]
                kept, *others = probes.quietly(probe.on_frames, *frames).estimate
                differs = ~np.isclose(others, kept, rtol=1e-9, atol=0).any(axis=0)
                if (np.isfinite(kept) & differs).any():
                    found.append(column.name)
                    break
        return found

    def _try_original(self) -> Estimates:
        if not self._out_of_bag:
            return self.on_frames(self.sample)
        # No row is left out of the original, and a mean of none would warn.
        with warnings.catch_warnings(action="ignore"):
            return self.on_frames(self.sample)

    def _shown(self, rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.drop(RESAMPLE, SOURCE_ROW, strict=False)
        return widened(rows, self._as_floats, self._keeps_nan)

    def _left_out(self, batch: RowBatch, run: slice) -> pl.DataFrame:
        if batch.positions is None:
            return self._shown(self.sample.clear())
        absent = ~np.isin(self.rows, batch.positions[run], kind="table")
        return self._shown(self.sample.filter(absent))

    def _call(self, frames: list[pl.DataFrame], batch: RowBatch, run: int) -> Any:
        arguments: list[Any] = frames
        if self._gets_array and self._column:
            columns = [frame.get_column(self._column).drop_nulls() for frame in frames]
            arguments = [
                floats(c).copy() if c.dtype.is_numeric() else c.to_numpy(writable=True)
                for c in columns
            ]
        if self._stream is None:
            return self._function(*arguments)
        # The original and its jackknife share draws, so that only their rows differ.
        name: object = "original"
        if batch.start != NOT_A_RESAMPLE:
            place = batch.start + run
            name = ("inner", place) if batch.is_inner else self._ids[place]
        return self._function(*arguments, rng=self._stream.generator(name))


def _shows_overflow(as_integers: Estimates, as_floats: Estimates) -> bool:
    """Tell whether floats give the same terms but other values, or give any at all."""
    if as_floats.failures or np.isnan(as_floats.estimate).any():
        return False
    return bool(as_integers.failures) or (
        as_integers.terms == as_floats.terms
        and not np.allclose(as_integers.estimate, as_floats.estimate, rtol=1e-6, atol=0)
    )


def _require_rows_left_out(plan: Plan) -> None:
    if plan.meaning.keeps_rows:
        raise InputError(
            "out_of_bag=True needs resamples that leave rows out, but each of these "
            "holds every row. Use method='case'."
        )
    if not plan.has_original or plan.rows(0, 1, []).positions is None:
        raise InputError(
            "out_of_bag=True needs to know which rows of the data each resample holds. "
            "Use case resamples, and keep their `source_row` column."
        )
