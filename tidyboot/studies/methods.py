"""The methods that `compare_methods` and `coverage_study` set side by side.

There are three kinds: a t interval from a formula's standard error (a baseline), the
inverted wild test, and a bootstrap. Each is a `Method`, which can summarize one real
data set as a table, or give bare limits for one of many simulated data sets. The limits
come from the same code as the tables, but skip building the frames, which would take
most of a simulation's time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing, suggestion
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.fit_each import fit_each
from tidyboot.fitting.fits import Fits
from tidyboot.fitting.statistic_arguments import Statistics
from tidyboot.formulas.parser import parse_formula
from tidyboot.inference.advice import wider_interval
from tidyboot.inference.intervals import BANDS, compute_interval, symmetric
from tidyboot.inference.maxima import with_maxima
from tidyboot.inference.problems import IntervalProblems
from tidyboot.inference.question import Question
from tidyboot.inference.replicates import TERM_NUMBERS, Replicates
from tidyboot.inference.summary import summarize_terms
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.sandwich import STANDARD_ERRORS
from tidyboot.models.linear.satterthwaite import SMALL_SAMPLE_ERRORS
from tidyboot.models.solver import Model
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.base import Scheme, method_label
from tidyboot.resampling.schemes.catalog import SCHEMES, make_plan, resolve_scheme
from tidyboot.resampling.stream import Stream
from tidyboot.resampling.units import Units, find_margins
from tidyboot.resampling.verbs import bootstrap
from tidyboot.studies.single_fit import tidy_fit, two_way_fit
from tidyboot.studies.small_sample import require_least_squares, small_sample_fit
from tidyboot.studies.tilting import TILTING_RESAMPLES, Tilting, require_tiltable
from tidyboot.studies.wild import WILD_TEST, wild_test
from tidyboot.studies.wild_analysis import WildAnalysis
from tidyboot.support.arguments import choice
from tidyboot.support.arrays import Floats
from tidyboot.support.workers import Workers

Methods: TypeAlias = str | Scheme | Sequence[str | Scheme]
# The percentile interval, or whichever the note under its table advises in its place.
ADVISED = "advised"
NEEDS_A_FORMULA = (
    "`model` and the baselines such as 'OLS' need a formula, not a statistic. "
    "For a mean, write 'x ~ 1', whose term is 'Intercept'."
)
# As a method, "two-way" is the bootstrap, so the standard error needs another name.
_TWO_WAY = "two-way-robust"
_KINDS = (*STANDARD_ERRORS, *SMALL_SAMPLE_ERRORS, _TWO_WAY)
_BASELINES = {kind.lower(): kind for kind in _KINDS} | {"ols": "classical"}


@dataclass(frozen=True)
class Analysis:
    """The arguments that all the methods of a study share.

    With `statistics`, those are estimated in place of a model, and `formula` is empty.
    `workers` holds the `n_jobs` and `progress` with which a summary is made.
    """

    formula: str
    model: Model
    cluster: Sequence[str]
    intervals: Sequence[str]
    levels: Sequence[float]
    B: int
    strata: Sequence[str] = ()
    statistics: Statistics | None = None
    se: str = "classical"
    inner: int | None = None
    workers: Mapping[str, Any] = field(default_factory=dict)

    def require_least_squares(self, what: str, rest: str, is_met: bool = True) -> None:
        """Refuse `what` without a least-squares formula, or unless `is_met`.

        `rest` ends the message: it names any other condition, and says what to do.
        """
        refusal = f"{what} needs a least-squares formula (for a mean, 'x ~ 1'){rest}"
        require_least_squares(self.model, what, refusal)
        if self.statistics is not None or not is_met:
            raise InputError(refusal)


class Method(ABC):
    """One way to get intervals. Making it refuses an analysis that it does not suit.

    `label` is its value in the `method` column, and `intervals` names those it gives.
    """

    analysis: Analysis
    label: str
    intervals: Sequence[str]

    @abstractmethod
    def summary(self, data: pl.DataFrame, stream: Stream) -> pl.DataFrame:
        """Return a row for each term, with those columns of a summary that it has."""

    @abstractmethod
    def limits(self, dataset: Dataset, stream: Stream, terms: Sequence[str]) -> Floats:
        """Return lower and upper limits, in the order (terms, intervals, levels, 2)."""


class Baseline(Method):
    """The t interval from the original fit's standard error of kind `se`."""

    intervals = ("t",)

    def __init__(self, analysis: Analysis, se: str) -> None:
        if se == "cluster" and not analysis.cluster:
            raise InputError("The method 'cluster' needs clusters. Pass cluster= too.")
        if analysis.statistics is not None:
            raise InputError(NEEDS_A_FORMULA)
        if se in SMALL_SAMPLE_ERRORS:
            require_least_squares(analysis.model, se)
        if se == _TWO_WAY and len(analysis.cluster) != 2:
            raise InputError(
                f"The method {se!r} needs two crossed columns, as in "
                "cluster=['firm', 'year']. Pass those, or leave it out of `methods`."
            )
        self._takes_clusters = se in ("cluster", _TWO_WAY, *SMALL_SAMPLE_ERRORS)
        classical = "OLS" if analysis.model.se_column == "ols_se" else "classical"
        self.analysis, self.se = analysis, se
        self.label = {"cluster": "cluster-robust", "classical": classical}.get(se, se)

    def summary(self, data: pl.DataFrame, stream: Stream) -> pl.DataFrame:
        formula, level = self.analysis.formula, self.analysis.levels[0]
        cluster = self.analysis.cluster if self._takes_clusters else None
        se = "two-way" if self.se == _TWO_WAY else self.se
        fit = tidy_fit(data, formula, se=se, cluster=cluster, level=level)
        return fit.rename({"std_error": "boot_se"})

    def limits(self, dataset: Dataset, stream: Stream, terms: Sequence[str]) -> Floats:
        fit = self._fit(dataset)
        estimate, std_error, df = fit.estimate[0], fit.std_error[0], fit.df[0]
        limits = [
            symmetric(estimate[j], std_error[j], df[j], Question(level))
            for j in _positions(terms, fit.terms)
            for level in self.analysis.levels
        ]
        return np.reshape([(x.low, x.high) for x in limits], (len(terms), 1, -1, 2))

    def _fit(self, dataset: Dataset) -> Estimates:
        data, is_one_way = dataset.data, self._takes_clusters and self.se != _TWO_WAY
        units = dataset.units if is_one_way else Units(data.height)
        sample = dataset.require_design(), data, units, self.analysis.model
        if self.se == _TWO_WAY:
            margins = find_margins(data, dataset.cluster, "se")
            return two_way_fit(ModelEstimator(*sample), margins)
        if self.se in SMALL_SAMPLE_ERRORS:
            return small_sample_fit(ModelEstimator(*sample, None), self.se)
        return ModelEstimator(*sample, self.se).original()


