"""Solve the normal equations of many resamples at once, even those that lose rank.

The *moments* of a fit are the cross products of its p columns and its response, [[G,
g], [g', t]]. Sweeping on the first p gives the inverse of G, the solution G^-1 g and
the residual sum of squares t - g'G^-1 g (Goodnight 1979, "A tutorial on the SWEEP
operator"). The columns are orthonormal in the sample, so G is near the identity in most
resamples and few digits are lost. Arrays keep the resample on their last axis, so each
step is one long vector operation however small p is.

G is singular when a resample lacks something, such as every row of a rare level. For a
tiny r, the matrix r (G + rI)^-1 has eigenvalues of 1 in the directions that were lost
and nearly 0 in the others, so its square is the projection N on the lost ones. G + N is
regular, and gives the same value as a generalised inverse for every estimate a'beta
with Na = 0. The other estimates do not exist in that resample.
"""

from dataclasses import dataclass, replace

import numpy as np

from tidyboot.algebra.batched import invert
from tidyboot.algebra.products import indicator
from tidyboot.support.arrays import Counts, Flags, Floats, Ints

_WORST_AMPLIFICATION = 1e5  # Past this, rounding error could reach the eleventh digit.
_LARGEST_SWEEP = 16  # With more terms, LAPACK on each system beats sweeping them all.
_RIDGE = 1e-10  # Far above rounding error, and far below any direction that we trust.
# A row reaches into a direction if it does so by more than rounding. That tells a lost
# direction from one that is only far weaker, as it is without a huge outlier.
_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-7  # A term that leans on a lost direction by less does so by rounding.


@dataclass(frozen=True)
class Solved:
    """The solutions of b systems of p normal equations.

    Attributes
    ----------
    grams, inverse
        Each system's matrix G and its inverse, as (p, p, b).
    solution, residual
        The (p, b) coefficients and the (b,) residual sums of squares.
    ill_conditioned
        Marks the systems whose answers may be inaccurate, and must be found anew.
    lost
        The positions of any m systems that lost rank, and (m, p, p) projections on
        the directions that they lost.
    """

    grams: Floats
    inverse: Floats
    solution: Floats
    residual: Floats
    ill_conditioned: Flags
    # The systems that lost rank, and (those, p, p) projections on what they lost.
    lost: tuple[Ints, Floats] | None = None

    @classmethod
    def orthonormal(cls, solution: Floats, residual: Floats) -> "Solved":
        """Wrap solutions that are known already, of systems whose G is the identity."""
        identity = np.eye(len(solution))[:, :, None]
        never = np.zeros(len(residual), bool)
        return cls(identity, identity, solution, residual, never)


def solve_moments(moments: Floats, scale: Floats | float) -> Solved:
    """Regress the last variable on the others, from (p + 1, p + 1, b) cross products.

    `scale` is the size that the diagonal has in a typical system. A system whose
    inverse is large beside it is marked as ill-conditioned.
    """
    p = len(moments) - 1
    with np.errstate(all="ignore"):
        solve = _sweep if p <= _LARGEST_SWEEP else _invert
        inverse, solution, residual = solve(moments)
        size = np.maximum(np.trace(moments[:p, :p]) / max(p, 1), scale)
        amplification = np.abs(np.diagonal(inverse)).sum(axis=1) * size
    ill_conditioned = ~(amplification < _WORST_AMPLIFICATION)
    return Solved(moments[:p, :p], inverse, solution, residual, ill_conditioned)


def _sweep(moments: Floats) -> tuple[Floats, Floats, Floats]:
    p = len(moments) - 1
    swept, update = moments.copy(), np.empty_like(moments, order="C")
    for k in range(p):
        reciprocal = 1 / swept[k, k]
        scaled = swept[k] * reciprocal
        swept -= np.multiply(swept[k][:, None], scaled, out=update)
        swept[k] = swept[:, k] = scaled
        swept[k, k] = -reciprocal
    return -swept[:p, :p], swept[:p, p], swept[p, p]


def _invert(moments: Floats) -> tuple[Floats, Floats, Floats]:
    p = len(moments) - 1
    inverse = invert(moments[:p, :p].transpose(2, 0, 1))
    solution = np.einsum("bij,jb->ib", inverse, moments[:p, p])
    residual = moments[p, p] - (solution * moments[:p, p]).sum(axis=0)
    return inverse.transpose(1, 2, 0), solution, residual


