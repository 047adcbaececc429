"""One quantile regression's data, and the proof that a vertex solves it.

A vertex is a fit through p rows. The simplex finds one that is optimal provided that a
certain set of rows lies below it, but it works on jittered data and on only some rows.
Here the vertex is recomputed from the true data. By linear programming duality, its
loss exceeds the least possible by at most the weighted absolute residuals of the rows
that are on the other side than was supposed, so it is accepted if those are negligible.
"""

from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.batched import EPSILON, combine, invert, solve_each
from tidyboot.algebra.coordinates import (
    Centred,
    orthonormalizer,
    row_lengths,
    typical_size,
)
from tidyboot.support.arrays import Flags, Floats, Ints

_RELATIVE_GAP = 1e-10  # A fit is optimal if its loss is this near the least possible.
_TILT = 1e-10  # Enough to break ties between optima, and no more than the gap allows.
_OUTLIER_REACH = 1e3  # In typical residuals; more would hide a gap in the other rows.
_LARGEST_ALLOWED_GROWTH = 1e4  # Lest a fragile basis pass real residuals off as zeros.


@dataclass(frozen=True)
class Vertices:
    """Fits through the rows in `basis` (b, p), on the centred data.

    `residuals` (b, n) are exactly zero where they are zero but for rounding.
    `growth` (b,) is the factor by which the basis may magnify rounding.
    """

    basis: Ints
    coefficients: Floats
    residuals: Floats
    growth: Floats

    def assign(self, positions: Ints, other: "Vertices") -> None:
        """Overwrite the fits at the given positions."""
        for name, values in vars(self).items():
            values[positions] = getattr(other, name)


class LinearProgram:
    """Minimising the check loss at quantile `q`, for a design of full column rank."""

    def __init__(self, X: Floats, y: Floats, q: float) -> None:
        self.centred = Centred(X, y)
        self.q = q
        # Where the optimum is not unique, a slightly lower quantile picks the lowest
        # fit. Stopping at the first optimum met would pick the one nearest to the
        # original fit, and so understate the bootstrap spread.
        self.tilted_q = q - _TILT * min(q, 1 - q)
        columns = self.centred.columns
        self.axes = orthonormalizer(columns).T @ columns
        self.lengths = row_lengths(self.axes)

    def vertices(self, basis: Ints) -> Vertices:
        """Fit the data exactly at each set of p rows."""
        columns, y = self.centred.columns, self.centred.y
        inverses = invert(self.axes.T[basis])
        growth = np.abs(inverses).max(axis=(1, 2)) * self.lengths[basis].sum(axis=1)
        # Elimination on the data's own columns leaves whole numbers and zeros exact.
        coefficients = solve_each(columns.T[basis], y[basis])
        residuals = combine(coefficients, columns)
        np.subtract(y, residuals, out=residuals)
        terms = np.abs(columns.T[basis] * coefficients[:, None, :]).sum(axis=2)
        size = terms.max(axis=1) / self.lengths[basis].max(axis=1)
        rounding = 4 * EPSILON * size * np.minimum(growth, _LARGEST_ALLOWED_GROWTH)
        residuals[np.abs(residuals) <= rounding[:, None] * self.lengths] = 0
        residuals[np.arange(len(basis))[:, None], basis] = 0
        return Vertices(basis, coefficients, residuals, growth)

    def confirms(self, vertices: Vertices, weights: Floats, below: Flags) -> Flags:
        """Mark the vertices that are proved optimal under their (b, n) `weights`.

        `below` flags the rows that the simplex took to be under each fit. The weighted
        residuals of those it got wrong add up to the duality gap, which must be
        negligible beside the loss.
        """
        residuals = vertices.residuals
        misplaced = (residuals < 0) != below
        misplaced &= residuals != 0
        confirmed = np.asarray(np.isfinite(vertices.coefficients).all(axis=1))
        doubtful = np.flatnonzero(misplaced.any(axis=1))
        if len(doubtful):
            weighted = residuals[doubtful] * weights[doubtful]
            gap = (np.abs(weighted) * misplaced[doubtful]).sum(axis=1)
            reach = _OUTLIER_REACH * typical_size(weighted)[:, None]
            weighted = weighted.clip(-reach, reach)
            loss = (weighted * (self.q - (weighted < 0))).sum(axis=1)
            confirmed[doubtful] &= gap <= _RELATIVE_GAP * loss
        return confirmed
