"""Least squares with fixed effects that are absorbed, and not estimated.

An effect nested in the clusters is the same in every copy of a cluster, so it can be
taken out once. Any other effect changes with the resample, and is kept as dummies if it
has few levels, as years do. One large effect that is not nested can be taken out of
each resample's cross products. Failing that, each is fitted from its own rows.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tidyboot.algebra.effects import Effects, is_nested, singletons
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.satterthwaite import (
    LinearFit,
    are_single_rows,
    is_weighted,
)
from tidyboot.models.linear.two_stage import TwoStage
from tidyboot.models.solver import Problem, Shifts, Solver
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.memory import require_memory
from tidyboot.support.partition import Partition, group_codes_of

# With more dummies than this, fitting each resample from its rows is about as quick.
MOST_DUMMIES = 64
# With more than this, it is quicker to take the largest effect out of the sums.
_QUICK_DUMMIES = 40
# The dummies, their demeaned copy, and the basis with its working copies.
_COPIES_OF_DUMMIES = 6
# Rows times dummies squared that take about 0.01 s, for degrees of freedom alone.
_CHEAP_DUMMIES = 2**24


class WithEffects(Solver):
    """Fits the slopes of a sample that has `effects`."""

    def __init__(self, problem: Problem) -> None:
        self._within = linear_fit(problem)
        super().__init__(replace(problem, basis=self._within.basis))
        self._is_nested = _nesting(problem.sample, problem.clusters)
        dummies = dummies_needed(problem.sample, problem.clusters)
        self._has_many_dummies = dummies > min(_QUICK_DUMMIES, MOST_DUMMIES)

    @property
    def caution(self) -> str:
        return self._within.caution

    def serial_correlation(self) -> float:
        """Correlate neighbours within the levels of the largest effect."""
        assert self._within.problem.absorbed is not None
        levels = Partition(self._within.problem.absorbed.codes[0])
        residuals, codes = (
            self._within.residuals[levels.order],
            levels.codes[levels.order],
        )
        pairs = np.flatnonzero(codes[1:] == codes[:-1])
        if not (len(pairs) and residuals.any()):
            return math.nan
        seen = np.mean(residuals[pairs] * residuals[pairs + 1]) / np.mean(residuals**2)
        # Less their mean, T independent errors have a correlation of -1 / (T - 1).
        return min(float(seen + np.mean(1 / (levels.sizes[codes[pairs]] - 1))), 1.0)

    def perturbed(self, pieces: Iterable[Floats]) -> Estimates:
        effects = self._within.problem.absorbed
        assert effects is not None
        left = (np.ascontiguousarray(effects.remove(piece.T).T) for piece in pieces)
        return self._within.with_se(self.problem.se).perturbed(left)

    def leave_out(self, groups: Ints) -> Shifts | None:
        clusters = self.problem.clusters
        if clusters is not None and np.array_equal(groups, clusters):
            return (
                None if self._by_cluster is None else self._by_cluster.leave_out(groups)
            )
        if dummies_needed(self.sample, groups) > MOST_DUMMIES:
            return None
        return with_dummies(replace(self.problem, clusters=groups)).leave_out(groups)

    def effective_df(self, groups: Ints) -> Floats | None:
        assert self.sample.effects is not None
        absorbed, _ = _absorbable(self.sample, "CR2", groups)
        dummies = _dummies_beside(self.sample.effects, absorbed)
        if dummies > MOST_DUMMIES and len(groups) * dummies**2 > _CHEAP_DUMMIES:
            return None
        fit = self.over_units("CR2", groups)
        return fit.errors("CR2", groups, is_exact=False)[1]

    def over_units(self, kind: str, groups: Ints) -> LinearFit:
        """Give the fit with a dummy for each level that CR2 or CR3 needs."""
        absorbed, levels = _absorbable(self.sample, kind, groups)
        if absorbed.all():
            return self._within.as_linear(levels)
        if np.array_equal(absorbed, self._is_nested) and self._by_cluster is not None:
            return self._by_cluster.as_linear(levels)
        if levels is not None and self._by_level is not None:
            return self._by_level.as_linear(levels)
        advice = "Use se='cluster' or 'HC3', or absorb fewer effects."
        return _taking_out(self.problem, absorbed, advice).as_linear(levels)

    def _fit_original(self) -> Estimates:
        sample, clusters = self.sample, self.problem.clusters
        assert sample.effects is not None
        if (kept := ~singletons(sample.effects)).all():
            return self._within.with_se(self.problem.se).original
        if not kept.any():
            raise FitError("Each row is alone in a level of a fixed effect.")
        codes = None if clusters is None else group_codes_of(clusters[kept])
        return linear_fit(self.problem.on(sample.take(kept), codes)).original

    @cached_property
    def _by_cluster(self) -> LeastSquares | None:
        if dummies_needed(self.sample, self.problem.clusters) > MOST_DUMMIES:
            return None
        return with_dummies(self.problem)

    @cached_property
    def _by_level(self) -> LeastSquares | None:
        assert self.sample.effects is not None
        levels = _levels(self.sample.effects)
        is_largest = np.arange(len(levels)) == levels.argmax()
        if (levels[~is_largest] - 1).sum() > MOST_DUMMIES:
            return None
        return _taking_out(self.problem, is_largest)

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        se = self.problem.se
        # Sums by level give no rows for a sandwich, and merge a cluster's copies.
        suits_levels = not (
            self.problem.has_robust_se or (se and self._is_nested.any())
        )
        solver = self._by_level if suits_levels and self._has_many_dummies else None
        if (solver := solver or self._by_cluster) is None:
            return self._all_doubtful(len(counts))
        return solver.with_se(se)._quickly_reweighted(counts, copies)

    def _on_copies(self, sample: Sample, clusters: Ints | None) -> Problem:
        """Give each copy of a cluster its own levels of the effects nested in it."""
        assert sample.effects is not None
        if clusters is not None and len(clusters):
            apart = sample.effects * (clusters.max() + 1) + clusters[:, None]
            codes = np.where(self._is_nested, apart, sample.effects)
            sample = replace(
                sample, effects=np.array([*map(group_codes_of, codes.T)]).T
            )
        return self.problem.on(sample, clusters)


def linear_fit(problem: Problem) -> LeastSquares:
    """Fit by one stage or two, to what is left once any effects are taken out."""
    sample = problem.sample
    if sample.effects is not None:
        effects = Effects(sample.effects, sample.weights, problem.clusters)
        sample, basis, of_instruments = effects.taken_out_of(sample)
        problem = replace(
            problem,
            sample=sample,
            basis=basis,
            absorbed=effects,
            instrument_basis=of_instruments,
        )
    return LeastSquares(problem) if sample.instruments is None else TwoStage(problem)


def with_dummies(problem: Problem) -> LeastSquares:
    """Take out only the effects nested in the clusters; the rest become terms."""
    sample = problem.sample
    if sample.effects is None:
        return linear_fit(problem)
    return _taking_out(problem, _nesting(sample, problem.clusters))


def fit_over_units(problem: Problem, kind: str, groups: Ints) -> LinearFit:
    """Give what CR2 or CR3 needs of a problem's least-squares fit."""
    if problem.sample.effects is None:
        return linear_fit(problem).as_linear()
    return WithEffects(problem).over_units(kind, groups)


