"""Weighted cross products of one matrix, for a block of weightings at a time.

A resample that uses row m_i of a matrix c_i times has the cross products

    sum_i c_i m_i m_i',

which are all that least squares needs. They are linear in the counts. So with a table
that holds the distinct entries of m_i m_i' for each row, or their totals for each
cluster, the cross products of b resamples are one matrix product of the counts with the
table, and no resample is ever built.

Three classes give these `sums`. `CrossProducts` suits any matrix, `CellProducts` is
quicker for a design that is mostly dummies, and `WithinProducts` also takes a fixed
effect out of each resample.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from tidyboot.algebra.sample import Sample
from tidyboot.inputs.groups import group_rows
from tidyboot.support.arrays import Counts, Floats, Ints
from tidyboot.support.batching import IN_A_BATCH, IN_CACHE, IN_MEMORY, blocks

_LARGEST_TABLE = 2 * IN_MEMORY  # Made once and used by every batch, so worth more.
WIDEST_FOR_TABLE = 40  # With more columns, remaking a table is slower than having none.
_FEWEST_BLOCK_ROWS = 2048  # BLAS does not reach full speed on shorter blocks.
_MANY_COLUMNS = 32  # From here, halving a product repays the square roots it needs.
# The shape of a tile follows from the kernels of BLAS.
_MULTIPLICATIONS_IN_A_TILE = 900_000  # OpenBLAS's small kernels stop at a million.
_FEWEST_TILE_CELLS = 2**15  # Python's overhead would dominate smaller tiles.
_MOST_TILE_CELLS = 2**17  # Larger tiles would leave the cache.
_FEWEST_TILE_ROWS = 64  # Enough weightings to repay loading the right-hand factor.
_FEWEST_ROWS = 5000  # With fewer, finding the cells takes longer than it saves.
_FEWEST_ROWS_PER_DIRECTION = 10  # Smaller cells cost more to expand than they save.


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

    def grams(self, weights: Floats, rows: slice = slice(None)) -> Floats:
        """Return the (b, width, width) cross products under (b, n) weights of `rows`.

        This has less overhead than `sums`, for a solver that calls it at each step.
        """
        if self._table is None:
            return weighted_grams(np.ascontiguousarray(self._columns[:, rows]), weights)
        return (weights @ self._table[:-1, rows].T).take(self._slots, axis=1)

    def sums(self, weights: Counts) -> tuple[Floats, Floats]:
        """Return the cross products under (b, units) weights, as (width, width, b).

        Also return each weighting's total over the rows, which for counts is the size
        of the resample.
        """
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
        """Yield slices of the units with their part of the table, stored or remade."""
        if self._table is not None:
            yield slice(None), self._table
            return
        for rows in blocks(self._columns.shape[1], self._entries, IN_A_BATCH):
            yield rows, self._products(rows)

    def _products(self, rows: slice) -> Floats:
        """Return some rows' (entries, rows) table, which ends with 1s to count them."""
        columns = self._columns[:, rows]
        table = np.empty((self._entries, columns.shape[1]))
        for i, start in enumerate(np.diagonal(self._slots)):
            np.multiply(columns[i], columns[i:], out=table[start:][: self._width - i])
        table[-1] = 1
        return table

    def _whole_table(self, units: int) -> Floats:
        if self._clusters is None:
            return np.asfortranarray(self._products(slice(None)))
        table = np.zeros((units, self._entries))
        membership = indicator(self._clusters, units).tocsc()
        for rows in blocks(len(self._clusters), self._entries, IN_MEMORY):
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
        for fits in blocks(len(weights), part.size, IN_CACHE):
            grams[fits] += (part * weights[fits, None, rows]) @ part.T
    return grams


def row_blocks(n: int, p: int) -> list[slice]:
    """Cut the rows of an (n, p) matrix into blocks that stay in cache."""
    return blocks(n, p, max(IN_CACHE, _FEWEST_BLOCK_ROWS * p))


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
    for fits in blocks(b, 1, height):
        for rows in blocks(n, height, cells):
            tile = left[fits, rows].astype(np.float64, copy=False)
            # Unlike `@`, dot lets other threads run even when its result is small.
            product[fits] += np.dot(tile, right[rows])
    return product


def indicator(codes: Ints, count: int) -> sparse.csr_array:
    """Return the sparse (count, n) matrix that sums rows by their code."""
    rows = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, rows)), (count, len(codes)))


