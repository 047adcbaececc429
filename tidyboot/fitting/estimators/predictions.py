"""Predictions for new rows, as wrappers round a model's linear predictor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.fitting.estimator import Evidence, Wrapper
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.jackknife import leave_out_shifts
from tidyboot.inputs.frames import side_by_side
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import Batch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.stream import Stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints, finite_or_nan
from tidyboot.support.column_names import free_name
from tidyboot.support.meaning import (
    TermFacts,
)


class MeanPredictions(Wrapper):
    """Predicts the mean response; standard errors follow by the delta method."""

    inner: ModelEstimator
    kind = "mean"

    def __init__(
        self, inner: ModelEstimator, new_rows: pl.DataFrame, offset: Floats
    ) -> None:
        super().__init__(inner)
        self._new_rows, self._offset = new_rows, offset

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        for name in set(by).intersection(self._new_rows.columns):
            raise InputError(
                f"Each `by` group predicts for every row of `new_data`, so `new_data` "
                f"cannot have its own {name!r}. Drop that column."
            )
        return super().for_plan(plan, by)

    def facts(self, term: str) -> TermFacts:
        return self.inner.facts(term)._replace(is_log_scale=self.inner.has_log_means)

    def original(self) -> Estimates:
        return self._means(self.inner.original())

    def classical(self) -> Estimates:
        return self._means(self.inner.classical())

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        return self._means(self.inner.estimate(batch, std_errors=std_errors))

    def leave_out(self, groups: Ints) -> Shifts:
        linear = self.inner.original()
        _, slopes = self.inner.model.mean(linear.estimate + self._offset)
        for at, shifts in leave_out_shifts(self.inner, linear, groups):
            yield at, shifts * slopes[:, at]

    def describe(self, terms: Sequence[str]) -> pl.DataFrame:
        names = self._new_rows.columns
        return side_by_side(
            [
                pl.Series("term", terms),
                *(c.alias(free_name(c.name, names)) for c in self._new_rows),
                pl.Series("kind", [self.kind] * len(terms)),
            ]
        )

    def _means(self, linear: Estimates) -> Estimates:
        means, slopes = self.inner.model.mean(linear.estimate + self._offset)
        # A separated fit's infinite predictor gives a mean at the edge of its range.
        errors = linear.std_error * abs(slopes)
        return replace(linear, estimate=finite_or_nan(means), std_error=errors)


class ObservationPredictions(MeanPredictions):
    """Draws one new observation round each resample's mean."""

    kind = "observation"

    def __init__(
        self,
        inner: ModelEstimator,
        new_rows: pl.DataFrame,
        offset: Floats,
        stream: Stream,
    ) -> None:
        super().__init__(inner, new_rows, offset)
        self._stream = stream.branch("observations")

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        ready = super().for_plan(plan, by)
        if not (plan.has_original and plan.meaning.is_bootstrap):
            raise InputError(
                "kind='observation' needs bootstrap resamples and the original "
                "sample's residuals. Use tb.bootstrap, and if you have edited or "
                "saved the resamples, pass data=."
            )
        return ready

    def facts(self, term: str) -> TermFacts:
        return super().facts(term)._replace(is_smooth=False)

    def evidence(self, units: Units) -> Mapping[str, Evidence]:
        return {}

    def original(self) -> Estimates:
        means = super().original()
        self._errors = self.inner.model.new_observations(self.inner.problem)
        return replace(means, std_error=means.std_error * np.nan)

    def classical(self) -> Estimates:
        means = super().classical()
        variance = means.std_error**2 + self._errors.variance
        return replace(means, std_error=np.sqrt(variance))

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        means = super().estimate(batch, std_errors=False)
        # One draw serves every row of a resample, so that a band has smooth edges.
        stop = batch.start + len(means.estimate)
        uniforms = self._stream.uniforms(1, batch.start, stop)
        drawn = self._errors.draw(means.estimate, uniforms)
        return replace(means, estimate=drawn, std_error=drawn * np.nan)