def _absorbable(sample: Sample, kind: str, groups: Ints) -> tuple[Flags, Ints | None]:
    """Mark the effects that need no dummies; give the levels of any across units."""
    assert sample.effects is not None
    absorbed = _nesting(sample, groups)
    if kind == "CR2" and is_weighted(sample.weights):
        weights = np.unique(sample.weights, return_inverse=True)[1]
        return absorbed & _nesting(sample, weights), None
    if not are_single_rows(groups):
        return absorbed, None
    largest = _levels(sample.effects).argmax()
    return np.arange(len(absorbed)) == largest, sample.effects[:, largest]


def _taking_out(
    problem: Problem,
    absorbed: Flags,
    advice: str = "Pass the column of the largest fixed effect as cluster=.",
) -> LeastSquares:
    sample = problem.sample
    assert sample.effects is not None
    n, width = len(sample.y), _dummies_beside(sample.effects, absorbed)
    require_memory(
        8.0 * n * width * _COPIES_OF_DUMMIES,
        f"A dummy for each of {width:,} levels that are not nested in the clusters",
        advice,
    )
    columns = [np.ones((n, int(not absorbed.any())), bool)]
    for codes in map(group_codes_of, sample.effects.T[~absorbed]):
        columns.append(codes[:, None] == np.arange(1, codes.max() + 1))
    instruments, slopes = sample.instruments, problem.combinations
    if instruments is not None:
        instruments = np.hstack([*columns, instruments])
    sample = replace(
        sample,
        X=np.hstack([*columns, sample.X]),
        instruments=instruments,
        effects=sample.effects[:, absorbed] if absorbed.any() else None,
    )
    slopes = np.eye(len(problem.terms)) if slopes is None else slopes
    combinations = np.hstack([np.zeros((len(slopes), width)), slopes])
    return linear_fit(
        replace(problem, sample=sample, basis=None, combinations=combinations)
    )


def dummies_needed(sample: Sample, clusters: Ints | None) -> int:
    """Count the columns that stand for the effects not nested in the clusters."""
    if sample.effects is None:
        return 0
    return _dummies_beside(sample.effects, _nesting(sample, clusters))


def _dummies_beside(effects: Ints, absorbed: Flags) -> int:
    return int((_levels(effects)[~absorbed] - 1).sum() + (not absorbed.any()))


def _levels(effects: Ints) -> Ints:
    return np.array([np.count_nonzero(np.bincount(own)) for own in effects.T])


def _nesting(sample: Sample, clusters: Ints | None) -> Flags:
    assert sample.effects is not None
    return np.array([is_nested(codes, clusters) for codes in sample.effects.T])
