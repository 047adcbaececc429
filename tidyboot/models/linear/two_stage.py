"""Two-stage least squares on many resamples, from the same kind of cross products.

With instruments Z and counts C, the estimate is

    (X'CZ (Z'CZ)^-1 Z'CX)^-1 X'CZ (Z'CZ)^-1 Z'Cy,

so both stages are refitted in each resample. As in `least_squares`, it is found as a
correction to the original fit, with the residuals in place of y.

The instruments get an orthonormal basis Z whose first columns, Q, span the design's
fitted values. The design is then Q plus V, the few columns that the first stage leaves
unexplained, so a resample needs the cross products of Z, V and the residuals alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.normal_equations import Solved, solve_moments
from tidyboot.algebra.products import CrossProducts, indicator
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.fitted_rows import SharedRows
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.sandwich import FittedRows
from tidyboot.models.solver import Shifts
from tidyboot.support.arrays import Counts, Flags, Floats, Ints

# Staiger and Stock's (1997) rule of thumb for the first stage's F statistic.
_WEAK_BELOW = 10
_NO_CORRELATION = 1e-9  # Instruments that explain less than this explain nothing.
_EXOGENOUS = 1e-10  # A column with less than this unexplained is its own instrument.


class TwoStage(LeastSquares):
    """The two-stage solver. Its `residuals` are those of the structural equation."""

    def _axes(self) -> tuple[Floats, Floats]:
        """Return the first stage's fitted values Q, and the design Q + V.

        The singular values of the product of the two bases are the canonical
        correlations of the design with the instruments. Dividing by them makes Q
        orthonormal.
        """
        first = self.problem.instrument_basis or Basis(self.sample.first_stage())
        left, correlations, right = np.linalg.svd(first.Q.T @ self.basis.Q)
        p = self.basis.rank
        if (correlations > _NO_CORRELATION).sum() < p:
            raise FitError(
                "The instruments do not predict every endogenous term, so there is no "
                "two-stage estimate. Use other instruments."
            )
        self._Z, rotation = first.Q @ left, right.T / correlations
        self.readout = self.readout @ rotation
        Q, design = np.ascontiguousarray(self._Z[:, :p]), self.basis.Q @ rotation
        self._is_endogenous = np.linalg.norm(design - Q, axis=0) > _EXOGENOUS
        self._V = (design - Q)[:, self._is_endogenous]
        return Q, design

    @property
    def caution(self) -> str:
        if not self._V.size or (strength := self._first_stage_f()) >= _WEAK_BELOW:
            return ""
        return (
            "The instruments are weak: the first stage's F statistic is "
            f"{strength:.2g}, below the usual {_WEAK_BELOW}. The estimate is then "
            "biased toward that of least squares, and neither its standard error nor "
            "the bootstrap can be trusted. tb.wild_test(data, formula), with the same "
            "`cluster` and `weights` if you have any, gives the Anderson-Rubin test "
            "and confidence set, which hold however weak the instruments are."
        )

    def instruments_and_design(self) -> tuple[Floats, Floats]:
        """Return the instruments' orthonormal basis Z, and the design Q + V."""
        design = self.Q.copy()
        design[:, self._is_endogenous] += self._V
        return self._Z, design

    def leave_out(self, groups: Ints) -> Shifts | None:
        return None

    def _first_stage_f(self) -> float:
        """Give the smaller of the classical F and one that allows for clusters.

        They are for the worst predicted combination of the endogenous terms: Cragg and
        Donald's F, and for one such term Montiel Olea and Pflueger's effective F.
        """
        p, errors, clusters = self.basis.rank, self._V[:, -1], self.problem.clusters
        excluded = self._Z[:, p - 1 :]
        df = self.df_resid + p - self._Z.shape[1]
        classical = excluded.shape[1] * (errors @ errors) / max(df, 1e-300)
        scores = excluded * errors[:, None]
        if clusters is not None:
            scores = indicator(clusters, clusters.max() + 1) @ scores
        return float(1 / max(classical, np.square(scores).sum()))

    def _quickly_separately(
        self, rows: Sample, sizes: Ints, clusters: Ints | None
    ) -> tuple[Estimates, Flags]:
        return self._all_doubtful(len(sizes))

    def _columns_to_sum(self) -> Floats:
        return np.column_stack([self._Z, self._V, self.residuals])

    @cached_property
    def _instrument_products(self) -> CrossProducts:
        return CrossProducts(self._Z)

    def _solve_counts(
        self, moments: Floats, scale: Floats, counts: Counts, copies: bool
    ) -> tuple[Solved, Callable[[], FittedRows]]:
        """Solve both stages of each resample from the cross products of Z, V and e."""
        p, q = self.basis.rank, self._Z.shape[1]
        # Maps the columns of the cross products to the design and the residuals.
        to_design = np.zeros((len(moments), p + 1))
        to_design[range(p), range(p)] = to_design[-1, -1] = 1
        to_design[q:-1, :p] = np.eye(p)[self._is_endogenous]
        first = solve_moments(moments[: q + 1, : q + 1], scale)
        with np.errstate(all="ignore"):
            with_design = np.ascontiguousarray(moments.transpose(2, 0, 1)) @ to_design
            inverse = np.ascontiguousarray(first.inverse.transpose(2, 0, 1))
            slopes = inverse @ with_design[:, :q]
            explained = with_design[:, :q].mT @ slopes
            second = solve_moments(explained.transpose(1, 2, 0), scale)
            ends = np.vstack([-second.solution, np.ones(len(counts))]).T
            of_design = to_design.T @ with_design
            residual = np.vecdot(ends, np.vecdot(of_design, ends[:, None]))
        ill_conditioned = first.ill_conditioned | second.ill_conditioned
        solved = replace(second, residual=residual, ill_conditioned=ill_conditioned)

        def rows() -> _InstrumentedRows:
            shifts = second.solution.T
            fitted = shifts @ self.Q.T + shifts[:, self._is_endogenous] @ self._V.T
            first_stages = slopes[:, :, :p]
            inverse = first_stages @ second.inverse.transpose(2, 0, 1) @ first_stages.mT
            return _InstrumentedRows(
                self._Z,
                self._instrument_products,
                self.residuals - fitted,
                replace(solved, inverse=inverse.transpose(1, 2, 0)),
                self.row_counts(counts),
                copies,
                self.problem.clusters,
                self._absorbed_leverages,
                first_stages,
            )

        return solved, rows


@dataclass(frozen=True)
class _InstrumentedRows(SharedRows):
    """Fits whose rows are the instruments times their own (b, q, p) `first_stages`."""

    first_stages: Floats

    def residuals(self) -> Floats:
        return self.errors

    def cross(self, values: Floats) -> Floats:
        return self.first_stages.mT @ super().cross(values) @ self.first_stages

    def cluster_cross(self) -> tuple[Floats, Floats]:
        meat, clusters = super().cluster_cross()
        return self.first_stages.mT @ meat @ self.first_stages, clusters
