"""Least squares on many resamples, as corrections to the original fit.

Let X = QR, with weights folded into the rows, and let the original fit have coordinates
c = Q'y and residuals e. A resample with the diagonal matrix of counts C has the
coordinates

    c + (Q'CQ)^-1 Q'Ce,

so it only has to regress e on Q. Q'CQ is close to the identity, however badly X is
conditioned. If X is kept and new errors u are drawn, the coordinates are c + Q'u.
Leaving out a group of rows g, as the jackknife does, changes them by

    -(I - Q_g'Q_g)^-1 Q_g'e_g = -Q_g'(I - Q_g Q_g')^-1 e_g

(Cook and Weisberg 1982, "Residuals and Influence in Regression"). `readout` turns
coordinates into the estimates that were asked for. Any resample for which these
shortcuts may have lost digits is marked as doubtful, and refitted from its own rows.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tidyboot.algebra.normal_equations import (
    LostRank,
    Solved,
    needs_directions,
    solve_moments,
    what_is_lost,
)
from tidyboot.algebra.products import (
    CellProducts,
    CrossProducts,
    WithinProducts,
    tiled_product,
)
from tidyboot.algebra.sample import Sample
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.fitted_rows import SharedRows, StackedRows, padded
from tidyboot.models.linear.goodness import Goodness, Totals, spans_constant
from tidyboot.models.linear.sandwich import (
    FULL_LEVERAGE,
    FittedRows,
    robust_covariances,
)
from tidyboot.models.linear.satterthwaite import LinearFit
from tidyboot.models.solver import Problem, Shifts, Solver, fit_afresh
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.batching import IN_MEMORY, blocks
from tidyboot.support.partition import Partition

# A residual sum this small beside the total has lost digits to cancellation.
_NEARLY_EXACT_FIT = 1e-5
# Other rows must hold this share of a direction's information, for us to divide by it.
_ENOUGH_REMAINS = 1e-5
_ROUNDING = 1e-13  # A row with less of a direction than this has none of it.


class LeastSquares(Solver):
    """The least-squares solver.

    `Q` and `residuals` are those of the rows multiplied by the square roots of their
    weights. `response` is y less the offset, before any effects were taken out.
    """

    def __init__(self, problem: Problem, response: Floats | None = None) -> None:
        super().__init__(problem)
        self.totals: Totals | None = None
        if problem.with_glance and (problem.absorbed or not self.sample.is_plain):
            assert response is not None
            weights = self.sample.weights
            is_centred = bool(problem.absorbed) or spans_constant(self.basis.Q, weights)
            self.totals = Totals(response, weights, problem.clusters, is_centred)
        self.Q, design = self._axes()
        target = (self.sample.y - self.sample.offset) * np.sqrt(self.sample.weights)
        self._coordinates = target @ self.Q
        self.residuals = target - design @ self._coordinates
        leftover = self.residuals @ self.Q
        self._coordinates += leftover
        self.residuals -= design @ leftover

    def _axes(self) -> tuple[Floats, Floats]:
        """Return the orthonormal columns to regress on, and the design in that basis.

        They differ only in two-stage least squares.
        """
        return self.basis.Q, self.basis.Q

    @property
    def df_resid(self) -> float:
        """The number of rows, less the rank of the design and any absorbed levels."""
        absorbed = self.problem.absorbed
        taken = absorbed.parameters()[0] if absorbed else 0
        return float(len(self.Q) - self.basis.rank - taken)

    @property
    def leverages(self) -> Floats:
        """The diagonal of the hat matrix, including any absorbed effects."""
        own = np.einsum("ij,ij->i", self.Q, self.Q)
        return np.asarray(own + self._absorbed_leverages())

    def adjusted_residuals(self, adjust: str) -> Floats:
        """Return the residuals, enlarged if asked to have the variance of the errors.

        "rescale" multiplies them by sqrt(n / df), and "leverage" divides each by sqrt(1
        - h). Any other `adjust` leaves them as they are.
        """
        n = len(self.Q)
        slack = np.full(n, self.df_resid / n if adjust == "rescale" else 1.0)
        if adjust == "leverage":
            h = self.leverages
            slack = np.where(h < FULL_LEVERAGE, 1 - h, np.inf)
        return np.asarray(self.residuals / np.sqrt(slack))

    def serial_correlation(self) -> float:
        centred = self.residuals - self.residuals.mean()
        return float(centred[1:] @ centred[:-1]) / (float(centred @ centred) or np.nan)

    def perturbed(
        self,
        pieces: Iterable[Floats],
        less_effects: Callable[[Floats], Floats] = np.asarray,
    ) -> Estimates:
        """Fit new errors, from which `less_effects` takes any absorbed effects."""
        totals: list[Floats] = []

        def prepared(errors: Floats) -> Floats:
            if self.totals:
                totals.append(self.totals.perturbed(errors - self.residuals))
            return less_effects(errors)

        pieces = map(prepared, pieces)
        if self.problem.has_robust_se:
            pieces = [piece.copy() for piece in pieces]
        solutions, residuals = zip(*map(self._project, pieces), strict=True)
        residual, n = np.concatenate(residuals), len(self.Q)
        solved = Solved.orthonormal(np.concatenate(solutions).T, residual)

        def rows() -> SharedRows:
            errors = np.vstack([*pieces])
            return self._shared_rows(errors, solved, np.ones((1, n)), copies=True)

        total = np.concatenate(totals) if totals else None
        return self._estimates(solved, np.full(len(residual), float(n)), rows, total)

    def leave_out(self, groups: Ints) -> Shifts | None:
        return self.linear_shifts(groups)

    def effective_df(self, groups: Ints) -> Floats | None:
        _, df = self.as_linear().errors("CR2", groups, is_exact=False)
        return np.append(df, np.full(self.problem.width - len(df), np.nan))

    def as_linear(self, levels: Ints | None = None) -> LinearFit:
        """Return the original fit in the form that CR2 and CR3 errors need.

        `levels` are those of an absorbed effect that is shared among single rows.
        """
        weights = self.sample.weights
        return LinearFit(self.Q, self.readout, self.residuals, weights, levels)

    def linear_shifts(self, groups: Ints) -> Shifts:
        """Yield the changes in the estimates as each group of rows is left out.

        They are exact for ordinary least squares. With instruments they hold the first
        stage fixed. An estimate that needs the group is NaN.
        """
        shifts, doubtful, lost = _deletion_shifts(self.Q, self.residuals, groups)
        problem = replace(self.problem, se=None, absorbed=None, instrument_basis=None)
        problem = replace(problem, with_glance=problem.with_glance and not self.totals)
        refitted = np.empty((doubtful.sum(), problem.width))
        for position, group in enumerate(np.flatnonzero(doubtful)):
            original = self.original.estimate
            rest = problem.on(self.sample.take(groups != group))
            refitted[position] = (
                fit_afresh(rest).estimate - original[:, : problem.width]
            )
        for outputs in blocks(len(self.readout), len(shifts), IN_MEMORY):
            readout = self.readout[outputs]
            block = shifts @ readout.T
            block[doubtful] = refitted[:, : len(self.readout)][:, outputs]
            for lone, directions in lost.items():
                block[lone, needs_directions(readout, directions)] = np.nan
            yield outputs, block
        if self.problem.with_glance:
            measures = slice(len(self.readout), None)
            ranks = np.full(len(shifts), self.basis.rank)
            for lone, directions in lost.items():
                ranks[lone] -= len(directions)
            if self.totals:
                block = self._measures_without(groups, shifts, ranks, doubtful)
                block -= self.original.estimate[:, measures]
            else:
                block = self._goodness.without(groups, shifts, self.residuals, ranks)
                block -= self.original.estimate[:, measures]
                block[doubtful] = refitted[:, measures]
            yield measures, block

    def _measures_without(
        self, groups: Ints, shifts: Floats, ranks: Ints, doubtful: Flags
    ) -> Floats:
        """Measure the fit without each group, in which absorbed effects are nested."""
        assert self.totals is not None
        assert self.problem.absorbed is not None
        Q, e, absorbed = self.Q, self.residuals, self.problem.absorbed
        residual = e @ e - np.bincount(groups, e * (e - np.vecdot(Q, shifts[groups])))
        for group in np.flatnonzero(doubtful):
            rest = groups != group
            shift, _, ranks[group], _ = np.linalg.lstsq(Q[rest], e[rest])
            residual[group] = np.square(e[rest] - Q[rest] @ shift).sum()
        n = len(Q) - np.bincount(groups) * 1.0
        df = n - ranks - absorbed.parameters()
        for own in absorbed.codes:
            df += np.bincount(groups, 1 / np.bincount(own)[own]).round()
        return self.totals.measures(residual, self.totals.without(groups), n, df)

    def _project(self, errors: Floats) -> tuple[Floats, Floats]:
        """Regress (b, n) errors on Q; return the coordinates and residual sums."""
        solution, total = tiled_product(errors, self.Q), np.vecdot(errors, errors)
        residual = total - np.vecdot(solution, solution)
        if (lossy := residual < _NEARLY_EXACT_FIT * total).any():
            remade = errors[lossy] - solution[lossy] @ self.Q.T
            residual[lossy] = np.vecdot(remade, remade)
        return solution, residual

    def _fit_original(self) -> Estimates:
        shares, clusters = self.sample.shares, self.problem.clusters
        if shares is None or not self.problem.has_robust_se:
            return self.perturbed([self.residuals[None]])
        p, squares = self.basis.rank, np.array([self.residuals @ self.residuals])
        solved = Solved.orthonormal(np.zeros((p, 1)), squares)
        codes = None if clusters is None else clusters[None]
        of_fit = self.Q[None], self.residuals[None], solved, codes, shares[None]
        rows = StackedRows(*of_fit, self._absorbed_leverages)
        total = self.totals.of_sample if self.totals else None
        return self._estimates(
            solved, np.full(1, len(shares) * 1.0), lambda: rows, total
        )

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        moments, total = self._unit_products.sums(counts)
        if not copies and self.problem.with_glance:
            # Of all the results, only sigma depends on the scale of the weights.
            scales = len(self.Q) / np.where(total > 0, total, 1)
            counts = counts * scales[:, None]
            moments, total = moments * scales, total * scales
        solved, rows = self._solve_counts(moments, total / len(self.Q), counts, copies)
        n = total if copies else np.full(len(counts), float(len(self.Q)))
        squares = self.totals.reweighted(counts) if self.totals else None
        estimates = self._estimates(
            solved, n, rows, squares, counts if copies else None
        )
        return estimates, self._doubtful(solved, moments)

    def _solve_counts(
        self, moments: Floats, scale: Floats, counts: Counts, copies: bool
    ) -> tuple[Solved, Callable[[], FittedRows]]:
        """Solve each resample's normal equations, including those that lost rank.

        Also return a function that gives the fits' rows, which only robust standard
        errors need.
        """
        solved = solve_moments(moments, scale)
        if solved.ill_conditioned.any():
            lost = LostRank.of(moments, solved.ill_conditioned)
            needed = lost.units_needed(self.Q, self.problem.clusters)
            solved = lost.only(lost.in_counts(counts, *needed)).mend(solved, moments)
        return solved, lambda: self._shared_rows(
            self.residuals, solved, self.row_counts(counts), copies=copies
        )

    def _quickly_separately(
        self, rows: Sample, sizes: Ints, clusters: Ints | None
    ) -> tuple[Estimates, Flags]:
        with np.errstate(all="ignore"):
            Q = self.basis.coordinates(rows.X)
            errors = rows.y - rows.offset - Q @ self._coordinates
            weighted = np.column_stack([Q, errors]) * np.sqrt(rows.weights)[:, None]
            stacks = padded(weighted, sizes, 0.0)
            moments = (stacks.transpose(0, 2, 1) @ stacks).transpose(1, 2, 0)
        share = padded(rows.weights, sizes, 0.0).sum(axis=1) / self.sample.weights.sum()
        solved = solve_moments(moments, share)
        if solved.ill_conditioned.any():
            lost = LostRank.of(moments, solved.ill_conditioned)
            solved = lost.only(lost.in_rows(stacks[:, :, :-1])).mend(solved, moments)
        codes = None if clusters is None else padded(clusters, sizes, -1)
        shares = None if rows.shares is None else padded(rows.shares, sizes, 0.0)
        fitted = StackedRows(stacks[:, :, :-1], stacks[:, :, -1], solved, codes, shares)
        estimates = self._estimates(solved, sizes.astype(np.float64), lambda: fitted)
        # Other rows may reach into directions that this basis has dropped.
        reduced = self.basis.rank < rows.X.shape[1]
        return estimates, self._doubtful(solved, moments) | reduced

    @cached_property
    def _unit_products(self) -> CrossProducts | CellProducts | WithinProducts:
        """What turns counts of rows or clusters into the cross products of Q and e."""
        absorbed, clusters = self.problem.absorbed, self.problem.clusters
        matrix = self._columns_to_sum()
        return (
            (absorbed and absorbed.products(matrix))
            or CellProducts.if_quicker(self.sample, matrix, clusters)
            or CrossProducts(matrix, clusters)
        )

    def _columns_to_sum(self) -> Floats:
        return np.vstack([self.Q.T, self.residuals]).T

    @cached_property
    def _row_products(self) -> CrossProducts:
        return CrossProducts(self.Q)

    @cached_property
    def _goodness(self) -> Goodness:
        return Goodness(self.Q, self._coordinates, self.sample.weights)

    def _shared_rows(
        self, errors: Floats, solved: Solved, counts: Floats, *, copies: bool
    ) -> SharedRows:
        of_fits = errors, solved, counts, copies, self.problem.clusters
        return SharedRows(
            self.Q, self._row_products, *of_fits, self._absorbed_leverages
        )

    def _absorbed_leverages(self) -> Floats | float:
        return self.problem.absorbed.leverages if self.problem.absorbed else 0.0

    def _absorbed_parameters(self, counts: Counts | None) -> Floats | float:
        if (absorbed := self.problem.absorbed) is None:
            return 0.0
        if self.problem.se == "cluster":
            return absorbed.parameters_across_clusters()
        return absorbed.parameters(counts)

    def _doubtful(self, solved: Solved, moments: Floats) -> Flags:
        """Mark the fits whose solution or residual sum may have lost digits."""
        accurate = solved.residual >= _NEARLY_EXACT_FIT * moments[-1, -1]
        if self.problem.se is None and not self.problem.with_glance:
            accurate = np.isfinite(moments[-1, -1])
        return np.asarray(solved.ill_conditioned | ~accurate)

    def _estimates(
        self,
        solved: Solved,
        n: Floats,
        rows: Callable[[], FittedRows],
        total: Floats | None = None,
        counts: Counts | None = None,
    ) -> Estimates:
        """Turn solutions into the estimates, standard errors and measures asked for.

        `n` holds each fit's number of rows. `total` is its sum of squares from
        `totals`, and `counts` tells which absorbed levels it drew.
        """
        ranks_lost, terms_lost = what_is_lost(solved, self.readout)
        p = self.basis.rank - ranks_lost + self._absorbed_parameters(counts)
        df = np.where(n > p, n - p, np.nan)
        with np.errstate(all="ignore"):
            estimate = (self._coordinates[:, None] + solved.solution).T @ self.readout.T
            each_df = np.zeros(estimate.shape) + df[:, None]
            fits = Estimates(estimate, estimate * np.nan, each_df)
            if self.problem.se is not None:
                self._add_std_errors(fits, solved, n, df, rows)
        if solved.lost is not None:
            fits.estimate[terms_lost] = fits.std_error[terms_lost] = np.nan
        if not self.problem.with_glance:
            return fits
        if self.totals and total is not None:
            # A clustered standard error counts the effects otherwise than sigma does.
            absorbed = self.problem.absorbed
            df = n - self.basis.rank + ranks_lost
            df = df - (absorbed.parameters(counts) if absorbed else 0)
            return fits.beside(self.totals.measures(solved.residual, total, n, df))
        sums = solved.grams, solved.solution, solved.residual
        return fits.beside(self._goodness.of_fits(*sums, n, df))

    def _add_std_errors(
        self,
        fits: Estimates,
        solved: Solved,
        n: Floats,
        df: Floats,
        rows: Callable[[], FittedRows],
    ) -> None:
        readout, kind = self.readout, str(self.problem.se)
        (k, p), systems = readout.shape, solved.inverse.shape[2]
        bread = readout @ solved.inverse.reshape(p, p * systems)
        bread = bread.reshape(k, p, systems)
        if kind == "classical":
            scale = (solved.residual / df)[:, None]
            variance = np.einsum("kpb,kp->bk", bread, readout) * scale
            if self.problem.with_covariance:
                fits.covariance = (readout @ bread).transpose(2, 0, 1) * scale[:, None]
        else:
            bread = np.ascontiguousarray(bread.transpose(2, 0, 1))
            half, own_df = robust_covariances(kind, rows(), bread, n, df)
            half[np.isnan(df)], fits.df[:] = np.nan, own_df[:, None]
            variance = np.vecdot(half, bread)
            if self.problem.with_covariance:
                fits.covariance = half @ bread.mT
        fits.std_error = np.sqrt(np.maximum(variance, 0))


def _deletion_shifts(
    Q: Floats, residuals: Floats, groups: Ints
) -> tuple[Floats, Flags, dict[int, Floats]]:
    """Return the (groups, p) changes in the coordinates as each group is left out.

    Also return flags for the groups whose change is unreliable and must be found by
    refitting, and a dict from each group without which the design loses rank to the
    lost directions, as rows. The change in those directions is given as 0.
    """
    partition = Partition(groups)
    sizes = partition.sizes
    p = Q.shape[1]
    shifts, doubtful = np.empty((len(sizes), p)), np.empty(len(sizes), bool)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for some in blocks(len(alike), size * p, IN_MEMORY):
            chosen = alike[some]
            rows = partition.order[partition.starts[chosen, None] + np.arange(size)]
            shifts[chosen], doubtful[chosen] = _downdate(Q[rows], residuals[rows])
    shifts[doubtful] = 0
    lost = {}
    for group in np.flatnonzero(doubtful).tolist():
        rows = partition.items_of(np.array([group]))
        left, overlaps, right = np.linalg.svd(Q[rows], full_matrices=False)
        remaining = 1 - overlaps**2
        kept = remaining > _ENOUGH_REMAINS
        # Subtracting from 1 cannot tell a lost direction from a far outlier's.
        elsewhere = Q @ right[~kept].T
        elsewhere[rows] = 0
        if np.abs(elsewhere).max(initial=0) < _ROUNDING:
            pull = (residuals[rows] @ left * overlaps)[kept] / remaining[kept]
            shifts[group], doubtful[group] = -pull @ right[kept], False
            lost[group] = right[~kept]
    return shifts, doubtful, lost


def _downdate(Q: Floats, residuals: Floats) -> tuple[Floats, Flags]:
    """Solve (I - Q'Q) shift = -Q'e for each group, in the smaller of its two forms."""
    count, size, p = Q.shape
    few_rows = size <= p
    overlap = Q @ Q.mT if few_rows else Q.mT @ Q
    target = residuals if few_rows else np.einsum("gip,gi->gp", Q, residuals)
    side = overlap.shape[1]
    moments = np.zeros((side + 1, side + 1, count))
    moments[:side, :side] = (np.eye(side) - overlap).transpose(1, 2, 0)
    moments[:side, side] = moments[side, :side] = -target.T
    solved = solve_moments(moments, 1.0)
    if few_rows:
        return np.einsum("gip,ig->gp", Q, solved.solution), solved.ill_conditioned
    return solved.solution.T, solved.ill_conditioned
