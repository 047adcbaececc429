"""Weighted cross products of one matrix, for a block of weightings at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from tidyboot.support.arrays import Counts, Floats, Ints
from tidyboot.support.partition import spans

_LARGEST_TABLE = 2**23
WIDEST_FOR_TABLE = 40
_TABLE_IN_CACHE = 2**18
_MULTIPLICATIONS_IN_A_TILE = 900_000


class CrossProducts:
    """Holds each unit's distinct column products, so that one BLAS call sums them.

    A table too big to keep is remade a block of rows at a time. A wide matrix, whose
    table would dwarf it, is multiplied out for each weighting instead.
    """

    def __init__(self, matrix: Floats, clusters: Ints | None = None) -> None:
        rows, self._width = matrix.shape
        self._columns = np.ascontiguousarray(matrix.T)
        self._clusters = clusters
        self._upper = np.triu_indices(self._width)
        self._entries = len(self._upper[0]) + 1
        self._slots = pair_slots(self._width)
        units = rows if clusters is None else int(clusters.max()) + 1
        self._table: Floats | None = None
        if self._entries * units <= _LARGEST_TABLE:
            self._table = self._whole_table(units)

    def sums(self, weights: Counts) -> tuple[Floats, Floats]:
        """Return cross products (width, width, b) and the total weight of the rows."""
        if self._table is None and self._clusters is not None:
            weights = weights.take(self._clusters, axis=1)
        if self._table is None and self._width > WIDEST_FOR_TABLE:
            products = np.stack([self._multiply_out(row) for row in weights])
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
        first, second = self._upper
        flat = matrices[first, second].T * np.where(first == second, 1.0, 2.0)
        return np.hstack([flat @ table[:-1] for _, table in self._blocks()])

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        if self._table is not None:
            yield slice(None), self._table
            return
        for span in spans(self._columns.shape[1], _TABLE_IN_CACHE // self._entries):
            yield slice(*span), self._products(slice(*span))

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
        step = max(_LARGEST_TABLE // 4 // self._entries, 1)
        for start in range(0, len(self._clusters), step):
            block = slice(start, start + step)
            table += membership[:, block] @ self._products(block).T
        return table.T

    def _multiply_out(self, weights: Counts) -> Floats:
        used = np.flatnonzero(weights)
        scaled = self._columns.take(used, axis=1)
        scaled *= np.sqrt(weights[used], dtype=np.float64)
        return scaled @ scaled.T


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
    cells = max(_MULTIPLICATIONS_IN_A_TILE // max(k, 1), 2**15)
    height = min(b, max(cells // n, 64))
    product = np.zeros((b, k))
    for top, bottom in spans(b, height):
        for start, stop in spans(n, cells // height):
            tile = left[top:bottom, start:stop].astype(np.float64, copy=False)
            # Unlike `@`, dot lets other threads run even when its result is small.
            product[top:bottom] += np.dot(tile, right[start:stop])
    return product


def indicator(codes: Ints, count: int) -> sparse.csr_array:
    """Return the sparse (count, n) matrix that sums rows by their code."""
    rows = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, rows)), (count, len(codes)))
