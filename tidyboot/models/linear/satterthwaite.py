"""CR2 and CR3 standard errors of one fit, with Satterthwaite's degrees of freedom.

CR2 follows Bell and McCaffrey (2002) and Pustejovsky and Tipton (2018), and CR3
Hansen (2025). Both have tr(P)^2 / tr(P^2) degrees of freedom, for the matrix P of
`algebra.residual_blocks`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from tidyboot.algebra.batched import blocks
from tidyboot.algebra.residual_blocks import ClusterUnits, Residuals, RowUnits
from tidyboot.support.arrays import Floats, Ints

_POWERS = {"CR2": 0.5, "CR3": 1.0}
SMALL_SAMPLE_ERRORS = tuple(_POWERS)
_CELLS_AT_ONCE = 2**21
_NEGLIGIBLE_SHARE = 1e-12  # A smaller share of a variance is taken to be rounding.
# Multiplications for the part of tr(P^2) that is off the diagonal. The first number
# takes a few milliseconds, and is always spent. The second takes about 0.1 s, and is
# spent only on estimates for which a bound may be out by more than `_CLOSE_ENOUGH`.
_CHEAP = 2**24
_AFFORDABLE = 2**30
_CLOSE_ENOUGH = 0.01


@dataclass(frozen=True)
class LinearFit:
    """A fit whose estimates are `readout @ Q.T` times the weighted response.

    `residuals` carry the square roots of the weights. `levels` are those of an effect
    that was taken out of Q and that spans units, which must then be single rows.
    """

    Q: Floats
    readout: Floats
    residuals: Floats
    weights: Floats
    levels: Ints | None = None

    def errors(
        self, kind: str, groups: Ints, *, is_exact: bool = True
    ) -> tuple[Floats, Floats]:
        """Give each estimate's standard error and degrees of freedom.

        Unless `is_exact`, a large design gets a lower bound for the latter.
        """
        std_error, df = np.full((2, len(self.readout)), np.nan)
        known = np.flatnonzero(np.square(self.readout).sum(axis=1) > 0)
        if not len(known):
            return std_error, df
        residuals, readout = self._working_model(kind)
        units = self._units(residuals, _POWERS[kind], groups)
        at_once = max(_CELLS_AT_ONCE // len(self.Q), self.Q.shape[1])
        for some in blocks(len(known), at_once):
            chosen, share = known[some], len(known[some]) / len(known)
            std_error[chosen], df[chosen] = _errors(
                units, readout[chosen], kind, np.inf if is_exact else share
            )
        return std_error, df

    def _working_model(self, kind: str) -> tuple[Residuals, Floats]:
        """Describe the residuals, and give the readout in the same columns.

        As in clubSandwich, CR2 supposes that the errors have one variance before they
        are weighted. The jackknife supposes so of the weighted errors.
        """
        Q, p = self.Q, self.Q.shape[1]
        if kind == "CR3" or not is_weighted(self.weights):
            return Residuals(self.residuals, Q, np.ones(p)), self.readout
        # The hat matrix is oblique: the covariance is I - UU' + VV', with U'V = 0.
        roots = np.sqrt(self.weights)[:, None]
        scaled = np.multiply(Q, roots, order="F")
        U, triangle = qr(scaled, mode="economic", overwrite_a=True, check_finite=False)
        V = U - (Q / roots) @ triangle.T
        V = V @ np.linalg.eigh(V.T @ V).eigenvectors
        sizes = np.linalg.norm(V, axis=0)
        V /= np.where(sizes > 0, sizes, 1)
        s = np.concatenate([np.ones(p), -(sizes**2)])
        readout = np.hstack([self.readout @ triangle.T, np.zeros(self.readout.shape)])
        return Residuals(self.residuals / roots[:, 0], np.hstack([U, V]), s), readout

    def _units(
        self, residuals: Residuals, power: float, groups: Ints
    ) -> RowUnits | ClusterUnits:
        if not are_single_rows(groups):
            return ClusterUnits(residuals, power, groups)
        if self.levels is None:
            return RowUnits(residuals, power)
        shares = self.weights / np.bincount(self.levels, self.weights)[self.levels]
        return RowUnits(residuals, power, (self.levels, np.sqrt(shares)))


def is_weighted(weights: Floats) -> bool:
    """Tell whether the weights differ."""
    return bool((weights != weights[0]).any())


def are_single_rows(groups: Ints) -> bool:
    """Tell whether each row is alone in its group."""
    return bool(np.bincount(groups).max() == 1)


def _errors(
    units: RowUnits | ClusterUnits, readout: Floats, kind: str, allowance: float
) -> tuple[Floats, Floats]:
    """Compute for some estimates, with `allowance` times the limits on cost."""
    # Of length 1, so that fourth powers neither overflow nor vanish.
    lengths = np.linalg.norm(readout, axis=1)
    readout = readout / lengths[:, None]
    sums = units.sums(readout)
    is_void = sums.trace < _NEGLIGIBLE_SHARE
    if kind == "CR3":
        is_void |= sums.lost > _NEGLIGIBLE_SHARE
    trace, cross = np.where(is_void, np.nan, sums.trace), sums.bound
    exact = np.flatnonzero(~is_void)
    if len(exact) * units.cost_of_cross > _CHEAP * allowance:
        loose = exact[(cross > _CLOSE_ENOUGH * sums.diagonal)[exact]]
        at_least = trace[loose] ** 2 / (sums.diagonal + cross)[loose]
        most = int(_AFFORDABLE * allowance / units.cost_of_cross)
        exact = loose[np.argsort(at_least)[:most]]
    for some in blocks(len(exact), _CELLS_AT_ONCE // readout.shape[1] ** 2):
        cross[exact[some]] = units.cross(readout[exact[some]])
    # Hansen's scale is the root of the trace. CR2 is unbiased already.
    bias = trace if kind == "CR3" else np.where(is_void, np.nan, 1)
    return lengths * np.sqrt(sums.variance / bias), trace**2 / (sums.diagonal + cross)
