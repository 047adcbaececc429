"""Weighted cross products of a design that is mostly dummies, cell by cell.

Among rows that agree in every dummy, the design has only a few directions: the
intercept and the other columns. Summing products of those and expanding afterwards
takes far fewer operations than summing the products of all columns.
"""

from typing import Any

import numpy as np
import polars as pl

from tidyboot.algebra.products import pair_slots, tiled_product
from tidyboot.algebra.sample import Sample
from tidyboot.inputs.groups import group_rows
from tidyboot.support.arrays import Counts, Floats, Ints

_FEWEST_ROWS = 5000  # With fewer, finding the cells takes longer than it saves.
_FEWEST_ROWS_PER_DIRECTION = 10  # Smaller cells cost more to expand than they save.
_LARGEST_TABLE = 2**25  # Numbers, or 256 MB: the most that the tables may take.


class CellProducts:
    """A quicker `CrossProducts.sums`; a cell is the rows that share their dummies."""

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
        """Return None unless it would pay. `matrix` is `Basis.Q`, then residuals."""
        X, (n, width) = sample.X, matrix.shape
        if n < _FEWEST_ROWS:
            return None
        is_dummy = ((X == 0) | (X == 1)).all(axis=0)
        rank = 2 + int((~is_dummy).sum())
        if width < 2 * rank or n * rank * rank / 2 > _LARGEST_TABLE:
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
        """Return cross products (width, width, b) and the total weight of the rows."""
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