@dataclass(frozen=True)
class LostRank:
    """The systems of a batch that seem to be singular, and the directions they lack.

    Cross products cannot tell a lost direction from one that is only very weak, as when
    a huge outlier is not drawn. So find the candidates with `of`, check them against
    the rows with `in_counts` or `in_rows`, keep `only` those confirmed, and `mend`
    them.

    Attributes
    ----------
    fits
        The positions of these m systems in the batch.
    projections
        The (m, p, p) projections on the directions that each has lost.
    sizes
        The mean of each system's diagonal.
    """

    fits: Ints
    projections: Floats
    sizes: Floats

    @classmethod
    def of(cls, moments: Floats, suspects: Flags) -> "LostRank":
        """Find which `suspects` among (p + 1, p + 1, b) moments lack a direction."""
        p = len(moments) - 1
        sizes = np.trace(moments[:p, :p]) / max(p, 1)
        fits = np.flatnonzero(suspects & (sizes > 0) & np.isfinite(sizes))
        ridged = moments[:, :, fits] / sizes[fits]
        ridged[range(p), range(p)] += _RIDGE
        inverse = solve_moments(ridged, 1.0).inverse.transpose(2, 0, 1)
        root = np.multiply(inverse, _RIDGE, order="C")
        found = cls(fits, root @ root.mT, sizes[fits])
        return found.only(np.trace(found.projections, axis1=1, axis2=2) > 0.5)

    def only(self, kept: Flags) -> "LostRank":
        """Return the record of just the systems marked in `kept`."""
        if kept.all():
            return self
        return LostRank(self.fits[kept], self.projections[kept], self.sizes[kept])

    def units_needed(self, Q: Floats, clusters: Ints | None) -> tuple[Flags, Ints]:
        """Find the rows or clusters whose absence would explain each loss.

        Fits that lost the same directions are of one *kind*. Return (kinds, units)
        flags for the units whose rows of Q have any part in a kind's lost directions,
        and the kind of each fit.
        """
        diagonals = np.diagonal(self.projections, axis1=1, axis2=2)
        keys = np.vecdot(diagonals.round(3), _irregular(Q.shape[1]))
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        reaches = np.abs(Q @ self._directions(first).T) > _ROUNDING
        if clusters is not None:
            reaches = indicator(clusters, clusters.max() + 1) @ reaches > 0
        return np.ascontiguousarray(reaches.T), kinds

    def in_counts(self, counts: Counts, needed: Flags, kinds: Ints) -> Flags:
        """Mark the fits that drew none of the `needed` units, and so did lose rank."""
        return np.asarray(~(needed[kinds] & (counts[self.fits] > 0)).any(axis=1))

    def in_rows(self, Q: Floats) -> Flags:
        """Mark the fits whose own rows, (b, rows, p), are 0 in the lost directions."""
        along = Q[self.fits] @ self._directions(slice(None))[:, :, None]
        return np.asarray((np.abs(along) <= _ROUNDING).all(axis=(1, 2)))

    def mend(self, solved: Solved, moments: Floats) -> Solved:
        """Solve these fits with G + N in place of G, and write them into `solved`.

        Return `solved` with a note of what they lost.
        """
        p, fits = len(moments) - 1, self.fits
        regular = moments[:, :, fits]
        regular[:p, :p] += self.projections.transpose(1, 2, 0) * self.sizes
        again = solve_moments(regular, self.sizes)
        solved.inverse[:, :, fits] = again.inverse
        solved.solution[:, fits] = again.solution
        solved.residual[fits] = again.residual
        solved.ill_conditioned[fits] = again.ill_conditioned
        return replace(solved, lost=(fits, self.projections))

    def _directions(self, fits: Ints | slice) -> Floats:
        """Give one direction for each fit, a mix of all those that it lost."""
        mixes = self.projections[fits] @ _irregular(self.projections.shape[1])
        return np.asarray(mixes / np.linalg.norm(mixes, axis=1, keepdims=True))


def what_is_lost(solved: Solved, readout: Floats) -> tuple[Floats, Flags]:
    """Return the rank that each fit lost, and (b, k) flags for its missing estimates.

    `readout` is the (k, p) matrix that turns a solution into the estimates.
    """
    fits = solved.solution.shape[1]
    ranks, terms = np.zeros(fits), np.zeros((fits, len(readout)), bool)
    if solved.lost is not None:
        at, projections = solved.lost
        ranks[at] = np.trace(projections, axis1=1, axis2=2).round()
        terms[at] = needs_directions(readout, projections)
    return ranks, terms


def needs_directions(readout: Floats, directions: Floats) -> Flags:
    """Mark the rows of `readout` that cannot be estimated without `directions`.

    `directions` holds orthonormal rows or a projection, or a stack of either.
    """
    along = np.linalg.norm(readout @ directions.mT, axis=-1)
    return np.asarray(along > _NEGLIGIBLE * np.linalg.norm(readout, axis=1))


def _irregular(size: int) -> Floats:
    """Give fixed numbers that no design is likely to be orthogonal to."""
    return np.asarray(np.sin(np.arange(1.0, size + 1) ** 2) + 1.5)
