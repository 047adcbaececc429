"""One data set of a coverage study, put through every method and interval.

This is the verbs' own machinery, stopped short of building their frames.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, TidybootError, listing, suggestion
from tidyboot.fitting.by_groups import ByGroups
from tidyboot.fitting.refit import Refit
from tidyboot.fitting.remap import Remap
from tidyboot.fitting.results import Originals
from tidyboot.fitting.source import PlanSource
from tidyboot.inference.intervals import compute_interval, symmetric
from tidyboot.inference.replicates import Replicates
from tidyboot.inference.summary import IntervalProblems
from tidyboot.models.solver import Estimates, Model
from tidyboot.resampling.plan import Plan, Population
from tidyboot.resampling.scheme import Scheme
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.stream import Stream
from tidyboot.statistics.evaluation import Statistics
from tidyboot.studies.methods import Baseline
from tidyboot.studies.tilting import TILTING_RESAMPLES, Tilting
from tidyboot.support.arrays import Floats
from tidyboot.support.partition import spans


@dataclass(frozen=True)
class Trial:
    """How to analyse each data set."""

    formula: str | None
    statistics: Statistics | None
    namespace: Mapping[str, Any]
    model: Model
    se: str
    strata: Sequence[str]
    cluster: Sequence[str]
    methods: Sequence[Baseline | Scheme]
    intervals: Sequence[str]
    levels: Sequence[float]
    B: int

    def intervals_of(self, method: Baseline | Scheme) -> Sequence[str]:
        return ["t"] if isinstance(method, Baseline) else self.intervals

    def label(self, method: Baseline | Scheme) -> str:
        if isinstance(method, Baseline):
            return method.label(self.model.is_least_squares)
        return method.label(bool(self.strata), bool(self.cluster))

    def run(
        self, frame: pl.DataFrame, terms: Sequence[str], stream: Stream
    ) -> list[Floats | TidybootError]:
        """For each method, return (terms, intervals, levels, 2) limits or its error."""
        try:
            population = Population.of(
                frame, self.formula, self.namespace, self.strata, self.cluster
            )
        except TidybootError as error:
            return [error] * len(self.methods)
        results: list[Floats | TidybootError] = []
        for method in self.methods:
            try:
                if isinstance(method, Baseline):
                    results.append(self._baseline(population, method, terms, stream))
                else:
                    plan = Plan.of(population, method, stream, self.B)
                    results.append(self._bootstrap(plan, terms))
            except TidybootError as error:
                results.append(error)
        return results

    def _baseline(
        self,
        population: Population,
        method: Baseline,
        terms: Sequence[str],
        stream: Stream,
    ) -> Floats:
        source = PlanSource(Plan.of(population, Case(), stream, self.B))
        job = Refit(source, population.require_design(), self.model, method.se)
        fit = job.groups[0].solver.original
        limits = [
            symmetric(
                fit.estimate[0, j], fit.std_error[0, j], fit.df[0, j], (1 - level) / 2
            )
            for j in _positions(terms, job.parameters)
            for level in self.levels
        ]
        return np.reshape(
            [(each.low, each.high) for each in limits], (len(terms), 1, -1, 2)
        )

    def _bootstrap(self, plan: Plan, terms: Sequence[str]) -> Floats:
        names, fits, originals = self._fit(PlanSource(plan))
        tilting = (
            Tilting(plan, TILTING_RESAMPLES) if "tilting" in self.intervals else None
        )
        out = np.empty((len(terms), len(self.intervals), len(self.levels), 2))
        problems = IntervalProblems()
        for row, j in enumerate(_positions(terms, names)):
            replicates = Replicates(
                fits.estimate[:, j],
                fits.std_error[:, j],
                originals.estimate[j],
                originals.std_error[j],
                originals.acceleration[j],
                originals.n_units[j],
            )
            for column, name in enumerate(self.intervals):
                if tilting is not None and name == "tilting":
                    out[row, column] = tilting.limits(j, self.levels)
                    continue
                for place, level in enumerate(self.levels):
                    limits = compute_interval(name, replicates, level)
                    out[row, column, place] = limits.low, limits.high
                    if name == "percentile" or limits.why_undefined:
                        problems.note(name, terms[row], limits, replicates)
        problems.warn(max(self.levels))
        return out

    def _fit(self, source: PlanSource) -> tuple[list[str], Estimates, Originals]:
        accelerate = "bca" in self.intervals
        if self.statistics is not None:
            remap = Remap(source, self.statistics, ByGroups(source.reference, []))
            names, fits = remap.gather(
                [remap(*s) for s in spans(self.B, remap.batch_size)]
            )
            return names, fits, remap.originals(names, accelerate=accelerate)
        assert source.design is not None
        se = self.se if "studentized" in self.intervals else None
        job = Refit(source, source.design, self.model, se)
        fits = Estimates.concatenate([job(*s) for s in spans(self.B, job.batch_size)])
        return job.parameters, fits, job.originals(accelerate=accelerate)


def _positions(terms: Sequence[str], names: Sequence[str]) -> list[int]:
    for term in terms:
        if term not in names:
            raise InputError(
                f"`truth` names {term!r}, but the terms are {listing(names)}."
                + suggestion(term, names)
            )
    return [list(names).index(term) for term in terms]