class CellProducts:
    """The sums of `CrossProducts`, found more quickly where most columns are dummies.

    A *cell* is the rows that agree in every dummy. Within it the dummies are constant,
    so all columns are combinations of a few directions: a constant, the other
    predictors and the residuals. Products of those few are summed in each cell, and
    then expanded to the products of all columns.
    """

    def __init__(
        self, matrix: Floats, spanning: Floats, cells: list[Ints], clusters: Ints | None
    ) -> None:
        rank = spanning.shape[1]
        first, second = np.triu_indices(rank)
        self._slots = pair_slots(rank)
        self._expansions = np.empty((len(cells), rank, matrix.shape[1]))
        self._units = [rows if clusters is None else clusters[rows] for rows in cells]
        self._tables = []
        for cell, rows in enumerate(cells):
            directions = np.zeros((len(rows), rank))
            directions[:, : len(rows)] = np.linalg.qr(spanning[rows])[0]
            self._expansions[cell] = directions.T @ matrix[rows]
            table = np.ones((len(rows), len(first) + 1))
            table[:, :-1] = directions[:, first] * directions[:, second]
            self._tables.append(table)

    @classmethod
    def if_quicker(
        cls, sample: Sample, matrix: Floats, clusters: Ints | None
    ) -> "CellProducts | None":
        """Return the sums by cell for `matrix`, or None if they would save no time.

        `matrix` must hold the columns of the sample's `Basis.Q`, and then the
        residuals.
        """
        X, (n, width) = sample.X, matrix.shape
        # Summing by cluster first saves more, unless the design is too wide for that.
        sums_by_cluster = clusters is not None and width <= WIDEST_FOR_TABLE
        if n < _FEWEST_ROWS or sums_by_cluster or sample.instruments is not None:
            return None
        is_dummy = ((X == 0) | (X == 1)).all(axis=0)
        rank = 2 + int((~is_dummy).sum())
        if width < 2 * rank or n * rank * rank / 2 > 8 * IN_MEMORY:
            return None
        patterns = np.packbits(X[:, is_dummy] == 1, axis=1)
        order, sizes = group_rows(pl.from_numpy(patterns, orient="row"))
        if len(sizes) * rank * _FEWEST_ROWS_PER_DIRECTION > n:
            return None
        others = X[:, ~is_dummy]
        spanning = np.column_stack([np.ones(n), others - others.mean(axis=0)])
        spanning *= np.sqrt(sample.weights)[:, None]
        cells = np.split(order, np.cumsum(sizes)[:-1])
        return cls(matrix, np.column_stack([spanning, matrix[:, -1]]), cells, clusters)

    def sums(self, weights: Counts) -> tuple[Floats, Floats]:
        """Return what `CrossProducts.sums` does."""
        fits = len(weights)
        by_unit: Any = np.ascontiguousarray(weights.T)
        flat = np.stack(
            [
                tiled_product(by_unit.take(units, axis=0).T, table)
                for units, table in zip(self._units, self._tables, strict=True)
            ]
        )
        halves = flat.transpose(1, 0, 2)[:, :, self._slots] @ self._expansions
        stacked = self._expansions.reshape(-1, self._expansions.shape[2])
        products = stacked.T @ halves.reshape(fits, *stacked.shape)
        return products.transpose(1, 2, 0), flat[:, :, -1].sum(axis=0)


class WithinProducts:
    """Cross products about each resample's own means in the levels of one effect.

    These are the plain cross products less sum_l s_l s_l' / w_l, where s_l holds the
    resample's weighted sums of the columns in level l, and w_l is its weight there. The
    rows of `matrix` have been multiplied by `roots`, the square roots of their weights.
    """

    def __init__(
        self, matrix: Floats, roots: Floats, levels: Ints, clusters: Ints | None
    ) -> None:
        self._products = CrossProducts(matrix, clusters)
        units = np.arange(len(matrix)) if clusters is None else clusters
        at, columns = (levels, units), (*matrix.T, roots)
        by_column = [sparse.csr_array((column * roots, at)) for column in columns]
        self._to_sums = sparse.vstack(by_column, "csr")

    def sums(self, weights: Counts) -> tuple[Floats, Floats]:
        """Return what `CrossProducts.sums` does, with the levels' means taken out."""
        moments, total = self._products.sums(weights)
        for fits in blocks(len(weights), self._to_sums.shape[0], IN_A_BATCH):
            by_level = self._to_sums @ np.ascontiguousarray(weights[fits].T, np.float64)
            by_level = np.ascontiguousarray(by_level.T)
            by_level = by_level.reshape(len(by_level), len(moments) + 1, -1)
            sums, sizes = by_level[:, :-1], by_level[:, -1:]
            explained = sums / np.where(sizes > 0, sizes, 1) @ sums.mT
            moments[:, :, fits] -= explained.transpose(1, 2, 0)
        return moments, total
