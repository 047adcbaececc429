"""Weighted cross products of one matrix, for a block of weightings at a time."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse

from tidyboot.algebra.batched import blocks
from tidyboot.support.arrays import Counts, Floats, Ints

_LARGEST_TABLE = 2**23  # Cells, or 64 MB: the most that a stored table may take.
WIDEST_FOR_TABLE = 40  # With more columns, remaking a table is slower than having none.
_TABLE_IN_CACHE = 2**18  # Cells of a table remade at once, to be read while in cache.
_MATRIX_IN_CACHE = 2**16  # Cells of a matrix worked on at once, for the same reason.
_FEWEST_BLOCK_ROWS = 2048  # BLAS does not reach full speed on shorter blocks.
_MANY_COLUMNS = 32  # From here, halving a product repays the square roots it needs.
_MULTIPLICATIONS_IN_A_TILE = 900_000  # OpenBLAS's small kernels stop at a million.
_FEWEST_TILE_CELLS = 2**15  # Python's overhead would dominate smaller tiles.
_MOST_TILE_CELLS = 2**17  # Larger tiles would leave the cache.
_FEWEST_TILE_ROWS = 64  # Enough weightings to repay loading the right-hand factor.


class CrossProducts:
    """A table of each unit's products of columns, so that one BLAS call sums them.

    A unit is a row of the (n, width) matrix, or a cluster of rows. A table of more
    than `largest_table` cells is not kept, and is remade in parts or done without.
    """

    def __init__(
        self,
        matrix: Floats,
        clusters: Ints | None = None,
        largest_table: int | None = None,
    ) -> None:
        rows, self._width = matrix.shape
        self._columns = np.ascontiguousarray(matrix.T)
        self._clusters = clusters
        self._slots = pair_slots(self._width)
        self._entries = self._width * (self._width + 1) // 2 + 1
        units = rows if clusters is None else int(clusters.max()) + 1
        # A table of clusters may be as large as the matrix that it stands in for.
        limit = max(_LARGEST_TABLE, 2 * matrix.size * (clusters is not None))
        limit = limit if largest_table is None else largest_table
        fits = self._entries * units <= limit
        self._table = self._whole_table(units) if fits else None

    def grams(self, weights: Floats) -> Floats:
        """Return cross products (b, width, width), for a few weightings of rows."""
        if self._table is None:
            return weighted_grams(self._columns, weights)
        return (weights @ self._table[:-1].T).take(self._slots, axis=1)

    def sums(self, weights: Counts) -> tuple[Floats, Floats]:
        """Return cross products (width, width, b) and the total weight of the rows."""
        if self._table is None and self._clusters is not None:
            weights = weights.take(self._clusters, axis=1)
        if self._table is None and self._width > WIDEST_FOR_TABLE:
            products = weighted_grams(self._columns, weights)
            return products.transpose(1, 2, 0), weights.sum(axis=1, dtype=np.float64)
        flat = np.zeros((len(weights), self._entries))
        for units, table in self._blocks():
            flat += tiled_product(weights[:, units], table.T)
        flat = np.ascontiguousarray(flat.T)
        return flat[self._slots], flat[-1]

    def quadratic_forms(self, matrices: Floats) -> Floats:
        """Return (b, n) values of `row @ M @ row` for (width, width, b) matrices M."""
        columns = self._columns
        if self._table is None and self._width > WIDEST_FOR_TABLE:
            stacked = np.ascontiguousarray(matrices.transpose(2, 0, 1))
            return np.stack([((m @ columns) * columns).sum(axis=0) for m in stacked])
        first, second = np.triu_indices(self._width)
        flat = matrices[first, second].T * np.where(first == second, 1.0, 2.0)
        return np.hstack([flat @ table[:-1] for _, table in self._blocks()])

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        if self._table is not None:
            yield slice(None), self._table
            return
        for rows in blocks(self._columns.shape[1], _TABLE_IN_CACHE // self._entries):
            yield rows, self._products(rows)

    def _products(self, rows: slice) -> Floats:
        columns = self._columns[:, rows]
        table = np.empty((self._entries, columns.shape[1]))
        for i in range(self._width):
            start = self._slots[i, i]
            np.multiply(
                columns[i], columns[i:], out=table[start : start + self._width - i]
            )
        table[-1] = 1
        return table

    def _whole_table(self, units: int) -> Floats:
        if self._clusters is None:
            return np.asfortranarray(self._products(slice(None)))
        table = np.zeros((units, self._entries))
        membership = indicator(self._clusters, units).tocsc()
        for rows in blocks(len(self._clusters), _LARGEST_TABLE // 4 // self._entries):
            table += membership[:, rows] @ self._products(rows).T
        return table.T


def weighted_grams(columns: Floats, weights: Counts) -> Floats:
    """Return (b, p, p) cross products of (p, n) columns under (b, n) row weights.

    If no weight is negative, a result has the same bits whichever others share a call.
    """
    p, n = columns.shape
    grams = np.zeros((len(weights), p, p))
    if p >= _MANY_COLUMNS and (weights >= 0).all():
        for gram, row in zip(grams, weights, strict=True):
            used = np.flatnonzero(row)
            scaled = columns.take(used, axis=1)
            scaled *= np.sqrt(row[used], dtype=np.float64)
            # BLAS does half the work for a matrix times its own transpose.
            gram[:] = scaled @ scaled.T
        return grams
    for rows in row_blocks(n, p):
        part = columns[:, rows]
        for fits in blocks(len(weights), _MATRIX_IN_CACHE // part.size):
            grams[fits] += (part * weights[fits, None, rows]) @ part.T
    return grams


def row_blocks(n: int, p: int) -> list[slice]:
    """Cut the rows of an (n, p) matrix into blocks that stay in cache."""
    return blocks(n, max(_FEWEST_BLOCK_ROWS, _MATRIX_IN_CACHE // p))


@cache
def pair_slots(width: int) -> Ints:
    """Map each (i, j) and (j, i) to its place in `np.triu_indices(width)`."""
    upper = np.triu_indices(width)
    slots = np.empty((width, width), np.intp)
    slots[upper] = slots.T[upper] = range(len(upper[0]))
    return slots


def tiled_product(left: Counts, right: Floats) -> Floats:
    """Multiply (b, n) by a narrow (n, k) in small tiles.

    Counts become floats a tile at a time, in cache, and BLAS has kernels for small
    products that are about twice as fast on such shapes.
    """
    (b, n), k = left.shape, right.shape[1]
    cells = max(_MULTIPLICATIONS_IN_A_TILE // max(k, 1), _FEWEST_TILE_CELLS)
    cells = min(cells, _MOST_TILE_CELLS)
    height = min(b, max(cells // n, _FEWEST_TILE_ROWS))
    product = np.zeros((b, k))
    for fits in blocks(b, height):
        for rows in blocks(n, cells // height):
            tile = left[fits, rows].astype(np.float64, copy=False)
            # Unlike `@`, dot lets other threads run even when its result is small.
            product[fits] += np.dot(tile, right[rows])
    return product


def indicator(codes: Ints, count: int) -> sparse.csr_array:
    """Return the sparse (count, n) matrix that sums rows by their code."""
    rows = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, rows)), (count, len(codes)))
