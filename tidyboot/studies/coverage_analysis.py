"""One data set of a coverage study, put through every method and interval.

It calls the same driver as the verbs, and stops short of building their frames.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, TidybootError, listing, suggestion
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.fits import Fits
from tidyboot.fitting.statistic_arguments import Statistics
from tidyboot.inference.advice import Advice, TermFacts, advise
from tidyboot.inference.intervals import compute_interval, symmetric
from tidyboot.inference.maxima import with_maxima
from tidyboot.inference.problems import IntervalProblems
from tidyboot.inference.question import Question
from tidyboot.inference.replicates import Replicates
from tidyboot.models.solver import Model
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.schemes.base import Scheme
from tidyboot.resampling.schemes.catalog import make_plan
from tidyboot.resampling.stream import Stream
from tidyboot.studies.methods import Baseline, Method, WildTest
from tidyboot.studies.small_sample import small_sample_fit
from tidyboot.studies.tilting import TILTING_RESAMPLES, Tilting
from tidyboot.studies.wild_analysis import WildAnalysis
from tidyboot.support.arrays import Floats
from tidyboot.support.workers import Workers

# The percentile interval, or whichever the note under its table advises in its place.
ADVISED = "advised"


@dataclass(frozen=True)
class Analysis:
    """How to analyse each data set."""

    formula: str | None
    statistics: Statistics | None
    namespace: Mapping[str, Any]
    model: Model
    se: str
    strata: Sequence[str]
    cluster: Sequence[str]
    methods: Sequence[Method]
    intervals: Sequence[str]
    levels: Sequence[float]
    B: int
    inner: int | None

    def intervals_of(self, method: Method) -> Sequence[str]:
        if isinstance(method, WildTest):
            return [method.interval]
        return ["t"] if isinstance(method, Baseline) else self.intervals

    def label(self, method: Method) -> str:
        if isinstance(method, Baseline):
            return method.label(self.model.is_least_squares)
        return method.label(bool(self.strata), bool(self.cluster))

    def analyse(
        self, frame: pl.DataFrame, terms: Sequence[str], stream: Stream
    ) -> list[Floats | TidybootError]:
        """For each method, return (terms, intervals, levels, 2) limits or its error."""
        try:
            dataset = Dataset.of(
                frame, self.formula, self.namespace, self.strata, self.cluster
            )
        except TidybootError as error:
            return [error] * len(self.methods)
        results: list[Floats | TidybootError] = []
        for method in self.methods:
            try:
                if isinstance(method, Baseline):
                    results.append(self._baseline(dataset, method, terms))
                elif isinstance(method, WildTest):
                    results.append(self._wild_test(dataset, stream, terms))
                else:
                    results.append(self._bootstrap(dataset, method, stream, terms))
            except TidybootError as error:
                results.append(error)
        return results

    def _wild_test(
        self, dataset: Dataset, stream: Stream, terms: Sequence[str]
    ) -> Floats:
        design, asked = dataset.require_design(), [Question(x) for x in self.levels]
        questions = [(j, asked) for j in _positions(terms, design.terms)]
        analysis = WildAnalysis(design, dataset.units, stream, self.B, is_study=True)
        answers = analysis.answer(questions, Workers(1, False))
        limits = [(answer.conf_low, answer.conf_high) for answer in answers]
        return np.reshape(limits, (len(terms), 1, -1, 2))

    def _baseline(
        self, dataset: Dataset, method: Baseline, terms: Sequence[str]
    ) -> Floats:
        design, data, units = dataset.require_design(), dataset.data, dataset.units
        if method.has_own_df:
            estimator = ModelEstimator(design, data, units, self.model, None)
            fit = small_sample_fit(estimator, method.se)
        else:
            fit = ModelEstimator(design, data, units, self.model, method.se).original()
        estimate, se, df = fit.estimate[0], fit.std_error[0], fit.df[0]
        limits = [
            symmetric(estimate[j], se[j], df[j], Question(level))
            for j in _positions(terms, fit.terms)
            for level in self.levels
        ]
        return np.reshape([(x.low, x.high) for x in limits], (len(terms), 1, -1, 2))

    def _bootstrap(
        self, dataset: Dataset, scheme: Scheme, stream: Stream, terms: Sequence[str]
    ) -> Floats:
        plan = make_plan(scheme, dataset, stream, self.B)
        fits = run(
            plan,
            self._estimators(plan),
            jackknife="bca" in self.intervals,
            inner=self.inner,
            with_evidence=ADVISED in self.intervals,
        )
        tilting = None
        if "tilting" in self.intervals:
            tilting = Tilting(make_plan(scheme, dataset, stream, TILTING_RESAMPLES))
        out = np.empty((len(terms), len(self.intervals), len(self.levels), 2))
        problems = IntervalProblems(is_study=True)
        positions = _positions(terms, fits.terms)
        every = [_replicates(fits, j) for j in positions]
        if "simultaneous" in self.intervals:
            every = with_maxima(every, [np.arange(plan.B)] * len(every), Question())
        for row, (j, replicates) in enumerate(zip(positions, every, strict=True)):
            for column, name in enumerate(self.intervals):
                if tilting is not None and name == "tilting":
                    out[row, column] = tilting.limits(j, self.levels)
                    continue
                if name == ADVISED:
                    advice = advise("percentile", replicates, _facts(fits, j))
                    if advice is Advice.CR3:
                        own = self._baseline(dataset, Baseline("CR3"), [terms[row]])
                        out[row, column] = own[0, 0]
                        continue
                    name = advice.name.lower() if advice else "percentile"
                for place, level in enumerate(self.levels):
                    limits = compute_interval(name, replicates, Question(level))
                    out[row, column, place] = limits.low, limits.high
                    problems.note(name, terms[row], limits, replicates)
        problems.warn(max(self.levels))
        return out

    def _estimators(self, plan: Plan) -> list[Estimator]:
        if self.statistics is not None:
            return self.statistics.estimators(plan)
        se = self.se if "studentized" in self.intervals else None
        return [ModelEstimator.of_own_formula(plan, self.model, se)]


def _replicates(fits: Fits, j: int) -> Replicates:
    original = fits.original
    return Replicates(
        fits.estimate[:, j],
        fits.std_error[:, j],
        original.estimate[j],
        original.std_error[j],
        original.acceleration[j],
        original.n_units[j],
        original.n_strata[j],
        fits.plan.resample_type,
        inner_ranks=fits.numbers[3, :, j] if fits.inner else None,
        n_inner=fits.inner or np.nan,
    )


def _facts(fits: Fits, j: int) -> TermFacts:
    """Leave out the serial correlation, as a study keeps to the methods it is given."""
    original = fits.original
    return TermFacts(
        original.df_effective[j], original.n_rarest[j], 0, original.n_rows[j]
    )


def _positions(terms: Sequence[str], names: Sequence[str]) -> list[int]:
    for term in terms:
        if term not in names:
            raise InputError(
                f"`truth` names {term!r}, but the terms are {listing(names)}."
                + suggestion(term, names)
            )
    return [list(names).index(term) for term in terms]