class WildTest(Method):
    """The interval that `wild_test` finds by inverting its test."""

    intervals = ("inverted",)

    def __init__(self, analysis: Analysis, name: str) -> None:
        what = f"The method {name!r}"
        rest = " and no strata. Leave it out of `methods`."
        analysis.require_least_squares(what, rest, not analysis.strata)
        self.analysis = analysis
        self.label = method_label(name, [], False, bool(analysis.cluster))

    def summary(self, data: pl.DataFrame, stream: Stream) -> pl.DataFrame:
        asked = self.analysis
        if parse_formula(asked.formula, data.columns, []).instruments:
            raise InputError(
                "With instruments, 'wild_test' gives a confidence set that need not be "
                "an interval. Call tb.wild_test for it, and leave it out of `methods`."
            )
        options = {"cluster": asked.cluster, "level": asked.levels[0], **asked.workers}
        return wild_test(data, asked.formula, B=asked.B, seed=stream, **options)

    def limits(self, dataset: Dataset, stream: Stream, terms: Sequence[str]) -> Floats:
        design, B = dataset.require_design(), self.analysis.B
        asked = [Question(level) for level in self.analysis.levels]
        questions = [(j, asked) for j in _positions(terms, design.terms)]
        test = WildAnalysis(design, dataset.units, stream, B, is_study=True)
        answers = test.answer(questions, Workers(1, False))
        limits = [(answer.conf_low, answer.conf_high) for answer in answers]
        return np.reshape(limits, (len(terms), 1, -1, 2))


