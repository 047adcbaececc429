"""Take fixed effects out of columns, without a dummy for each level.

By the Frisch-Waugh-Lovell theorem, the slopes and residuals of a regression on X and
some dummies are those of the regression of what is left of y on what is left of X, once
both have been regressed on the dummies.

For the effect with the most levels, that means subtracting each level's weighted mean.
Call this operation M, the sparse dummies of the other effects D, and the weights W.
What is left of a column v is then

    Mv - MD (D'WMD)^-1 D'WMv.

The matrix D'WMD has only a row for each level of the smaller effects. It is factored
once, so the result is exact and needs no iterations.

An effect is *nested* in the clusters if each of its levels lies within one cluster, as
firms do in industries. A *unit* is what is resampled: a cluster, or else a row.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.products import WithinProducts, indicator
from tidyboot.algebra.sample import Sample
from tidyboot.lazy import linalg
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.batching import IN_MEMORY, blocks
from tidyboot.support.memory import require_memory
from tidyboot.support.partition import group_codes_of

# A level with less than this share of its weight unexplained is implied by the others.
_REDUNDANT = 1e-11


class Effects:
    """The regression on the fixed effects alone, given (rows, effects) codes.

    `codes` lists each effect's levels, numbered from 0, with the largest effect first.
    """

    def __init__(
        self, codes: Ints, weights: Floats, clusters: Ints | None = None
    ) -> None:
        self.codes = sorted(map(group_codes_of, codes.T), key=np.max, reverse=True)
        self._weights, self._clusters = weights, clusters
        largest, *others = (indicator(own, own.max() + 1) for own in self.codes)
        self._totals = np.maximum(largest @ weights, np.finfo(float).tiny)
        self._means = (largest * (weights / self._totals[self.codes[0]])).tocsr()
        dummies = sparse.vstack(others, "csr") if others else largest[:0]
        self._dummies, self._factor = self._independent(dummies)

    def remove(self, columns: Floats) -> Floats:
        """Return the residuals of (rows, k) columns, regressed on the effects."""
        # The second pass removes what rounding left of the first.
        for _ in range(2):
            columns = self._demeaned(columns)
            if len(self._factor):
                sums = self._dummies @ (columns * self._weights[:, None])
                levels = linalg.cho_solve(
                    (self._factor, False), sums, check_finite=False
                )
                columns -= self._demeaned(self._dummies.T @ levels)
        return columns

    def taken_out_of(self, sample: Sample) -> tuple[Sample, Basis, Basis | None]:
        """Regress the response, the design and any instruments on the effects.

        Return the sample of residuals, the basis of its design, and the basis of its
        instruments or None. A term that the effects explain is left out of the basis.
        """
        y = self.remove((sample.y - sample.offset)[:, None])[:, 0]
        X, offset = self.remove(sample.X), np.zeros(len(y))
        left = replace(sample, X=X, y=y, offset=offset, effects=None)
        basis = Basis(left, self._lengths(sample.X))
        if sample.instruments is None:
            return left, basis, None
        left = replace(left, instruments=self.remove(sample.instruments))
        return left, basis, Basis(left.first_stage(), self._lengths(sample.instruments))

    def parameters(self, counts: Counts | None = None) -> Floats:
        """Return the degrees of freedom that the effects use up.

        That is the number of levels, less one for each effect after the first. Given
        (b, units) `counts`, there is a number for each resample: a level counts only if
        it was drawn, and each copy of a cluster has its own levels of a nested effect.
        """
        redundant = len(self.codes) - 1.0
        if counts is None:
            return np.array([sum(own.max() + 1 for own in self.codes) - redundant])
        total = counts @ self._in_clusters - redundant if self._nested else -redundant
        for units_of_level in self._across_units:
            total = total + np.count_nonzero(units_of_level @ (counts.T > 0), axis=0)
        return np.asarray(total)

    def products(self, matrix: Floats) -> WithinProducts | None:
        """Prepare to sum the cross products of `matrix` within each resample's levels.

        `matrix` has had the effects taken out already. If they are all nested, drawing
        whole clusters leaves each level's mean at 0, so plain sums will do and this
        returns None. Otherwise there must be only one effect.
        """
        if len(self._nested) == len(self.codes):
            return None
        (levels,) = self.codes
        return WithinProducts(matrix, np.sqrt(self._weights), levels, self._clusters)

    def parameters_across_clusters(self) -> Floats:
        """Return the degrees of freedom that a clustered standard error deducts.

        As in R's fixest, an effect that is nested in the clusters counts as one
        parameter, however many levels it has.
        """
        return self.parameters() - float(self._in_clusters.sum() - len(self._nested))

    @cached_property
    def leverages(self) -> Floats:
        """Each row's leverage in the regression on the effects alone."""
        share = 1 / self._totals[self.codes[0]]
        if len(self._factor):
            dummies = self._dummies.T.tocsr()
            means = (self._means @ dummies).tocsr()
            for rows in blocks(len(share), len(self._factor), IN_MEMORY):
                left = (dummies[rows] - means[self.codes[0][rows]]).toarray()
                axes = linalg.solve_triangular(self._factor, left.T, trans="T")
                share[rows] += (axes * axes).sum(axis=0)
        return np.asarray(share * self._weights)

    @cached_property
    def _nested(self) -> list[Ints]:
        return [own for own in self.codes if is_nested(own, self._clusters)]

    @cached_property
    def _across_units(self) -> list[sparse.csr_array]:
        """For each effect that is not nested, a (levels, units) table of which meet."""
        n = len(self._weights)
        units = np.arange(n) if self._clusters is None else self._clusters
        others = [own for own in self.codes if not is_nested(own, self._clusters)]
        return [sparse.csr_array((np.ones(n, bool), (own, units))) for own in others]

    @cached_property
    def _in_clusters(self) -> Floats:
        """For each cluster, the number of levels of nested effects that it holds."""
        assert self._clusters is not None
        shares = [1 / np.bincount(own)[own] for own in self._nested]
        totals = np.bincount(self._clusters, sum(shares, 0 * self._weights))
        return totals.round().astype(np.float64)

    def _demeaned(self, columns: Floats) -> Floats:
        return np.asarray(columns - (self._means @ columns)[self.codes[0]])

    def _lengths(self, columns: Floats) -> Floats:
        return np.asarray(np.sqrt(self._weights @ np.square(columns)))

    def _independent(
        self, dummies: sparse.csr_array
    ) -> tuple[sparse.csr_array, Floats]:
        """Return the dummies that are not redundant, and the Cholesky factor of D'WMD.

        Some always are if the effects overlap, and pivoting finds them.
        """
        if not (count := dummies.shape[0]):
            return dummies, np.empty((0, 0))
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
        factor, order, rank, _ = linalg.lapack.dpstrf(products, tol=_REDUNDANT)
        kept = order[:rank] - 1
        return dummies[kept], np.triu(factor[:rank, :rank]) * sizes[kept]


