"""The test statistics of wild resamples that impose a null, from each cluster's scores.

A wild resample multiplies each cluster's residuals by a random number, and refits. Both
the estimate and its clustered standard error depend on the residuals only through the
clusters' *scores*, their sums of a row of the design times its residual.

Imposing q restrictions R b = r changes the residuals by an amount that is linear in r.
So along a line of nulls, a resample's q estimates are linear and their covariance is
quadratic, and five coefficients give its t or Wald statistic anywhere on that line. See
Roodman, MacKinnon, Nielsen and Webb (2019), "Fast and wild", Stata Journal 19(1).

No statistic here has a small-sample correction, which would be the same for the data
and for each resample.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tidyboot.algebra.products import indicator
from tidyboot.support.arrays import Floats, Ints

# Scores this small beside what they were summed from are zero, but for rounding.
_ROUNDING = 1e-11
# Two statistics that agree to this many digits are tied.
_TIE = 1e-10
# Adding this share of its trace makes a singular covariance give a huge statistic.
_RIDGE = 1e-15


class NullResamples(NamedTuple):
    """The statistics of b resamples, as functions of a position t on a line of nulls.

    The (b, q) estimates less their null values are `shift + t * shift_slope`, and their
    (b, q, q) covariances are `variance + t * cross + t^2 * curvature`.
    """

    shift: Floats
    shift_slope: Floats
    variance: Floats
    cross: Floats
    curvature: Floats

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        """Return the resamples of all the batches as one."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    def statistics(self, t: float) -> Floats:
        """Return each resample's t, or the root of its Wald statistic if q > 1."""
        distance, unit = self._ratio(t)
        return distance / np.maximum(unit, _ROUNDING**2)

    def count_as_extreme(self, t: float, observed: float, alternative: str) -> int:
        """Count the resamples whose statistic is at least as extreme as `observed`."""
        distance, unit = self._ratio(t)
        needed = observed * unit
        if alternative == "two-sided":
            excess = np.abs(distance) - np.abs(needed)
        else:
            excess = (distance - needed) * (1 if alternative == "greater" else -1)
        return int(np.count_nonzero(excess >= -_TIE * (1 + abs(observed))))

    def _ratio(self, t: float) -> tuple[Floats, Floats]:
        """Return the numerators and denominators of the statistics."""
        distance = self.shift + t * self.shift_slope
        covariance = self.variance + t * (self.cross + t * self.curvature)
        if (q := distance.shape[1]) == 1:
            return distance[:, 0], np.sqrt(np.maximum(covariance[:, 0, 0], 0))
        ridge = _RIDGE * np.abs(np.einsum("bii->b", covariance)) + _ROUNDING**4
        covariance[:, range(q), range(q)] += ridge[:, None]
        solved = np.linalg.solve(covariance, distance[..., None])[..., 0]
        return np.sqrt(np.abs(np.vecdot(distance, solved))), np.ones(len(distance))


class ClusterScores:
    """All that the resamples need of q restrictions: (clusters, rank) arrays of sums.

    `readout` (q, rank) maps coordinates in the orthonormal basis Q to the quantities
    tested. Resamples are refitted on Q alone, so effects may be projected out
    beforehand only if they are nested in the clusters; any others must be columns of Q.
    """

    def __init__(self, Q: Floats, readout: Floats, clusters: Ints) -> None:
        self._Q = Q
        self._membership = indicator(clusters, int(clusters.max()) + 1)
        directions, triangle = np.linalg.qr(readout.T)
        self.directions = directions * np.sign(np.diag(triangle))
        self._of_terms = [self.sums(column) for column in (Q @ self.directions).T]

    def sums(self, residuals: Floats) -> Floats:
        """Return each cluster's sum of the rows of Q times their residuals."""
        return np.asarray((self._membership * residuals).tocsr() @ self._Q)

    def spread(self, residuals: Floats) -> float:
        """Return the least sandwich SE among the tested directions of length 1.

        It is NaN if that is zero, in which case there is no statistic.
        """
        scores = self.sums(residuals) @ self.directions
        least = float(np.linalg.svd(scores, compute_uv=False)[-1])
        is_zero = least <= _ROUNDING * np.linalg.norm(residuals)
        return math.nan if is_zero or len(scores) < scores.shape[1] else least

    def resample(
        self, start: Floats, slope: Floats, multipliers: Floats
    ) -> NullResamples:
        """Return the resamples that (b, clusters) multipliers give.

        Under the null at t, the `sums` of the residuals are `start + t * slope`.
        """
        shift, scores = self._refit(multipliers, start)
        shift_slope, slopes = self._refit(multipliers, slope)
        cross, curvature = scores @ slopes.mT, slopes @ slopes.mT
        # Equal multipliers tie with the data under any null, and rounding error times
        # a large t must not break that tie.
        is_flat = np.einsum("bii->b", curvature) < _ROUNDING**2
        cross[is_flat] = curvature[is_flat] = 0
        variance = scores @ scores.mT
        return NullResamples(shift, shift_slope, variance, cross + cross.mT, curvature)

    def _refit(self, multipliers: Floats, sums: Floats) -> tuple[Floats, Floats]:
        """Return each resample's (b, q) changes, and its (b, q, clusters) scores."""
        coordinates = multipliers @ sums
        scores = multipliers[:, None] * np.ascontiguousarray((sums @ self.directions).T)
        for j, of_term in enumerate(self._of_terms):
            scores[:, j] -= coordinates @ of_term.T
        return coordinates @ self.directions, scores
