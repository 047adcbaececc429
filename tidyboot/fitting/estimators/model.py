"""A regression model as an estimator: hands each form of batch to its solver."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError, InputError, warn
from tidyboot.fitting.estimator import Estimator, Evidence
from tidyboot.fitting.estimators.lost_terms import why_terms_are_lost
from tidyboot.fitting.estimators.model_words import (
    model_record,
    note_on_zeros,
    notes_on_standardizing,
    warn_of_frozen_terms,
)
from tidyboot.fitting.estimators.row_order import WEAK_CORRELATION, is_merely_sorted
from tidyboot.fitting.estimators.separation import explain_separation
from tidyboot.formulas.design import Design
from tidyboot.formulas.standardizing import is_always_centred
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import floats
from tidyboot.models.engine import SeparationError
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.solver import Model, Problem, Shifts, Solver
from tidyboot.resampling.batches import (
    Batch,
    CountBatch,
    ErrorBatch,
    Form,
    PopulationBatch,
    RowBatch,
    cluster_draws,
)
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.column_names import (
    BOOKKEEPING,
    WEIGHT,
)
from tidyboot.support.meaning import (
    GLANCE_FACTS,
    Change,
    TermFacts,
)


class ModelEstimator(Estimator):
    """Estimates a model's parameters, or `combinations` of its coefficients.

    `design` was built from `data`, and counts will refer to `units`.
    """

    forms: Collection[Form] = (Form.COUNTS, Form.ERRORS)
    _of_population: Solver
    _notes: Mapping[str, str] = {}

    def __init__(
        self,
        design: Design,
        data: pl.DataFrame,
        units: Units,
        model: Model,
        se: str | None = "classical",
        combinations: Floats | None = None,
        *,
        with_glance: bool = False,
        with_covariance: bool = False,
    ) -> None:
        model = model.for_response(design.original_y, design.response_categories)
        self.design, self.model, self.rows = design, model, design.rows
        self.data = data
        self.runs_python, self.se_column = model.runs_python, model.se_column
        model.check(design.sample)
        _check_standard_error(model, se, units)
        sample = design.sample
        if model.runs_python:
            frame = data.drop(BOOKKEEPING, strict=False)[design.rows]
            sample = replace(sample, frame=frame)
        else:
            self.columns = [*design.formula.columns, *weight_columns(design.weights)]
        self.units, _ = units.restricted_to(design.rows)
        clusters = self.units.cluster_of_row
        response = design.formula.response.label
        problem = Problem(
            model,
            sample,
            design.terms,
            response,
            combinations,
            se,
            clusters,
            None if design.is_rebuilt else design.basis,
        )
        with self._explaining_separation(sample):
            self._is_coefficient = model.outputs(problem)
        parameters = list(self._is_coefficient)
        self.terms = [*parameters, *(_glance_terms(model) if with_glance else ())]
        self.problem = replace(
            problem,
            parameters=parameters,
            with_glance=with_glance,
            with_covariance=with_covariance,
        )
        if combinations is not None:
            self.terms = [f"row {i}" for i in range(len(combinations))]
        self._se_is_known, self.record = True, model_record(design, model)
        self.most_left_out = model.limit_on_leaving_out(problem)
        # Predictions, which are combinations, need the effects that a bar would absorb.
        self._can_absorb = (
            model.absorbs_effects and design.can_absorb and combinations is None
        )

    @classmethod
    def of_own_formula(
        cls, plan: Plan, model: Model, se: str | None
    ) -> "ModelEstimator":
        """Fit the formula that a plan was made with, which must suit the model."""
        assert plan.design is not None
        plan.for_model(Regression(plan.design, model))
        return cls(plan.design, plan.data, plan.units, model, se)

    @cached_property
    def solver(self) -> Solver:
        return self.problem.solver()

    @cached_property
    def _solver_without_se(self) -> Solver:
        return self.solver.with_se(None)

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        if plan.form is Form.ROWS:
            factors = self.design.formula.factors
            self.design.require_row_wise(factors[plan.meaning.keeps_rows :])
        ready = copy.copy(self)
        varies_predictors = plan.meaning.change is not Change.RESPONSE
        if varies_predictors and not (plan.meaning.is_null or self.design.is_rebuilt):
            warn_of_frozen_terms(self.design, plan.meaning)
            ready._notes = notes_on_standardizing(self.design, plan.meaning)
        if zeros := note_on_zeros(self.design, self.model, self.data, by):
            ready._notes = dict.fromkeys(self.terms, zeros)
        # Without the sample's clusters, its own cluster-robust SE cannot be computed.
        if self.problem.se == "cluster" and plan.independent_units is None:
            ready._se_is_known = False
        is_batched = self.design.sample.is_plain and not self.runs_python
        is_batched &= not self.design.is_rebuilt
        if plan.form is Form.POPULATION and is_batched and not by:
            rows, units = plan.population(self.columns)
            usable, sample = self.design.encode_resampled(rows, gives_response=False)
            if len(usable) == rows.height and sample.finite_rows().all():
                problem = self.problem.on(sample, units.cluster_of_row)
                ready._of_population, ready.forms = problem.solver(), [Form.POPULATION]
        return ready

    def facts(self, term: str) -> TermFacts:
        if self.problem.with_glance and term in self.model.glance_terms:
            return GLANCE_FACTS[term]
        is_log = self.model.has_log_link or self.has_log_means or None
        return TermFacts(
            is_log_scale=self._is_coefficient.get(term, True) and is_log,
            is_smooth=self.model.is_smooth,
            fit_note=self._notes.get(term),
        )

    @property
    def has_log_means(self) -> bool | None:
        """Whether its predictions are logs, or None if that is unknown."""
        if self.problem.response.startswith("log("):
            return True
        return False if self.model.has_log_link or self.model.takes_trials else None

    def why_missing(self, plan: Plan) -> str:
        why = why_terms_are_lost(
            self.design, self.data, plan, can_absorb=self._can_absorb
        )
        # With absorbed effects, such rows are left out and the fit does not fail.
        if self.design.formula.effects and self.model.has_log_link:
            why += " A term is also lost if it singles out responses that are all 0."
        return why

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        return self.solver.rows_used[None]

    def untested(self, plan: Plan) -> list[str]:
        design = self.design
        untested = plan.untested(design, self.problem.parameters or ())
        is_linear = self.model.is_least_squares and self.problem.combinations is None
        if design.is_rebuilt and is_linear and is_always_centred(design):
            return [*untested, "Intercept"]  # It is 0 in every resample.
        return untested

    def batch_size(self, plan: Plan) -> int:
        size = self.model.batch_size(
            self.problem,
            plan.rows_each,
            from_rows=plan.form not in self.forms,
            is_light=plan.has_light_batches,
        )
        return in_whole_pages(size, plan.units.count)

    def within(self, rows: Ints, units: Units) -> "ModelEstimator":
        if len(rows) == len(self.rows):
            return self
        part, problem = copy.copy(self), self.problem
        sample = problem.sample.take(np.searchsorted(self.rows, rows))
        part.rows, part.units = rows, units
        part.problem = problem.on(sample, units.cluster_of_row)
        for cached in ("solver", "_solver_without_se"):
            vars(part).pop(cached, None)
        return part

    def original(self) -> Estimates:
        with self._explaining_separation(self.problem.sample):
            fit = replace(self.solver.original, terms=self.terms)
        if caution := self.solver.caution:
            warn(caution, topic="doubtful fit")
        if self._se_is_known:
            return fit
        return replace(fit, std_error=fit.std_error * np.nan, covariance=None)

    def classical(self) -> Estimates:
        se = "classical" if self.problem.has_robust_se else self.problem.se
        return replace(self.solver.with_se(se).original, terms=self.terms)

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        solver = self.solver if std_errors else self._solver_without_se
        if isinstance(batch, CountBatch):
            fits = solver.reweighted(batch.counts, copies=batch.copies)
        elif isinstance(batch, PopulationBatch):
            fits = self._of_population.reweighted(batch.counts)
        elif isinstance(batch, ErrorBatch):
            fits = solver.perturbed(batch.pieces)
        else:
            assert isinstance(batch, RowBatch)
            fits = solver.separately(*self.encode(batch)[1:])
        return replace(fits, terms=self.terms)

    def leave_out(self, groups: Ints) -> Shifts | None:
        return self.solver.leave_out(groups)

    def evidence(self, units: Units) -> Mapping[str, Evidence]:
        if not self.model.is_least_squares:
            return {}
        table = np.full((len(Evidence._fields), len(self.terms)), np.nan)
        problem, clusters = self.problem, units.cluster_of_row
        if (df := self.solver.effective_df(units.of_row)) is not None:
            table[0] = df
        # A small group calls for CR3, which predictions and instruments cannot have.
        if problem.combinations is None and problem.sample.instruments is None:
            factors = [tuple(columns) for columns in self.design.term_columns]
            table[1, : len(factors)] = rarest_groups(
                problem.sample.X, factors, clusters
            )
        if clusters is None:
            table[2] = self._serial_correlation()
        return dict(zip(self.terms, map(Evidence._make, table.T), strict=True))

    @contextmanager
    def _explaining_separation(self, sample: Sample) -> Iterator[None]:
        try:
            yield
        except SeparationError as error:
            data = self.data[self.rows]
            message = explain_separation(error, self.design, data, sample)
            raise FitError(message) from None

    def _serial_correlation(self) -> float:
        """Correlate each residual with the next; NaN if sorting is what links them."""
        solver = self.solver
        correlation = solver.serial_correlation()
        if not correlation > WEAK_CORRELATION:
            return correlation
        data = self.data.drop(BOOKKEEPING, strict=False)
        data = data if len(self.rows) == data.height else data[self.rows]
        residuals = solver.residuals if isinstance(solver, LeastSquares) else None
        is_sorted = is_merely_sorted(data, self.problem.sample, residuals)
        return math.nan if is_sorted else correlation

    def encode(self, batch: RowBatch) -> tuple[Ints, Sample, Ints, Ints | None]:
        """Return the usable rows' positions, arrays, count by resample and clusters."""
        frame = batch.frame
        usable, sample = self.design.encode_resampled(
            frame, gives_response=batch.has_response
        )
        if self.runs_python:
            sample = replace(
                sample, frame=frame.drop(BOOKKEEPING, strict=False)[usable]
            )
        resample = batch.resample_of_row[usable]
        sizes = np.bincount(resample, minlength=len(batch.sizes))
        if WEIGHT in frame.columns:
            weights = floats(frame.get_column(WEIGHT))[usable]
            totals = np.bincount(resample, weights, len(sizes))
            to_mean_of_one = (sizes / np.where(totals > 0, totals, 1))[resample]
            sample = sample.with_shares(weights * to_mean_of_one)
        draws = None if self.problem.clusters is None else cluster_draws(frame)
        return usable, sample, sizes, None if draws is None else draws[usable]


