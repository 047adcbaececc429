"""Any estimator of a formula, with the formula evaluated afresh in each resample.

A term such as `scale(x)`, or a first stage's residual, is itself an estimate. If it is
computed once, the resamples leave out its variation. So here each resample's rows are
taken as a sample of their own: they get a design and an estimator, whose original fit
is that resample's result. Factors keep their original levels and baselines throughout.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import polars as pl

from tidyboot.errors import FitError, InputError, held_warnings
from tidyboot.fitting.estimator import Estimator, Wrapper
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import pick
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import MOST_REFITS
from tidyboot.resampling.batches import Batch, CountBatch, Form, RowBatch, cluster_draws
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import CALLS_IN_A_BATCH
from tidyboot.support.column_names import CLUSTER_DRAW, DETAILS
from tidyboot.support.meaning import Change, Meaning
from tidyboot.support.partition import Partition, copies_of

# Makes an estimator from a design, the frame that it was built from, and its units.
Factory = Callable[[Design, pl.DataFrame, Units], Estimator]


def estimator_of(make: Factory, design: Design, plan: Plan) -> Estimator:
    """Make the estimator once, or for each resample if the design is to be rebuilt."""
    if design.is_rebuilt:
        return Rebuilt(make, design, plan.data, plan.units)
    return make(design, plan.data, plan.units)


def how_to_rebuild(meaning: Meaning) -> str:
    """Write advice on computing a formula's terms afresh in resamples of this kind."""
    call = "tb.fit_each(..., rebuild=True)"
    if not meaning.is_weighted:
        return f"use {call}"
    if meaning.is_random:
        return f"resample with method='case' and use {call}"
    return "fit the model in a function for tb.map_each that uses `resample_weight`"


class Rebuilt(Wrapper):
    """Builds the design and the estimator again from the rows of each resample.

    `inner` is the estimator of the original rows. Within a `by` group, the formula is
    evaluated on that group's rows alone, in the original sample as in the resamples.
    """

    def __init__(
        self, make: Factory, design: Design, data: pl.DataFrame, units: Units
    ) -> None:
        super().__init__(make(design, data, units))
        self._make, self._design = make, design
        details = self.record[DETAILS], "formula evaluated afresh in each resample"
        self.record = {**self.record, DETAILS: ", ".join(filter(None, details))}
        self.derived_terms, self.runs_python = self.inner.derived_terms, True
        if self.columns is not None:
            data = pick(data, [name for name in data.columns if name in self.columns])
        outside = design.outside_columns()
        self._frame = data[self.rows].with_columns(outside)
        # Rows keep the order in which they were drawn, which a time series needs. Only
        # counts work with a variable that is not a column of the data.
        self.forms = [Form.COUNTS] if outside else []
        # An estimator's own limit may rest on a closed form, which does not apply.
        self.most_left_out = min(self.most_left_out, MOST_REFITS)
        self._failure: FitError | None = None

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        if plan.meaning.is_weighted:
            raise InputError(
                "rebuild=True needs resamples of rows. These differ only in their "
                "weights, which a function in a formula cannot see. Leave it out, or "
                f"{how_to_rebuild(plan.meaning)}."
            )
        if plan.meaning.change is Change.RESPONSE:
            other = ", or resample with method='case'" * plan.meaning.is_bootstrap
            raise InputError(
                "rebuild=True needs resamples of rows. These keep the predictors and "
                "change only the errors, so there is nothing to compute afresh. Leave "
                f"it out{other}."
            )
        ready = super().for_plan(plan, by)
        ready.forms = self.forms
        return ready

    def batch_size(self, plan: Plan) -> int:
        return min(self.inner.batch_size(plan), CALLS_IN_A_BATCH)

    def within(self, rows: Ints, units: Units) -> Self:
        if len(rows) == len(self.rows):
            return self
        part = copy.copy(self)
        part.rows, part.units = rows, units
        part._frame = self._frame[np.searchsorted(self.rows, rows)]
        try:
            with held_warnings():
                part._design = self._design.rebuilt(part._frame)
                part.inner = self._make(part._design, part._frame, units)
        except (FitError, InputError) as error:
            part._failure = FitError(str(error))
        return part

    def original(self) -> Estimates:
        if self._failure is not None:
            raise self._failure
        return self.inner.original()

    def classical(self) -> Estimates | None:
        return self.inner.classical()

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        frames: Iterator[pl.DataFrame]
        if isinstance(batch, CountBatch):
            count, frames = len(batch.counts), (self._copies(c) for c in batch.counts)
        else:
            assert isinstance(batch, RowBatch)
            count, frames = len(batch.sizes), _each_resample(batch)
        has_response = isinstance(batch, RowBatch) and batch.has_response
        fits = replace(Estimates.missing(count, len(self.terms)), terms=self.terms)
        nested = self._design.effects_nested_in(self.units.cluster_of_row)
        # The original rows have already given any warning that is worth giving.
        with held_warnings():
            for position, frame in enumerate(frames):
                try:
                    fit = self._fit(frame, nested, has_response=has_response)
                except (FitError, InputError) as error:
                    fits.failures[position] = f"stopped with: {error}"
                else:
                    fits.put(np.array([position]), fit.matched_to(self.terms))
        return fits

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        return self.inner.rows_counted(terms)

    def caution(self, estimates: Floats, std_errors: Floats) -> str:
        return self.inner.caution(estimates, std_errors)

    def refuse_missing(self, term: str) -> None:
        self.inner.refuse_missing(term)

    def describe(self, terms: Sequence[str]) -> pl.DataFrame:
        return self.inner.describe(terms)

    def _copies(self, counts: Ints) -> pl.DataFrame:
        """Repeat each row as often as its unit is counted, and number the clusters."""
        repeats = counts[self.units.of_row].astype(np.intp)
        rows, draws = copies_of(repeats, self.units.cluster_of_row, len(counts))
        if draws is None:
            return self._frame[rows]
        return self._frame[rows].with_columns(pl.Series(CLUSTER_DRAW, draws + 1))

    def _fit(
        self, frame: pl.DataFrame, nested: Flags | None, *, has_response: bool
    ) -> Estimates:
        """Fit one resample's rows as if they were the original sample."""
        design = self._design.rebuilt(frame, gives_response=has_response)
        draws = None if self.units.clusters is None else cluster_draws(frame)
        if draws is None:
            return _fit_own_rows(self._make(design, frame, Units(frame.height)))
        if nested is not None:
            design = design.with_effects_apart(nested, draws[design.rows])
        units = Units(frame.height, Partition(draws))
        return _fit_own_rows(self._make(design, frame, units))


def _fit_own_rows(estimator: Estimator) -> Estimates:
    """Estimate from all of an estimator's rows, and keep what a failed fit can give."""
    try:
        return estimator.original()
    except FitError:  # A separated fit, say, loses only some terms as a resample.
        once = np.ones((1, estimator.units.count), np.uint8)
        return estimator.estimate(CountBatch(once))


def _each_resample(batch: RowBatch) -> Iterator[pl.DataFrame]:
    for end, size in zip(np.cumsum(batch.sizes), batch.sizes, strict=True):
        yield batch.frame.slice(int(end - size), int(size))
