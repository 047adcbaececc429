"""The rows behind a block of least-squares fits, as robust standard errors need them.

A sandwich needs each fit's residuals and leverages, and sums over its rows or clusters.
`SharedRows` gives them for fits that reweight one sample, and `StackedRows` for fits
that have rows of their own. Q is an orthonormal basis of the design, q is one row of
it, and arrays over the rows of b fits are (b, n).

A Bayesian weight stands for that many copies of its row, so it enters a sandwich once,
where a precision weight is squared. A row's leverage is then that of one copy, or of
all of it if it has less than one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.normal_equations import Solved
from tidyboot.algebra.products import CrossProducts, indicator
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import positions_within


@dataclass(frozen=True)
class SharedRows:
    """Fits that share the rows of Q, each with its own counts or its own errors.

    A count is a number of `copies` of the row, or else a Bayesian weight. `absorbed`
    gives the leverages of any effects that were taken out of Q.
    """

    Q: Floats
    products: CrossProducts
    errors: Floats
    solved: Solved
    counts: Floats
    copies: bool
    clusters: Ints | None
    absorbed: Callable[[], Floats | float]

    def residuals(self) -> Floats:
        return self.errors - self.solved.solution.T @ self.Q.T

    def leverages(self) -> Floats:
        """Return q'G^-1 q for one copy of each row, where G is the fit's Q'CQ."""
        each = self.products.quadratic_forms(self.solved.inverse)
        if self.copies:
            return each + self.absorbed()
        whole = each * self.counts + self.absorbed()
        return np.asarray(whole / np.maximum(self.counts / self._one_copy(), 1))

    def cross(self, values: Floats) -> Floats:
        """Sum `values * q q'` over each fit's rows and their copies, as (b, p, p)."""
        return self.products.sums(values * self._uses())[0].transpose(2, 0, 1)

    def cluster_cross(self) -> tuple[Floats, Floats]:
        """Return each fit's sum of s s' over its clusters, and how many it has.

        A cluster's score s is the sum of q times the residual over its rows.
        """
        assert self.clusters is not None
        first_rows = np.unique(self.clusters, return_index=True)[1]
        membership = indicator(self.clusters, len(first_rows))
        residuals = np.ascontiguousarray(self.residuals().T)
        scores = np.stack([(membership * q).tocsr() @ residuals for q in self.Q.T])
        scores = np.ascontiguousarray(scores.transpose(2, 0, 1))
        uses = self._uses()[:, first_rows]
        drawn = uses if self.copies else np.ones_like(uses)
        meat = (scores * uses[:, None]) @ scores.transpose(0, 2, 1)
        return meat, drawn.sum(axis=1)

    def _one_copy(self) -> Floats:
        """Return the Bayesian weight that stands for one copy, which is their mean."""
        return np.asarray(self.counts.mean(axis=1, keepdims=True))

    def _uses(self) -> Floats:
        """Return the factor by which each row enters the middle of a sandwich."""
        return self.counts if self.copies else self.counts * self._one_copy()


@dataclass(frozen=True)
class StackedRows:
    """Fits with rows of their own, with the same methods as `SharedRows`.

    Q is (b, m, p), padded with rows of zeros. `clusters` is (b, m), with -1 for
    padding. `shares` is (b, m), and holds the Bayesian weights that Q and `errors`
    include, if any.
    """

    Q: Floats
    errors: Floats
    solved: Solved
    clusters: Ints | None
    shares: Floats | None
    absorbed: Callable[[], Floats | float] = float

    def residuals(self) -> Floats:
        residuals = self.errors - (self.Q @ self.solved.solution.T[:, :, None])[:, :, 0]
        if self.shares is not None:
            residuals /= np.sqrt(np.where(self.shares > 0, self.shares, 1))
        return residuals

    def leverages(self) -> Floats:
        inverse = np.ascontiguousarray(self.solved.inverse.transpose(2, 0, 1))
        whole: Floats = ((self.Q @ inverse) * self.Q).sum(axis=2) + self.absorbed()
        return whole if self.shares is None else whole / np.maximum(self.shares, 1)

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


def padded(values: np.ndarray, sizes: Ints, fill: float) -> np.ndarray:
    """Cut `values` into runs of the given sizes, and stack them padded with `fill`."""
    shape = (len(sizes), int(sizes.max()), *values.shape[1:])
    if (sizes == sizes[0]).all():
        return values.reshape(shape)
    stacks = np.full(shape, fill, values.dtype)
    stacks[np.repeat(np.arange(len(sizes)), sizes), positions_within(sizes)] = values
    return stacks
