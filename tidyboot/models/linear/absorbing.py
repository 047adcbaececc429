"""Least squares with fixed effects that are absorbed, and not estimated.

`algebra.effects` takes the effects out of one sample. Doing that again for each
resample would be slow, so there are three shortcuts, all of them exact:

    1. An effect nested in the clusters, such as a firm's when firms are drawn, has the
       same means in every copy of a cluster. It is taken out once.
    2. Any other effect's means change with the resample. If it has few levels, as years
       do, it stays in the design as dummies, whose coefficients are not reported.
    3. One large effect that is not nested can be taken out of each resample's cross
       products, by `WithinProducts`.

Where none applies, each resample is fitted from its own rows.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tidyboot.algebra.effects import Effects, apart_in_copies, is_nested, singletons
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
_CLUSTER_IT = "Pass the column of the largest fixed effect as cluster=."


class WithEffects(Solver):
    """Fits the slopes of a sample that has `effects`.

    Each task goes to a plain solver for which some effects are absorbed and the others
    are dummies. All such solvers give the same slopes.
    """

    def __init__(self, problem: Problem) -> None:
        self._within = linear_fit(problem)
        super().__init__(replace(problem, basis=self._within.basis))
        codes, effects = problem.sample.effects, self._within.problem.absorbed
        assert codes is not None
        assert effects is not None
        self._codes, self._effects = codes, effects
        self._is_nested = _nesting(codes, problem.clusters)
        self._dummies = _dummies_beside(codes, self._is_nested)
        self._solvers = {np.ones_like(self._is_nested).tobytes(): self._within}
        self._is_largest = np.arange(codes.shape[1]) == _levels(codes).argmax()
        self._is_quicker_by_level = (
            self._dummies > min(_QUICK_DUMMIES, MOST_DUMMIES)
            and _dummies_beside(codes, self._is_largest) <= MOST_DUMMIES
        )

    @property
    def caution(self) -> str:
        return self._within.caution

    def serial_correlation(self) -> float:
        """Return the correlation of successive residuals within the largest effect."""
        levels = Partition(self._effects.codes[0])
        residuals = self._within.residuals[levels.order]
        codes = levels.codes[levels.order]
        pairs = np.flatnonzero(codes[1:] == codes[:-1])
        if not (len(pairs) and residuals.any()):
            return math.nan
        seen = np.mean(residuals[pairs] * residuals[pairs + 1]) / np.mean(residuals**2)
        # Less their mean, T independent errors have a correlation of -1 / (T - 1).
        return min(float(seen + np.mean(1 / (levels.sizes[codes[pairs]] - 1))), 1.0)

    def perturbed(self, pieces: Iterable[Floats]) -> Estimates:
        root = np.sqrt(self.problem.sample.weights)  # The errors are multiplied by it.

        def less_effects(errors: Floats) -> Floats:
            within = self._effects.remove((errors / root).T).T
            return np.asarray(np.multiply(within, root, order="C"))

        return self._within.with_se(self.problem.se).perturbed(pieces, less_effects)

    def leave_out(self, groups: Ints) -> Shifts | None:
        absorbed = _nesting(self._codes, groups)
        if _dummies_beside(self._codes, absorbed) > MOST_DUMMIES:
            return None
        return self._absorbing(absorbed).leave_out(groups)

    def effective_df(self, groups: Ints) -> Floats | None:
        dummies = _dummies_beside(self._codes, self._absorbable("CR2", groups)[0])
        if dummies > MOST_DUMMIES and len(groups) * dummies**2 > _CHEAP_DUMMIES:
            return None
        _, df = self.over_units("CR2", groups).errors("CR2", groups, is_exact=False)
        return np.append(df, np.full(self.problem.width - len(df), np.nan))

    def over_units(self, kind: str, groups: Ints) -> LinearFit:
        """Return the fit in the form that "CR2" or "CR3" errors over `groups` need.

        They depend on the whole hat matrix, so some effects must be put back as
        dummies.
        """
        absorbed, levels = self._absorbable(kind, groups)
        advice = "Use se='cluster' or 'HC3', or absorb fewer effects."
        return self._absorbing(absorbed, advice).as_linear(levels)

    def _absorbable(self, kind: str, groups: Ints) -> tuple[Flags, Ints | None]:
        """Mark the effects that CR2 or CR3 can leave absorbed.

        Those are the effects nested in the groups; for weighted CR2, the weights must
        also be constant in each level. If the groups are single rows it is the largest
        effect, whose levels are then returned too.
        """
        absorbed = _nesting(self._codes, groups)
        if kind == "CR2" and is_weighted(self.sample.weights):
            weights = np.unique(self.sample.weights, return_inverse=True)[1]
            return absorbed & _nesting(self._codes, weights), None
        if not are_single_rows(groups):
            return absorbed, None
        return self._is_largest, self._codes[:, self._is_largest.argmax()]

    def _absorbing(self, absorbed: Flags, advice: str = _CLUSTER_IT) -> LeastSquares:
        """Return the solver that absorbs the marked effects; small ones are kept."""
        key = absorbed.tobytes()
        solver = self._solvers.get(key) or _taking_out(self.problem, absorbed, advice)
        solver = solver.with_se(self.problem.se)
        if _dummies_beside(self._codes, absorbed) <= MOST_DUMMIES:
            self._solvers[key] = solver
        return solver

    def _fit_original(self) -> Estimates:
        sample, clusters = self.sample, self.problem.clusters
        if (kept := ~singletons(self._codes)).all():
            return self._within.with_se(self.problem.se).original
        if not kept.any():
            raise FitError("Each row is alone in a level of a fixed effect.")
        codes = None if clusters is None else group_codes_of(clusters[kept])
        rest = linear_fit(self.problem.on(sample.take(kept), codes))
        fit, totals = rest.original, self._within.totals
        if totals:
            # As with dummies, a singleton adds to the total sum of squares.
            residual = np.array([rest.residuals @ rest.residuals])
            n, df = np.array([[len(kept)], [rest.df_resid]])
            measures = totals.measures(residual, totals.of_sample, n, df)
            fit.estimate[:, -measures.size :] = measures
        return fit

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        # Sums by level give no rows for a sandwich, and merge a cluster's copies.
        needs_df = self.problem.se or self.problem.with_glance
        merges_copies = needs_df and self._is_nested.any()
        suits_levels = not (self.problem.has_robust_se or merges_copies)
        if suits_levels and self._is_quicker_by_level:
            absorbed = self._is_largest
        elif self._dummies <= MOST_DUMMIES:
            absorbed = self._is_nested
        else:
            return self._all_doubtful(len(counts))
        return self._absorbing(absorbed)._quickly_reweighted(counts, copies)

    def _on_copies(self, sample: Sample, clusters: Ints | None) -> Problem:
        sample = apart_in_copies(sample, self._is_nested, clusters)
        return self.problem.on(sample, clusters)


def linear_fit(problem: Problem) -> LeastSquares:
    """Return the ordinary or two-stage solver, with every effect taken out."""
    sample = problem.sample
    response = sample.y - sample.offset if problem.with_glance else None
    if sample.effects is not None:
        effects = Effects(sample.effects, sample.weights, problem.clusters)
        sample, basis, of_instruments = effects.taken_out_of(sample)
        problem = replace(problem, sample=sample, basis=basis, absorbed=effects)
        problem = replace(problem, instrument_basis=of_instruments)
    solver = LeastSquares if sample.instruments is None else TwoStage
    return solver(problem, response)


def with_dummies(problem: Problem) -> LeastSquares:
    """Return a solver that absorbs the nested effects, with dummies for the rest.

    Unlike that of `linear_fit`, its basis stays valid when clusters are reweighted or
    left out.
    """
    sample = problem.sample
    if sample.effects is None:
        return linear_fit(problem)
    return _taking_out(problem, _nesting(sample.effects, problem.clusters), _CLUSTER_IT)


def fit_over_units(problem: Problem, kind: str, groups: Ints) -> LinearFit:
    """Return a problem's fit in the form that "CR2" or "CR3" errors need."""
    if problem.sample.effects is None:
        return linear_fit(problem).as_linear()
    return WithEffects(problem).over_units(kind, groups)


def _taking_out(problem: Problem, absorbed: Flags, advice: str) -> LeastSquares:
    """Return a solver that absorbs the marked effects, with dummies for the others.

    It reports only the problem's own estimates. `advice` ends the error if the dummies
    would not fit in memory.
    """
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
    return _dummies_beside(sample.effects, _nesting(sample.effects, clusters))


def _dummies_beside(effects: Ints, absorbed: Flags) -> int:
    """Count the dummies of the effects not absorbed, with an intercept if none is."""
    return int((_levels(effects)[~absorbed] - 1).sum() + (not absorbed.any()))


def _levels(effects: Ints) -> Ints:
    """Count each effect's levels."""
    return np.array([np.count_nonzero(np.bincount(own)) for own in effects.T])


def _nesting(effects: Ints, clusters: Ints | None) -> Flags:
    """Mark the effects that are nested in the clusters."""
    return np.array([is_nested(codes, clusters) for codes in effects.T])