def is_nested(codes: Ints, groups: Ints | None) -> bool:
    """Tell whether each level lies within one group."""
    if groups is None:
        return False
    group_of_level = np.empty(codes.max() + 1, groups.dtype)
    group_of_level[codes] = groups
    return bool((group_of_level[codes] == groups).all())


def apart_in_copies(sample: Sample, nested: Flags, clusters: Ints | None) -> Sample:
    """Give each copy of a cluster its own levels of the effects marked as `nested`."""
    assert sample.effects is not None
    if clusters is None or not len(clusters):
        return sample
    apart = sample.effects * (clusters.max() + 1) + clusters[:, None]
    codes = np.where(nested, apart, sample.effects)
    return replace(sample, effects=np.array([*map(group_codes_of, codes.T)]).T)


def in_empty_levels(codes: Ints, values: Floats) -> Flags:
    """Mark the rows in a level, of any effect, whose `values` are all 0."""
    is_empty = [np.bincount(own, values != 0)[own] == 0 for own in codes.T]
    return np.asarray(np.any(is_empty, axis=0))


def singletons(codes: Ints) -> Flags:
    """Mark the rows that are alone in a level of any effect.

    Their own dummy fits them exactly, so they say nothing about the slopes. Dropping
    one can leave another alone, so the search repeats until it finds no more.
    """
    alone = np.zeros(len(codes), bool)
    while True:
        before = alone.sum()
        for own in codes.T:
            alone |= np.bincount(own, ~alone)[own] == 1
        if alone.sum() == before:
            return alone