class Bootstrap(Method):
    """The intervals from one scheme's resamples."""

    def __init__(self, analysis: Analysis, scheme: Scheme) -> None:
        if "tilting" in analysis.intervals:
            require_tiltable(scheme)
        if scheme.meaning.is_two_way and analysis.se == "cluster":
            raise InputError(
                "se='cluster' would ignore one of the two columns of the 'two-way' "
                "bootstrap. Leave `se` out."
            )
        self.analysis, self.scheme = analysis, scheme
        self.intervals = analysis.intervals
        self.label = scheme.label(bool(analysis.strata), bool(analysis.cluster))

    def summary(self, data: pl.DataFrame, stream: Stream) -> pl.DataFrame:
        asked = self.analysis
        options: dict[str, Any] = {"cluster": asked.cluster, "formula": asked.formula}
        boots = bootstrap(
            data, asked.B, method=self.scheme, seed=stream, lazy=True, **options
        )
        fits = fit_each(boots, model=asked.model, **asked.workers)
        return summarize_terms(fits, interval=self.intervals, level=asked.levels[0])

    def limits(self, dataset: Dataset, stream: Stream, terms: Sequence[str]) -> Floats:
        fits, levels = self._fits(dataset, stream), self.analysis.levels
        if "tilting" in self.intervals:
            few = make_plan(self.scheme, dataset, stream, TILTING_RESAMPLES)
            tilting = Tilting(few)
        out = np.empty((len(terms), len(self.intervals), len(levels), 2))
        problems = IntervalProblems(is_study=True)
        positions = _positions(terms, fits.terms)
        every = [_replicates(fits, j) for j in positions]
        if BANDS.intersection(self.intervals):
            resamples = [np.arange(fits.plan.B)] * len(every)
            every = with_maxima(every, resamples, Question())
        for row, (j, replicates) in enumerate(zip(positions, every, strict=True)):
            for column, asked in enumerate(self.intervals):
                name = _advised(replicates) if asked == ADVISED else asked
                if name == "tilting":
                    out[row, column] = tilting.limits(j, levels)
                else:
                    for place, level in enumerate(levels):
                        limits = compute_interval(name, replicates, Question(level))
                        out[row, column, place] = limits.low, limits.high
                        problems.note(name, terms[row], limits, replicates)
        problems.warn(max(levels))
        return out

    def _fits(self, dataset: Dataset, stream: Stream) -> Fits:
        """Fit the resamples, with only the extras that the intervals need."""
        asked = self.analysis
        plan = make_plan(self.scheme, dataset, stream, asked.B)
        se = asked.se if "studentized" in self.intervals else None
        is_widened = any(
            name == ADVISED or "widened" in name for name in self.intervals
        )
        return run(
            plan,
            [ModelEstimator.of_own_formula(plan, asked.model, se)]
            if asked.statistics is None
            else asked.statistics.estimators(plan),
            jackknife=is_widened or "bca" in self.intervals,
            inner=asked.inner
            if {"calibrated", "studentized"} & {*self.intervals}
            else None,
            with_evidence=is_widened,
        )


def is_baseline(name: object) -> bool:
    """Tell whether `name` is a kind of standard error, such as "HC3"."""
    return isinstance(name, str) and name.lower() in _BASELINES


def resolve_methods(methods: object, analysis: Analysis) -> list[Method]:
    """Turn a `methods=` argument into methods, in order and without repeats."""
    listed = methods if isinstance(methods, list | tuple) else [methods]
    if not listed:
        raise InputError("`methods` is empty. Name at least one, such as 'case'.")
    return [kind(analysis, x) for kind, x in dict.fromkeys(map(_read_method, listed))]


def _read_method(method: object) -> tuple[Callable[[Analysis, Any], Method], object]:
    """Return the kind of method that the user named, and which one of that kind."""
    if is_baseline(method):
        return Baseline, _BASELINES[str(method).lower()]
    if not isinstance(method, Scheme):
        known = ["OLS", *_KINDS[1:], *SCHEMES, WILD_TEST]
        choice(method, "methods", known, ", or pass options as in tb.Wild('webb')")
    if method == WILD_TEST:
        return WildTest, WILD_TEST
    return Bootstrap, resolve_scheme(method)


def _replicates(fits: Fits, j: int) -> Replicates:
    """Gather what an interval needs to know of the term at position `j`."""
    known = fits.of_each_output()
    numbers: dict[str, Any] = {k: known[k][j] for k in TERM_NUMBERS if k in known}
    return Replicates(
        fits.estimate[:, j],
        fits.std_error[:, j],
        fits.original.estimate[j],
        fits.plan.meaning,
        fits.facts[fits.terms[j]],
        fits.numbers[3, :, j] if fits.inner else None,
        **numbers,
    )


def _advised(replicates: Replicates) -> str:
    """Name the interval that the note under a 95% percentile interval would advise."""
    limits = compute_interval("percentile", replicates, Question())
    return wider_interval("percentile", limits, replicates, Question()) or "percentile"


def _positions(terms: Sequence[str], names: Sequence[str]) -> list[int]:
    """Find each term of `truth` among the names of the fitted terms."""
    for term in terms:
        if term not in names:
            raise InputError(
                f"`truth` names {term!r}, but the terms are {listing(names)}."
                + suggestion(term, names)
            )
    return [list(names).index(term) for term in terms]
