"""Take fixed effects out of columns, without a dummy for each level.

The effect with the most levels is removed by subtracting its groups' means. The
dummies of the others stay sparse, and are solved for exactly, in one small system.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.batched import blocks
from tidyboot.algebra.products import indicator
from tidyboot.algebra.sample import Sample
from tidyboot.algebra.within_products import WithinProducts
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.memory import require_memory
from tidyboot.support.partition import group_codes_of

# A level with less than this share of its weight unexplained is implied by the others.
_REDUNDANT = 1e-11
_CELLS_AT_ONCE = 2**21


class Effects:
    """Fixed effects, given as (rows, effects) codes, with the rows' weights."""

    def __init__(
        self, codes: Ints, weights: Floats, clusters: Ints | None = None
    ) -> None:
        self.codes = sorted(map(group_codes_of, codes.T), key=np.max, reverse=True)
        self._weights, self._clusters = weights, clusters
        largest, *others = (indicator(own, own.max() + 1) for own in self.codes)
        self._totals = np.maximum(largest @ weights, np.finfo(float).tiny)
        self._means = (largest * (weights / self._totals[self.codes[0]])).tocsr()
        self._dummies = None
        if others:
            self._dummies, self._factor = self._independent(
                sparse.vstack(others, "csr")
            )

    def remove(self, columns: Floats) -> Floats:
        """Return the residuals of (rows, k) columns, regressed on the effects."""
        # The second pass removes what rounding left of the first.
        for _ in range(2):
            columns = self._demeaned(columns)
            if self._dummies is not None and len(self._factor):
                sums = self._dummies @ (columns * self._weights[:, None])
                levels = cho_solve((self._factor, False), sums, check_finite=False)
                columns -= self._demeaned(self._dummies.T @ levels)
        return columns

    def taken_out_of(self, sample: Sample) -> tuple[Sample, Basis, Basis | None]:
        """Return what is left of a sample, its basis, and that of any instruments."""
        y = self.remove((sample.y - sample.offset)[:, None])[:, 0]
        left = replace(sample, y=y, offset=np.zeros(len(y)), effects=None)
        left = replace(left, X=self.remove(sample.X))
        basis = Basis(left, self._lengths(sample.X))
        if sample.instruments is None:
            return left, basis, None
        left = replace(left, instruments=self.remove(sample.instruments))
        return left, basis, Basis(left.first_stage(), self._lengths(sample.instruments))

    def parameters(self, counts: Counts | None = None) -> Floats:
        """Count the levels, less one for each effect after the first.

        With `counts` of the units, a level counts only if it was drawn, and each copy
        of a cluster has its own levels of a nested effect.
        """
        redundant = len(self.codes) - 1.0
        if counts is None:
            return np.array([sum(own.max() + 1 for own in self.codes) - redundant])
        total = counts @ self._in_clusters - redundant if self._nested else -redundant
        for units_of_level in self._across_units:
            total = total + np.count_nonzero(units_of_level @ (counts.T > 0), axis=0)
        return np.asarray(total)

    def products(self, matrix: Floats) -> WithinProducts | None:
        """Prepare to sum what is left of some columns, unless it never changes."""
        if len(self._nested) == len(self.codes):
            return None
        (levels,) = self.codes
        return WithinProducts(matrix, np.sqrt(self._weights), levels, self._clusters)

    def parameters_across_clusters(self) -> Floats:
        """Count the same, but only one for each effect nested in the clusters."""
        return np.asarray(
            self.parameters() - self._in_clusters.sum() + len(self._nested)
        )

    @cached_property
    def leverages(self) -> Floats:
        """Each row's leverage in the regression on the effects alone."""
        share = 1 / self._totals[self.codes[0]]
        if self._dummies is not None and len(self._factor):
            dummies = self._dummies.T.tocsr()
            means = (self._means @ dummies).tocsr()
            for rows in blocks(len(share), _CELLS_AT_ONCE // len(self._factor)):
                left = (dummies[rows] - means[self.codes[0][rows]]).toarray()
                axes = solve_triangular(self._factor, left.T, trans="T")
                share[rows] += (axes * axes).sum(axis=0)
        return np.asarray(share * self._weights)

    @cached_property
    def _nested(self) -> list[Ints]:
        return [own for own in self.codes if is_nested(own, self._clusters)]

    @cached_property
    def _across_units(self) -> list[sparse.csr_array]:
        """For each effect that is not nested, which units have each level."""
        n = len(self._weights)
        units = np.arange(n) if self._clusters is None else self._clusters
        others = [own for own in self.codes if not is_nested(own, self._clusters)]
        return [sparse.csr_array((np.ones(n, bool), (own, units))) for own in others]

    @cached_property
    def _in_clusters(self) -> Floats:
        """The number of levels that lie within each cluster."""
        assert self._clusters is not None
        shares = [1 / np.bincount(own)[own] for own in self._nested]
        return np.round(
            np.bincount(self._clusters, sum(shares, 0 * self._weights)) * 1.0
        )

    def _demeaned(self, columns: Floats) -> Floats:
        return np.asarray(columns - (self._means @ columns)[self.codes[0]])

    def _lengths(self, columns: Floats) -> Floats:
        return np.asarray(np.sqrt(self._weights @ np.square(columns)))

    def _independent(
        self, dummies: sparse.csr_array
    ) -> tuple[sparse.csr_array, Floats]:
        """Keep the dummies that add something, and factor their cross products."""
        count = dummies.shape[0]
        require_memory(
            32.0 * count**2,
            f"Absorbing {count:,} levels besides those of the largest effect",
            "Absorb fewer or coarser effects.",
        )
        weighted, means = dummies * self._weights, self._means @ dummies.T
        explained = means.T @ (means * self._totals[:, None])
        products = (weighted @ dummies.T - explained).toarray()
        sizes = np.sqrt(np.maximum(dummies @ self._weights, np.finfo(float).tiny))
        products /= np.outer(sizes, sizes)
        if products.max() < _REDUNDANT:
            return dummies[:0], np.empty((0, 0))
        factor, order, rank, _ = lapack.dpstrf(products, tol=_REDUNDANT)
        kept = order[:rank] - 1
        return dummies[kept], np.triu(factor[:rank, :rank]) * sizes[kept]


def is_nested(codes: Ints, groups: Ints | None) -> bool:
    """Tell whether each level lies within one group."""
    if groups is None:
        return False
    group_of_level = np.empty(codes.max() + 1, groups.dtype)
    group_of_level[codes] = groups
    return bool((group_of_level[codes] == groups).all())


def singletons(codes: Ints) -> Flags:
    """Mark the rows that are alone in a level, or come to be as others are dropped."""
    alone = np.zeros(len(codes), bool)
    while True:
        before = alone.sum()
        for own in codes.T:
            alone |= np.bincount(own, ~alone)[own] == 1
        if alone.sum() == before:
            return alone
