"""The two layouts of a block of least-squares fits, for robust standard errors.

Q is an orthonormal basis of the design, and arrays over the rows of b fits are (b, n).
"""

from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.normal_equations import Solved
from tidyboot.algebra.products import CrossProducts, indicator
from tidyboot.support.arrays import Floats, Ints


@dataclass(frozen=True)
class SharedRows:
    """Fits that share the rows of Q, each with its own counts or its own errors.

    A count is a number of `copies` of the row, or else a weight on its one copy.
    """

    Q: Floats
    products: CrossProducts
    errors: Floats
    solved: Solved
    counts: Floats
    copies: bool
    clusters: Ints | None

    def residuals(self) -> Floats:
        return self.errors - self.solved.solution.T @ self.Q.T

    def leverages(self) -> Floats:
        each = self.products.quadratic_forms(self.solved.inverse)
        return each if self.copies else each * self.counts

    def cross(self, values: Floats) -> Floats:
        """Sum `values * q q'` over each fit's rows and their copies, as (b, p, p)."""
        return self.products.sums(values * self._squared_uses())[0].transpose(2, 0, 1)

    def cluster_cross(self) -> tuple[Floats, Floats]:
        """Sum the outer products of cluster scores, and count the clusters."""
        assert self.clusters is not None
        first_rows = np.unique(self.clusters, return_index=True)[1]
        membership = indicator(self.clusters, len(first_rows))
        residuals = np.ascontiguousarray(self.residuals().T)
        scores = np.stack([(membership * q).tocsr() @ residuals for q in self.Q.T])
        scores = np.ascontiguousarray(scores.transpose(2, 0, 1))
        uses = self._squared_uses()[:, first_rows]
        drawn = uses if self.copies else np.ones_like(uses)
        meat = (scores * uses[:, None]) @ scores.transpose(0, 2, 1)
        return meat, drawn.sum(axis=1)

    def _squared_uses(self) -> Floats:
        return self.counts if self.copies else self.counts**2


@dataclass(frozen=True)
class StackedRows:
    """Fits with rows of their own: Q is (b, m, p), padded with rows of zeros.

    `clusters` is (b, m), with -1 for padding.
    """

    Q: Floats
    errors: Floats
    solved: Solved
    clusters: Ints | None

    def residuals(self) -> Floats:
        return self.errors - (self.Q @ self.solved.solution.T[:, :, None])[:, :, 0]

    def leverages(self) -> Floats:
        inverse = np.ascontiguousarray(self.solved.inverse.transpose(2, 0, 1))
        return np.asarray(((self.Q @ inverse) * self.Q).sum(axis=2))

    def cross(self, values: Floats) -> Floats:
        return (self.Q * values[:, :, None]).transpose(0, 2, 1) @ self.Q

    def cluster_cross(self) -> tuple[Floats, Floats]:
        assert self.clusters is not None
        fits, _, p = self.Q.shape
        slots = int(self.clusters.max()) + 2
        codes = (self.clusters + 1 + slots * np.arange(fits)[:, None]).ravel()
        by_row = (self.Q * self.residuals()[:, :, None]).reshape(-1, p)
        scores = (indicator(codes, fits * slots) @ by_row).reshape(fits, slots, p)
        present = np.bincount(codes, minlength=fits * slots).reshape(fits, slots) > 0
        return scores.transpose(0, 2, 1) @ scores, present[:, 1:].sum(axis=1) * 1.0
