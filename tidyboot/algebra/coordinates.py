"""A regression restated in coordinates where rounding does little harm.

The iterative solvers compare residuals with zero and steps with tolerances, which fails
if a predictor is far from zero or nearly collinear with others. So they centre the data
and fit on *axes*, the columns of XT, where T is the inverse of R in X = QR. The axes
are orthonormal and give the same fitted values as X, and a fit c on them has the
coefficients Tc. Designs are held transposed, as (p, n), which is quicker for long data.
"""

import numpy as np

from tidyboot.algebra.batched import invert
from tidyboot.algebra.products import row_blocks
from tidyboot.support.arrays import Floats, Ints

_LEADING_BITS = 21  # Sums of 2,048 products of such numbers are exact in 53 bits.


class Centred:
    """A design and response with their medians removed, if there is an intercept.

    Subtracting a nearby data value is exact, so a column near 1e9 keeps all its
    digits, and dummies and whole numbers stay whole. `columns` is the transposed
    design (p, n), and `y` the response.
    """

    def __init__(self, X: Floats, y: Floats) -> None:
        n, p = X.shape
        variables = np.empty((p + 1, n))
        variables[:p], variables[p] = X.T, y
        self._medians = np.zeros(p + 1)
        self._unit_fit = np.zeros(p)
        is_constant = (variables[:p] == variables[:p, :1]).all(axis=1)
        if is_constant.any():
            intercept = is_constant.argmax()
            self._unit_fit[intercept] = 1 / X[0, intercept]
            self._medians = np.partition(variables, n // 2)[:, n // 2].copy()
            self._medians[intercept] = 0
            variables -= self._medians[:, None]
        self.columns: Floats = variables[:p]
        self.y: Floats = variables[p]

    def uncentre(self, coefficients: Floats) -> Floats:
        """Convert coefficients (b, p) to those of the design as it was given."""
        level = self._medians[-1] - (coefficients * self._medians[:-1]).sum(axis=1)
        return np.asarray(coefficients + level[:, None] * self._unit_fit)

    def uncentre_directions(self, directions: Floats) -> Floats:
        """Convert (p, k) changes in the coefficients to those of the given design."""
        return directions - np.outer(self._unit_fit, self._medians[:-1] @ directions)


def orthonormalizer(columns: Floats) -> Floats:
    """Return the (p, p) T that makes `T.T @ columns` orthonormal; NaN if none does."""
    p, n = columns.shape
    triangle = np.empty((0, p))
    for rows in row_blocks(n, p):
        stacked = np.vstack([triangle, columns[:, rows].T])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return np.asarray(invert(triangle[None])[0])


def precise_axes(X: Floats, transform: Floats) -> Floats:
    """Return the transpose of `X @ transform`, with about six extra digits.

    The leading bits multiply and add without rounding, so a column near 1e9 with
    spread 1 keeps its digits even with no intercept, and ties stay ties.
    """
    sizes = _power_of_two_above(X)
    right = transform * sizes[:, None]
    right_leading = _leading_bits(right, _power_of_two_above(right))
    axes = np.empty(X.shape[::-1])
    for rows in row_blocks(*X.shape):
        left = X[rows] / sizes
        leading = _leading_bits(left, 1.0)
        rest = leading @ (right - right_leading) + (left - leading) @ right
        axes[:, rows] = (leading @ right_leading + rest).T
    return axes


def _leading_bits(values: Floats, bound: Floats | float) -> Floats:
    """Round values of at most `bound` to a grid of 2^21 steps up to it."""
    grid = bound / 2**_LEADING_BITS
    return np.asarray(np.rint(values / grid) * grid)


def _power_of_two_above(X: Floats) -> Floats:
    largest = np.maximum(X.max(axis=0), -X.min(axis=0))
    return np.asarray(np.ldexp(1.0, np.frexp(largest)[1]))


def row_lengths(columns: Floats) -> Floats:
    """Return the Euclidean length of each row of a transposed design."""
    return np.asarray(np.sqrt(np.einsum("ji,ji->i", columns, columns)))


def spanning_rows(axes: Floats) -> Ints:
    """Pick p rows of data that determine a fit well, from a (p, n) design.

    Each is the row farthest from the span of those picked before, as in QR with
    pivoting.
    """
    p = len(axes)
    rows = np.empty(p, dtype=np.intp)
    unspanned = np.eye(p)
    distances = np.einsum("ji,ji->i", axes, axes)
    for position in range(p):
        rows[position] = distances.argmax()
        direction = unspanned @ axes[:, rows[position]]
        direction /= np.sqrt(direction @ direction)
        unspanned -= direction[:, None] * direction
        distances -= (direction @ axes) ** 2
    return rows


def typical_size(values: Floats) -> Floats:
    """Return the lower median of each row's nonzero magnitudes; 0 if it has none."""
    n = values.shape[1]
    middle = n - 1 - np.count_nonzero(values, axis=1) // 2
    ordered = np.sort(np.abs(values), axis=1)
    return np.asarray(ordered[np.arange(len(values)), middle])
