"""Fit a model that needs iterations to blocks of resamples, by way of its `Engine`.

An engine sees only a design of full rank and counts of its rows. This module does the
rest for all of them: it drops dependent columns, turns counts of clusters into counts
of rows, and turns coefficients into the estimates that were asked for.

A resample that misses a rare level has a lower rank, which its cross products reveal.
Resamples that miss the same levels are fitted together, by a solver for the sample
without those rows. So are resamples in which the same rows are separated: the
likelihood tends to that of the other rows, so whatever those can estimate has a finite
limit.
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
from tidyboot.models.engine import (
    SEPARATED,
    Engine,
    Separation,
    SeparationError,
    Solution,
)
from tidyboot.models.estimates import Estimates
from tidyboot.models.glm.limits import infinite_limits
from tidyboot.models.glm.separation import separated_rows
from tidyboot.models.solver import Problem, Solver, fit_afresh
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
        self._parts: dict[tuple[bytes, bool], IterativeSolver] = {}
        estimable = ~np.isnan(self.readout).any(axis=1, keepdims=True)
        kept = self.combinations[:, self.basis.columns]
        self._kept_combinations = np.where(estimable, kept, np.nan)
        largest = np.abs(self.sample.X).max(axis=0)[self.basis.columns]
        typical = np.median(np.abs(self.sample.y - self.sample.y[0])) or 1.0
        self._rounding_error = 1e-14 * typical / largest * uses_t

    def as_resample(self) -> Estimates:
        if self.basis.rank and isinstance(self._built, SeparationError):
            return self._solve(np.ones((1, len(self.sample.y))))
        return self.original

    def _fit_original(self) -> Estimates:
        if self.basis.rank == 0:
            return Estimates.missing(1, self.problem.width)
        _ = self._engine  # Raises if the sample is separated.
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
        moments, doubtful = self._moments(counts)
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

    def _moments(self, counts: Counts) -> tuple[Floats, Flags]:
        """Return each fit's cross products, and flags for those that may lose rank."""
        moments, total = self._unit_products.sums(counts)
        doubtful = solve_moments(moments, total / len(self.sample.y)).ill_conditioned
        return moments, doubtful | (total == 0)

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
            rows = kept if clusters is None else kept[clusters]
            solver = self._on_rows(rows, by_cluster=clusters is not None)
            if solver.basis.rank:
                yield lost.fits[is_confirmed & (kinds == kind)], kept, solver

    def _on_rows(self, rows: Flags, *, by_cluster: bool) -> "IterativeSolver":
        """Return a solver for some rows, which takes counts of clusters or of rows."""
        key, clusters = (rows.tobytes(), by_cluster), self.problem.clusters
        if (solver := self._parts.get(key)) is None:
            codes = None
            if by_cluster and clusters is not None:
                codes = group_codes_of(clusters[rows])
            problem = self.problem.on(self.sample.take(rows), codes)
            solver = IterativeSolver(problem, self._build, uses_t=self._uses_t)
            if (len(self._parts) + 1) * self.sample.X.size < IN_MEMORY:
                self._parts[key] = solver
        return solver.with_se(self.problem.se)

    @property
    def _engine(self) -> Engine:
        if isinstance(self._built, SeparationError):
            raise self._built
        return self._built

    @cached_property
    def _built(self) -> Engine | SeparationError:
        sample = replace(self.sample, X=self.sample.X[:, self.basis.columns])
        try:
            return self._build(sample)
        except SeparationError as error:
            if error.separation is None:
                raise
            return error

    @cached_property
    def _unit_products(self) -> CrossProducts:
        no_response = np.zeros(len(self.sample.y))
        matrix = np.column_stack([self.basis.Q, no_response])
        return CrossProducts(matrix, self.problem.clusters)

    def _solve(self, counts: Floats) -> Estimates:
        """Return the estimates for (b, n) counts of rows that keep the full rank."""
        if isinstance(engine := self._built, SeparationError):
            assert engine.separation is not None
            return self._limits(counts, engine.separation)
        solution = engine.solve(counts, covariance=self.problem.se is not None)
        estimates = self._read(solution, counts)
        alike: dict[bytes, list[int]] = {}
        for fit, separation in solution.separations.items():
            alike.setdefault(separation.rows.tobytes(), []).append(fit)
        for fits in alike.values():
            limits = self._limits(counts[fits], solution.separations[fits[0]])
            estimates.put(np.array(fits), limits)
        return estimates

    def _limits(self, counts: Floats, separation: Separation) -> Estimates:
        """Return what the estimates tend to, where the same rows are separated."""
        kept, X = ~separation.rows, self.sample.X
        estimates = Estimates.missing(len(counts), self.problem.width)
        # These fits leave the same directions free, since they keep the same rank.
        is_typical = np.ones(len(counts), dtype=bool)
        if X[kept].any():
            solver, own = self._on_rows(kept, by_cluster=False), counts[:, kept]
            estimates = solver._on_counted_rows(own)
            is_typical = ~solver._moments(own)[1]
            is_typical[list(estimates.failures)] = False
        for fit in range(len(counts)):
            estimates.failures.setdefault(fit, SEPARATED)
        if self.problem.combinations is None:
            return estimates
        signs = separation.signs
        groups = [(np.flatnonzero(is_typical), kept)] if is_typical.any() else []
        for fit in np.flatnonzero(~is_typical).tolist():
            if estimates.failures[fit] == SEPARATED:
                rest = counts[fit] > 0
                rest[rest] = ~separated_rows(X[rest], signs[rest])
                groups.append((np.array([fit]), rest))
        for fits, rest in groups:
            runaways, drawn = (X * signs[:, None])[~rest], counts[fits][:, ~rest] > 0
            limits = infinite_limits(self.combinations, X[rest], runaways, drawn)
            known = estimates.estimate[fits]
            estimates.estimate[fits] = np.where(np.isnan(known), limits, known)
        return estimates

    def _on_counted_rows(self, counts: Floats) -> Estimates:
        """Fit counts of rows, whole or not, without rescaling them."""
        estimates, doubtful = self._all_doubtful(len(counts))
        with suppress(FitError):
            estimates, doubtful = self._quickly_reweighted(counts, copies=True)
        for fit in np.flatnonzero(doubtful & counts.any(axis=1)):
            own = counts[fit]
            if (own % 1).any():
                problem = self.problem.on(self.sample.with_shares(own).take(own > 0))
            else:
                problem = self.reweighted_problem(own, copies=True)
            estimates.put(np.array([fit]), fit_afresh(problem))
        return estimates

    def _read(self, solution: Solution, counts: Floats) -> Estimates:
        """Turn an engine's coefficients into the estimates that were asked for."""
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
