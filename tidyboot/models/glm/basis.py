"""An orthonormal basis for the design, and weighted cross-products in it."""

from collections.abc import Iterator

import numpy as np

from tidyboot.support.arrays import Floats

CHUNK_ENTRIES = 2**16
FEWEST_CHUNK_ROWS = 2048
LARGEST_PRODUCT_TABLE = 2**20
MANY_COLUMNS = 32
WEIGHT_RANGE = 1e-24
LEADING_BITS = 21


class Basis:
    """Combinations of the columns of X, orthonormal under the given row weights.

    Attributes
    ----------
    vectors : ndarray (p, n)
        The transpose of ``X @ transform``.
    transform : ndarray (p, p)
        Takes coordinates in this basis to coefficients of X.
    """

    def __init__(self, X: Floats, weights: Floats) -> None:
        n, p = X.shape
        roots = np.sqrt(np.maximum(weights, WEIGHT_RANGE * weights.max()))
        column_sizes = _power_of_two_above(X)
        triangle = np.empty((0, p))
        for rows in _chunks(n, p):
            weighted = X[rows] / column_sizes * roots[rows, None]
            stacked: Floats = np.vstack([triangle, weighted])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        inverse = solve_each(triangle[None], np.eye(p)[None])[0]
        self.transform: Floats = inverse / column_sizes[:, None]
        self.vectors: Floats = np.empty((p, n))
        for rows in _chunks(n, p):
            self.vectors[:, rows] = _precise_product(X[rows] / column_sizes, inverse).T

        first, second = np.nonzero(np.tri(p, dtype=bool))
        self._pair = np.empty((p, p), dtype=np.intp)
        self._pair[first, second] = self._pair[second, first] = np.arange(len(first))
        fits = n * len(first) <= LARGEST_PRODUCT_TABLE
        self._products = self.vectors[first] * self.vectors[second] if fits else None

    def grams(self, weights: Floats) -> Floats:
        """Return the cross-products (b, p, p) under each row of `weights` (b, n)."""
        if self._products is not None:
            return (weights @ self._products.T).take(self._pair, axis=1)
        p, n = self.vectors.shape
        grams = np.zeros((len(weights), p, p))
        for rows in _chunks(n, p):
            for gram, row_weights in zip(grams, weights[:, rows], strict=True):
                gram += _gram(self.vectors[:, rows], row_weights)
        return grams

    def project(self, targets: Floats, weights: Floats) -> Floats:
        """Return the coordinates of the weighted least-squares fit to `targets`."""
        moments = self.vectors @ (weights * targets)
        return solve_each(self.grams(weights[None]), moments[None, :, None])[0, :, 0]


def solve_each(matrices: Floats, right_sides: Floats) -> Floats:
    """Solve a stack of systems, with NaN for those that are singular."""
    try:
        return np.linalg.solve(matrices, right_sides).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right_sides.shape, np.nan)
        pairs = zip(matrices[:, None], right_sides[:, None], strict=True)
        return np.concatenate([solve_each(*pair) for pair in pairs])


def _gram(vectors: Floats, weights: Floats) -> Floats:
    if len(vectors) < MANY_COLUMNS or not weights.min() >= 0:
        return (vectors * weights) @ vectors.T
    # BLAS does half the work for a matrix times its own transpose.
    used = np.flatnonzero(weights)
    scaled = vectors.take(used, axis=1)
    scaled *= np.sqrt(weights[used])
    return scaled @ scaled.T


def _chunks(n: int, p: int) -> Iterator[slice]:
    size = max(FEWEST_CHUNK_ROWS, CHUNK_ENTRIES // p)
    return (slice(start, start + size) for start in range(0, n, size))


def _precise_product(left: Floats, right: Floats) -> Floats:
    """Multiply with about six extra digits, for entries of `left` within ±1.

    The leading bits multiply and add without rounding, so a column near 1e9 with
    spread 1 keeps its digits, and the ties that decide separation stay ties.
    """
    left_leading = _leading_bits(left, 1.0)
    right_leading = _leading_bits(right, _power_of_two_above(right))
    rest = left_leading @ (right - right_leading) + (left - left_leading) @ right
    product: Floats = left_leading @ right_leading + rest
    return product


def _leading_bits(values: Floats, bound: Floats | float) -> Floats:
    grid = bound / 2**LEADING_BITS
    leading: Floats = np.rint(values / grid) * grid
    return leading


def _power_of_two_above(columns: Floats) -> Floats:
    largest = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    powers: Floats = np.ldexp(1.0, np.frexp(largest)[1])
    return powers
