"""Least squares on many resamples, as corrections to the original fit.

With X = QR and residuals e, a resample only has to regress e on Q. Its normal
equations are then close to the identity, however badly X is conditioned.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tidyboot.algebra.batched import blocks
from tidyboot.algebra.cell_products import CellProducts
from tidyboot.algebra.lost_rank import LostRank, what_is_lost
from tidyboot.algebra.normal_equations import Solved, solve_moments
from tidyboot.algebra.products import WIDEST_FOR_TABLE, CrossProducts, tiled_product
from tidyboot.algebra.sample import Sample
from tidyboot.algebra.within_products import WithinProducts
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.deletion import (
    CELLS_AT_ONCE,
    deletion_shifts,
    needs_directions,
)
from tidyboot.models.linear.fitted_rows import SharedRows, StackedRows
from tidyboot.models.linear.goodness import Goodness
from tidyboot.models.linear.sandwich import (
    FULL_LEVERAGE,
    FittedRows,
    robust_covariances,
)
from tidyboot.models.linear.satterthwaite import LinearFit
from tidyboot.models.solver import Problem, Shifts, Solver, fit_afresh
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.partition import positions_within

# A residual sum this small beside the total has lost digits to cancellation.
_NEARLY_EXACT_FIT = 1e-5


class LeastSquares(Solver):
    """The least-squares solver; `residuals` carry the square roots of the weights."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.Q, design = self._axes()
        target = (self.sample.y - self.sample.offset) * np.sqrt(self.sample.weights)
        self._coordinates = target @ self.Q
        self.residuals = target - design @ self._coordinates
        leftover = self.residuals @ self.Q
        self._coordinates += leftover
        self.residuals -= design @ leftover

    def _axes(self) -> tuple[Floats, Floats]:
        """Give the orthonormal columns to regress on, and the design that they fit."""
        return self.basis.Q, self.basis.Q

    @property
    def df_resid(self) -> float:
        absorbed = self.problem.absorbed
        taken = absorbed.parameters()[0] if absorbed else 0
        return float(len(self.Q) - self.basis.rank - taken)

    @property
    def leverages(self) -> Floats:
        own = np.einsum("ij,ij->i", self.Q, self.Q)
        return np.asarray(own + self._absorbed_leverages())

    def adjusted_residuals(self, adjust: str) -> Floats:
        """Return residuals as they are, or enlarged to the errors' variance."""
        n = len(self.Q)
        slack = np.full(n, self.df_resid / n if adjust == "rescale" else 1.0)
        if adjust == "leverage":
            h = self.leverages
            slack = np.where(h < FULL_LEVERAGE, 1 - h, np.inf)
        return np.asarray(self.residuals / np.sqrt(slack))

    def serial_correlation(self) -> float:
        centred = self.residuals - self.residuals.mean()
        return float(centred[1:] @ centred[:-1]) / (float(centred @ centred) or np.nan)

    def perturbed(self, pieces: Iterable[Floats]) -> Estimates:
        if self.problem.has_robust_se:
            pieces = [piece.copy() for piece in pieces]
        solutions, residuals = zip(*map(self._project, pieces), strict=True)
        residual, n = np.concatenate(residuals), len(self.Q)
        solved = Solved.orthonormal(np.concatenate(solutions).T, residual)
        return self._estimates(
            solved,
            np.full(len(residual), float(n)),
            lambda: self._shared_rows(
                np.vstack([*pieces]), solved, np.ones((1, n)), copies=True
            ),
        )

    def leave_out(self, groups: Ints) -> Shifts | None:
        return self.linear_shifts(groups)

    def effective_df(self, groups: Ints) -> Floats | None:
        _, df = self.as_linear().errors("CR2", groups, is_exact=False)
        return np.append(df, np.full(self.problem.width - len(df), np.nan))

    def as_linear(self, levels: Ints | None = None) -> LinearFit:
        """Give the arrays of the original fit; `levels` are of an absorbed effect."""
        weights = self.sample.weights
        return LinearFit(self.Q, self.readout, self.residuals, weights, levels)

    def linear_shifts(self, groups: Ints) -> Shifts:
        """Give the change in the regression on Q as each group of rows is left out."""
        shifts, doubtful, lost = deletion_shifts(self.Q, self.residuals, groups)
        problem = replace(self.problem, se=None, absorbed=None, instrument_basis=None)
        refitted = np.empty((doubtful.sum(), problem.width))
        for position, group in enumerate(np.flatnonzero(doubtful)):
            rest = problem.on(self.sample.take(groups != group))
            refitted[position] = fit_afresh(rest).estimate - self.original.estimate
        for outputs in blocks(len(self.readout), CELLS_AT_ONCE // len(shifts)):
            readout = self.readout[outputs]
            block = shifts @ readout.T
            block[doubtful] = refitted[:, : len(self.readout)][:, outputs]
            for lone, directions in lost.items():
                block[lone, needs_directions(readout, directions)] = np.nan
            yield slice(outputs.start, outputs.start + len(readout)), block
        if self.problem.with_glance:
            measures = slice(len(self.readout), None)
            ranks = np.full(len(shifts), self.basis.rank)
            ranks[list(lost)] -= np.array(
                [len(each) for each in lost.values()], np.intp
            )
            block = self._goodness.without(groups, shifts, self.residuals, ranks)
            block -= self.original.estimate[:, measures]
            block[doubtful] = refitted[:, measures]
            yield measures, block

    def _project(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return each row's coordinates, and its sum of squares outside the basis."""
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
        rows = StackedRows(
            self.Q[None],
            self.residuals[None],
            solved,
            codes,
            shares[None],
            self._absorbed_leverages,
        )
        return self._estimates(solved, np.array([len(shares) * 1.0]), lambda: rows)

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        moments, total = self._unit_products.sums(counts)
        if not copies and self.problem.with_glance:
            # Of all the results, only sigma depends on the scale of the weights.
            scales = len(self.Q) / np.where(total > 0, total, 1)
            counts, moments, total = (
                counts * scales[:, None],
                moments * scales,
                total * scales,
            )
        solved, rows = self._solve_counts(moments, total / len(self.Q), counts, copies)
        n = total if copies else np.full(len(counts), float(len(self.Q)))
        estimates = self._estimates(solved, n, rows, counts if copies else None)
        return estimates, self._doubtful(solved, moments)

    def _solve_counts(
        self, moments: Floats, scale: Floats, counts: Counts, copies: bool
    ) -> tuple[Solved, Callable[[], FittedRows]]:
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
            stacks = _pad(weighted, sizes, 0.0)
            moments = (stacks.transpose(0, 2, 1) @ stacks).transpose(1, 2, 0)
        share = _pad(rows.weights, sizes, 0.0).sum(axis=1) / self.sample.weights.sum()
        solved = solve_moments(moments, share)
        if solved.ill_conditioned.any():
            lost = LostRank.of(moments, solved.ill_conditioned)
            solved = lost.only(lost.in_rows(stacks[:, :, :-1])).mend(solved, moments)
        padded = None if clusters is None else _pad(clusters, sizes, -1)
        shares = None if rows.shares is None else _pad(rows.shares, sizes, 0.0)
        estimates = self._estimates(
            solved,
            sizes.astype(np.float64),
            lambda: StackedRows(
                stacks[:, :, :-1], stacks[:, :, -1], solved, padded, shares
            ),
        )
        # Other rows may reach into directions that this basis has dropped.
        reduced = self.basis.rank < rows.X.shape[1]
        return estimates, self._doubtful(solved, moments) | reduced

    @cached_property
    def _unit_products(self) -> CrossProducts | CellProducts | WithinProducts:
        absorbed, matrix = self.problem.absorbed, self._columns_to_sum()
        return (absorbed and absorbed.products(matrix)) or self._products_of(matrix)

    def _columns_to_sum(self) -> Floats:
        return np.vstack([self.Q.T, self.residuals]).T

    def _products_of(self, matrix: Floats) -> CrossProducts | CellProducts:
        clusters = self.problem.clusters
        # Summing by cluster first saves more, unless the design is too wide for that.
        if clusters is None or matrix.shape[1] > WIDEST_FOR_TABLE:
            by_cell = CellProducts.if_quicker(self.sample, matrix, clusters)
            if by_cell is not None:
                return by_cell
        return CrossProducts(matrix, clusters)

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
        accurate = solved.residual >= _NEARLY_EXACT_FIT * moments[-1, -1]
        if self.problem.se is None and not self.problem.with_glance:
            accurate = np.isfinite(moments[-1, -1])
        return np.asarray(solved.ill_conditioned | ~accurate)

    def _estimates(
        self,
        solved: Solved,
        n: Floats,
        rows: Callable[[], FittedRows],
        counts: Counts | None = None,
    ) -> Estimates:
        ranks_lost, terms_lost = what_is_lost(solved, self.readout)
        p = self.basis.rank - ranks_lost + self._absorbed_parameters(counts)
        df = np.where(n > p, n - p, np.nan)
        with np.errstate(all="ignore"):
            estimate = (self._coordinates[:, None] + solved.solution).T @ self.readout.T
            fits = Estimates(
                estimate, estimate * np.nan, np.zeros(estimate.shape) + df[:, None]
            )
            if self.problem.se is not None:
                self._add_std_errors(fits, solved, n, df, rows)
        if solved.lost is not None:
            fits.estimate[terms_lost] = fits.std_error[terms_lost] = np.nan
        if not self.problem.with_glance:
            return fits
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
        bread = (readout @ solved.inverse.reshape(p, p * systems)).reshape(
            k, p, systems
        )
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


def _pad(values: np.ndarray, sizes: Ints, fill: float) -> np.ndarray:
    """Lay consecutive runs of `values` side by side, filled to one length."""
    shape = (len(sizes), int(sizes.max()), *values.shape[1:])
    if (sizes == sizes[0]).all():
        return values.reshape(shape)
    padded = np.full(shape, fill, values.dtype)
    padded[np.repeat(np.arange(len(sizes)), sizes), positions_within(sizes)] = values
    return padded
