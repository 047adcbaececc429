"""R squared and the residual standard deviation, for blocks of least-squares fits.

With the explained and residual sums of squares ESS and RSS, n rows and df residual
degrees of freedom,

    R^2 = ESS / (ESS + RSS),   adjusted R^2 = 1 - (1 - R^2) (n - 1) / df,
    sigma = sqrt(RSS / df).

A fit with coordinates c and cross products G has c'Gc as its sum of squared fitted
values, so these need no further pass over the rows. Without a constant, n replaces n -
1.
"""

import numpy as np

from tidyboot.support.arrays import Floats, Ints

TERMS = ("r_squared", "adj_r_squared", "sigma")
_ROUNDING = 1e-9  # A constant with less than this outside the design lies within it.


class Goodness:
    """Measures of fit, from the changes in an original fit's `coordinates` on Q.

    As in statsmodels, variation is measured about the mean if the design spans a
    constant, with an intercept or a full set of dummies, and otherwise about 0.
    """

    def __init__(self, Q: Floats, coordinates: Floats, weights: Floats) -> None:
        root = np.sqrt(weights / weights.sum())
        constant = root @ Q
        self._is_centred = bool(np.linalg.norm(root - Q @ constant) < _ROUNDING)
        self._Q, self._constant = Q, constant * self._is_centred
        self._fitted = coordinates - self._constant * (self._constant @ coordinates)

    def of_fits(
        self, grams: Floats, shifts: Floats, residual: Floats, n: Floats, df: Floats
    ) -> Floats:
        """Return the (b, 3) measures of b fits.

        Each has (p, p) cross products in `grams`, a change from the original
        coordinates in `shifts` (p, b), and a residual sum of squares.
        """
        fitted, constant = self._fitted[:, None] + shifts, self._constant
        spread = (grams * fitted).sum(axis=1)
        total_weight = constant @ np.tensordot(constant, grams, 1)
        sums = (fitted * spread).sum(axis=0), constant @ spread, total_weight
        return self._measures(*sums, residual, n, df)

    def without(
        self, groups: Ints, shifts: Floats, residuals: Floats, ranks: Ints
    ) -> Floats:
        """Return the (groups, 3) measures as each group of rows is left out.

        `shifts` holds the (groups, p) changes in the coordinates, and `ranks` the rank
        of what remains.
        """
        Q, fitted = self._Q, self._fitted + shifts
        moved, constant = np.vecdot(Q, shifts[groups]), Q @ self._constant
        own = Q @ self._fitted + moved
        n = len(Q) - np.bincount(groups) * 1.0
        return self._measures(
            np.vecdot(fitted, fitted) - np.bincount(groups, own * own),
            fitted @ self._constant - np.bincount(groups, own * constant),
            np.ones(len(n)) - np.bincount(groups, constant * constant),
            residuals @ residuals
            - np.bincount(groups, residuals * (residuals - moved)),
            n,
            np.where(n > ranks, n - ranks, np.nan),
        )

    def _measures(
        self,
        squares: Floats,
        total: Floats,
        weight: Floats,
        residual: Floats,
        n: Floats,
        df: Floats,
    ) -> Floats:
        """Compute the measures from sums of the fitted values and of their squares."""
        with np.errstate(all="ignore"):
            explained = squares - total**2 / weight if self._is_centred else squares
            explained, residual = np.maximum(explained, 0), np.maximum(residual, 0)
            left = residual / (explained + residual)
            adjusted = 1 - left * (n - self._is_centred) / df
            return np.column_stack([1 - left, adjusted, np.sqrt(residual / df)])
