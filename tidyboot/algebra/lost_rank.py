"""Solve, all at once, the systems that lose rank, as when a rare level is not drawn.

With a tiny ridge, the inverse of such a system is huge along the lost directions and
nowhere else, which gives a projection on them. Adding that to the system makes it
regular, and changes nothing that can be estimated.
"""

from dataclasses import dataclass, replace

import numpy as np

from tidyboot.algebra.normal_equations import Solved, solve_moments
from tidyboot.algebra.products import indicator
from tidyboot.support.arrays import Counts, Flags, Floats, Ints

_RIDGE = 1e-10  # Far above rounding error, and far below any direction that we trust.
# A row reaches into a direction if it does so by more than rounding. That tells a lost
# direction from one that is only far weaker, as it is without a huge outlier.
_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-7  # A term that leans on a lost direction by less does so by rounding.


@dataclass(frozen=True)
class LostRank:
    """The `fits` of a batch that seem to have lost rank, and what each has lost."""

    fits: Ints
    projections: Floats
    sizes: Floats

    @classmethod
    def of(cls, moments: Floats, suspects: Flags) -> "LostRank":
        """Look into the suspects among (p + 1, p + 1, b) cross products."""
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
        if kept.all():
            return self
        return LostRank(self.fits[kept], self.projections[kept], self.sizes[kept])

    def units_needed(self, Q: Floats, clusters: Ints | None) -> tuple[Flags, Ints]:
        """Mark the units that each kind of loss lacks, and give each fit's kind."""
        diagonals = np.diagonal(self.projections, axis1=1, axis2=2)
        keys = np.vecdot(diagonals.round(3), _irregular(Q.shape[1]))
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        reaches = np.abs(Q @ self._directions(first).T) > _ROUNDING
        if clusters is not None:
            reaches = indicator(clusters, clusters.max() + 1) @ reaches > 0
        return np.ascontiguousarray(reaches.T), kinds

    def in_counts(self, counts: Counts, needed: Flags, kinds: Ints) -> Flags:
        """Confirm the fits that have none of the units that their kind lacks."""
        return np.asarray(~(needed[kinds] & (counts[self.fits] > 0)).any(axis=1))

    def in_rows(self, Q: Floats) -> Flags:
        """Confirm the fits none of whose own (b, m, p) rows reach what they lost."""
        along = Q[self.fits] @ self._directions(slice(None))[:, :, None]
        return np.asarray((np.abs(along) <= _ROUNDING).all(axis=(1, 2)))

    def mend(self, solved: Solved, moments: Floats) -> Solved:
        """Put these fits' solutions among the others, in place."""
        p, fits = len(moments) - 1, self.fits
        regular = moments[:, :, fits]
        regular[:p, :p] += self.projections.transpose(1, 2, 0) * self.sizes
        again = solve_moments(regular, self.sizes)
        solved.inverse[:, :, fits], solved.solution[:, fits] = (
            again.inverse,
            again.solution,
        )
        solved.residual[fits] = again.residual
        solved.ill_conditioned[fits] = again.ill_conditioned
        return replace(solved, lost=(fits, self.projections))

    def _directions(self, fits: Ints | slice) -> Floats:
        """Give one direction for each fit, a mix of all those that it lost."""
        mixes = self.projections[fits] @ _irregular(self.projections.shape[1])
        return np.asarray(mixes / np.linalg.norm(mixes, axis=1, keepdims=True))


def what_is_lost(solved: Solved, readout: Floats) -> tuple[Floats, Flags]:
    """Count each fit's lost directions, and mark the (b, k) terms that need them."""
    fits = solved.solution.shape[1]
    ranks, terms = np.zeros(fits), np.zeros((fits, len(readout)), bool)
    if solved.lost is not None:
        at, projections = solved.lost
        ranks[at] = np.trace(projections, axis1=1, axis2=2).round()
        along = readout @ projections
        terms[at] = np.vecdot(along, along) > _NEGLIGIBLE**2 * np.vecdot(
            readout, readout
        )
    return ranks, terms


def _irregular(size: int) -> Floats:
    """Give fixed numbers that no design is likely to be orthogonal to."""
    return np.asarray(np.sin(np.arange(1.0, size + 1) ** 2) + 1.5)
