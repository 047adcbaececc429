"""Cross products within the levels of an effect, whose means move with the counts."""

import numpy as np
from scipy import sparse

from tidyboot.algebra.batched import blocks
from tidyboot.algebra.products import CrossProducts
from tidyboot.support.arrays import Counts, Floats, Ints

_CELLS_AT_ONCE = 2**19  # Levels' sums held at once; more would leave the cache.


class WithinProducts:
    """`CrossProducts.sums`, less what each resample's own means of the levels explain.

    The rows of `matrix` carry `roots`, the square roots of their weights.
    """

    def __init__(
        self, matrix: Floats, roots: Floats, levels: Ints, clusters: Ints | None
    ) -> None:
        self._products = CrossProducts(matrix, clusters)
        units = np.arange(len(matrix)) if clusters is None else clusters
        self._to_sums = sparse.vstack(
            [
                sparse.csr_array((column * roots, (levels, units)))
                for column in (*matrix.T, roots)
            ],
            "csr",
        )

    def sums(self, weights: Counts) -> tuple[Floats, Floats]:
        """Return cross products (width, width, b) and the total weight of the rows."""
        moments, total = self._products.sums(weights)
        for fits in blocks(len(weights), _CELLS_AT_ONCE // self._to_sums.shape[0]):
            by_level = self._to_sums @ np.ascontiguousarray(weights[fits].T, np.float64)
            by_level = np.ascontiguousarray(by_level.T).reshape(
                by_level.shape[1], len(moments) + 1, -1
            )
            sums, sizes = by_level[:, :-1], by_level[:, -1:]
            explained = sums / np.where(sizes > 0, sizes, 1) @ sums.mT
            moments[:, :, fits] -= explained.transpose(1, 2, 0)
        return moments, total
