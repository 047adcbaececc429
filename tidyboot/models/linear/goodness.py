"""R squared and the residual standard deviation, for blocks of least-squares fits.

With the explained and residual sums of squares ESS and RSS, n rows and df residual
degrees of freedom,

    R^2 = ESS / (ESS + RSS),   adjusted R^2 = 1 - (1 - R^2) (n - 1) / df,
    sigma = sqrt(RSS / df).

A fit with coordinates c and cross products G has c'Gc as its sum of squared fitted
values, so these need no further pass over the rows. Without a constant, n replaces n -
1.

With absorbed effects or instruments, ESS + RSS is not the response's total sum of
squares, TSS. That is then summed from the response itself, and R^2 = 1 - RSS / TSS, as
in a fit with dummies and in R's ivreg. With instruments it can be negative.
"""

import numpy as np

from tidyboot.support.arrays import Counts, Floats, Ints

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
        self._is_centred = spans_constant(Q, weights)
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
        return _measures(residual, explained + residual, n - self._is_centred, df)


class Totals:
    """The total sum of squares of a response, in its sample and in resamples."""

    def __init__(
        self, y: Floats, weights: Floats, clusters: Ints | None, is_centred: bool
    ) -> None:
        y = y - is_centred * np.average(y, weights=weights)
        self._root, self._is_centred = np.sqrt(weights), is_centred
        self._target = y * self._root
        self._of_rows = np.array([weights, weights * y, weights * y * y])
        self._of_units = self._of_rows if clusters is None else self._within(clusters)
        self.of_sample = self._total(self._of_rows.sum(axis=1, keepdims=True))

    def reweighted(self, counts: Counts) -> Floats:
        """Return the total for each row of (b, units) counts."""
        return self._total(self._of_units @ counts.T.astype(np.float64))

    def perturbed(self, changes: Floats) -> Floats:
        """Return the totals after (b, n) changes in the weighted response."""
        target, root = self._target + changes, self._root
        sums = np.full(len(target), root @ root), target @ root
        return self._total(np.array([*sums, np.vecdot(target, target)]))

    def without(self, groups: Ints) -> Floats:
        """Return the totals as each group of rows is left out."""
        whole = self._of_rows.sum(axis=1, keepdims=True)
        return self._total(whole - self._within(groups))

    def measures(
        self, residual: Floats, total: Floats, n: Floats, df: Floats
    ) -> Floats:
        """Return the (b, 3) measures of fits with these sums of squares."""
        df = np.where(df > 0, df, np.nan)
        return _measures(np.maximum(residual, 0), total, n - self._is_centred, df)

    def _within(self, groups: Ints) -> Floats:
        return np.array([np.bincount(groups, values) for values in self._of_rows])

    def _total(self, sums: Floats) -> Floats:
        weight, first, second = sums
        with np.errstate(all="ignore"):
            return np.asarray(second - self._is_centred * first**2 / weight)


def spans_constant(Q: Floats, weights: Floats) -> bool:
    """Tell whether a weighted design's orthonormal basis Q spans a constant."""
    root = np.sqrt(weights / weights.sum())
    return bool(np.linalg.norm(root - Q @ (root @ Q)) < _ROUNDING)


def _measures(residual: Floats, total: Floats, total_df: Floats, df: Floats) -> Floats:
    with np.errstate(all="ignore"):
        left = residual / total
        adjusted = 1 - left * total_df / df
        return np.column_stack([1 - left, adjusted, np.sqrt(residual / df)])