def _glance_terms(model: Model) -> tuple[str, ...]:
    if not model.glance_terms:
        raise InputError(
            "glance=True is for least squares and GLMs. Leave it out, and compute any "
            "other measure of fit in a function given to tb.map_each."
        )
    return model.glance_terms


def _check_standard_error(model: Model, se: str | None, units: Units) -> None:
    if se is not None and se not in model.standard_errors:
        raise InputError(
            f"se={se!r} is for least squares; other models have their own standard "
            "error in each resample. Leave `se` out."
        )
    if se == "cluster" and units.clusters is None:
        raise InputError(
            "se='cluster' needs resamples of clusters. Pass cluster= to bootstrap, "
            "and keep its `cluster_draw` column."
        )


def rarest_groups(X: Floats, factors: Sequence[object], units: Ints | None) -> Floats:
    """Count the units in the smallest group that each column of X compares.

    Columns with the same entry in `factors` are the dummies of one factor, and are
    compared with its baseline, as is the intercept. A column that is mostly 0, such as
    a dummy times a number, is a group of the rest.
    """

    def count(rows: Flags) -> float:
        found = np.count_nonzero(rows if units is None else np.bincount(units[rows]))
        # A group that is found in every cluster is not rare, however few those are.
        is_everywhere = units is not None and found > units.max()
        return math.nan if is_everywhere else float(found or math.nan)

    smallest, constants = np.full(X.shape[1], np.nan), []
    baselines: dict[object, Flags] = {}
    for j, column in enumerate(X.T):
        is_low = column == column.min()
        if is_low.all():
            constants.append(j)
        elif (is_low | (column == column.max())).all():
            smallest[j] = count(~is_low)
            baselines[factors[j]] = baselines.get(factors[j], is_low) & is_low
        elif 2 * np.count_nonzero(column) < len(column):
            smallest[j] = count(column != 0)
    for factor, rows in baselines.items():
        own = [*constants, *(j for j, each in enumerate(factors) if each == factor)]
        smallest[own] = np.fmin(smallest[own], count(rows))
    return smallest
