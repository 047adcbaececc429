"""Fit a model that needs iterations to blocks of resamples, by way of its `Engine`.

An engine sees only a design of full rank and counts of its rows. This module does the
rest for all of them: it drops dependent columns, turns counts of clusters into counts
of rows, and turns coefficients into the estimates that were asked for.

A resample that misses a rare level has a lower rank, which its cross products reveal.
Resamples that miss the same levels are fitted together, by a solver for the sample
without those rows.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from tidyboot.algebra.normal_equations import LostRank, solve_moments
from tidyboot.algebra.products import CrossProducts
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.models.engine import Engine
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Problem, Solver
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.batching import IN_MEMORY
from tidyboot.support.partition import group_codes_of


class IterativeSolver(Solver):
    """A solver around an engine; `uses_t` is whether its tests use Student's t."""

    def __init__(
        self, problem: Problem, build: Callable[[Sample], Engine], *, uses_t: bool
    ) -> None:
        super().__init__(problem)
        self._build = build
        self._uses_t = uses_t
        self._without_levels: dict[bytes, IterativeSolver] = {}
        estimable = ~np.isnan(self.readout).any(axis=1, keepdims=True)
        kept = self.combinations[:, self.basis.columns]
        self._kept_combinations = np.where(estimable, kept, np.nan)
        largest = np.abs(self.sample.X).max(axis=0)[self.basis.columns]
        typical = np.median(np.abs(self.sample.y - self.sample.y[0])) or 1.0
        self._rounding_error = 1e-14 * typical / largest * uses_t

    def _fit_original(self) -> Estimates:
        if self.basis.rank == 0:
            return Estimates.missing(1, self.problem.width)
        estimates = self._solve(np.ones((1, len(self.sample.y))))
        if estimates.failures:
            raise FitError(
                f"The fit {estimates.failures[0]}. Try fewer terms, or look for "
                "extreme values in the data."
            )
        return estimates

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        moments, total = self._unit_products.sums(counts)
        doubtful = solve_moments(moments, total / len(self.sample.y)).ill_conditioned
        doubtful |= total == 0
        estimates = Estimates.missing(len(counts), self.problem.width)
        if not doubtful.all():
            by_row = self.row_counts(counts[~doubtful])
            if not copies:
                by_row = by_row / by_row.mean(axis=1, keepdims=True)
            estimates.put(np.flatnonzero(~doubtful), self._solve(by_row))
        if doubtful.any():
            for fits, kept, solver in self._by_loss(moments, doubtful, counts):
                # A fit that fails on the kept units is left to be tried afresh.
                with suppress(FitError):
                    own = solver._quickly_reweighted(counts[fits][:, kept], copies)
                    estimates.put(fits, own[0])
                    doubtful[fits] = own[1]
        return estimates, doubtful

    def _by_loss(
        self, moments: Floats, doubtful: Flags, counts: Counts
    ) -> Iterator[tuple[Ints, Flags, "IterativeSolver"]]:
        """Group the `doubtful` fits by the levels that they did not draw.

        Yield each group's positions, flags for the units outside those levels, and a
        solver for just those units.
        """
        lost, clusters = LostRank.of(moments, doubtful), self.problem.clusters
        needed, kinds = lost.units_needed(self.basis.Q, clusters)
        is_confirmed = lost.in_counts(counts, needed, kinds)
        for kind in np.unique(kinds[is_confirmed]):
            kept = ~needed[kind]
            if (solver := self._without_levels.get(kept.tobytes())) is None:
                rows = kept if clusters is None else kept[clusters]
                codes = None if clusters is None else group_codes_of(clusters[rows])
                problem = self.problem.on(self.sample.take(rows), codes)
                solver = IterativeSolver(problem, self._build, uses_t=self._uses_t)
                if (len(self._without_levels) + 1) * self.sample.X.size < IN_MEMORY:
                    self._without_levels[kept.tobytes()] = solver
            if solver.basis.rank:
                fits = lost.fits[is_confirmed & (kinds == kind)]
                yield fits, kept, solver.with_se(self.problem.se)

    @cached_property
    def _engine(self) -> Engine:
        return self._build(replace(self.sample, X=self.sample.X[:, self.basis.columns]))

    @cached_property
    def _unit_products(self) -> CrossProducts:
        no_response = np.zeros(len(self.sample.y))
        matrix = np.column_stack([self.basis.Q, no_response])
        return CrossProducts(matrix, self.problem.clusters)

    def _solve(self, counts: Floats) -> Estimates:
        """Return the estimates for (b, n) counts of rows that keep the full rank."""
        solution = self._engine.solve(counts, covariance=self.problem.se is not None)
        combinations = self._kept_combinations
        estimates = Estimates.missing(len(counts), len(combinations))
        # Tied data often give a slope of exactly 0, which rounding must not hide.
        is_zero = np.abs(solution.coefficients) < self._rounding_error
        coefficients = np.where(is_zero, 0, solution.coefficients)
        estimates.estimate[:] = coefficients @ combinations.T
        if solution.covariance is not None:
            half = combinations @ solution.covariance
            variance = (half * combinations).sum(axis=2)
            estimates.std_error[:] = np.sqrt(np.maximum(variance, 0))
            if self.problem.with_covariance:
                estimates.covariance = half @ combinations.T
        df = counts.sum(axis=1, keepdims=True) - self.basis.rank
        estimates.df[:] = np.where(df > 0, df, np.nan) if self._uses_t else np.inf
        estimates.failures.update(solution.failures)
        if not self.problem.with_glance:
            return estimates
        sample = self.sample
        predictor = solution.coefficients @ sample.X[:, self.basis.columns].T
        measures = self.problem.model.glance(sample, predictor + sample.offset, counts)
        return estimates.beside(measures)
