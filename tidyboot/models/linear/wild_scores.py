"""The t statistics of wild resamples that impose a null, from each cluster's scores.

A wild resample multiplies each cluster's residuals by a random number, and refits. Both
the estimate and its clustered standard error depend on the residuals only through the
clusters' *scores*, their sums of a row of the design times its residual.

Imposing a null adds a multiple of one fixed column to the residuals. A resample's
estimate is therefore linear in the null and its variance quadratic, so five numbers for
each resample give its t statistic under every null. See Roodman, MacKinnon, Nielsen and
Webb (2019), "Fast and wild", Stata Journal 19(1).

A null is given as the t statistic that the data have under it. No t here has a
small-sample correction, which would be the same for the data and for each resample.
"""

import math
from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.products import indicator
from tidyboot.support.arrays import Floats, Ints

# Scores this small beside what they were summed from are zero, but for rounding.
_ROUNDING = 1e-11
# Two t statistics that agree to this many digits are tied.
_TIE = 1e-10


class ClusterScores:
    """All that the resamples need of one term: two (clusters, rank) arrays of sums.

    `readout` maps coordinates in the orthonormal basis Q to the term. `std_error` is
    its sandwich SE, and NaN if that is zero, in which case there is no t statistic.
    Resamples are refitted on Q alone, so effects may be projected out beforehand only
    if they are nested in the clusters; any others must be columns of Q.
    """

    def __init__(
        self, Q: Floats, residuals: Floats, readout: Floats, clusters: Ints
    ) -> None:
        length = float(np.linalg.norm(readout))
        self._direction = readout / length
        membership = indicator(clusters, int(clusters.max()) + 1)
        of_residuals = (membership * residuals).tocsr() @ Q
        spread = float(np.linalg.norm(of_residuals @ self._direction))
        if spread <= _ROUNDING * np.linalg.norm(residuals):
            spread = math.nan
        self.std_error = spread * length
        # Under the null at t, the sums are `of_residuals + t * of_term`.
        self._of_residuals = of_residuals / spread
        self._of_term = (membership * (Q @ self._direction)).tocsr() @ Q

    def resample(self, multipliers: Floats) -> Floats:
        """Turn (b, clusters) multipliers into the (5, b) numbers of `NullResamples`."""
        shift, scores = self._refit(multipliers, self._of_residuals)
        shift_slope, slopes = self._refit(multipliers, self._of_term)
        cross, curvature = np.vecdot(scores, slopes), np.vecdot(slopes, slopes)
        # Equal multipliers tie with the data under any null, and rounding error times
        # a large t must not break that tie.
        is_flat = curvature < _ROUNDING**2
        cross[is_flat] = curvature[is_flat] = 0
        variance = np.vecdot(scores, scores)
        return np.stack([shift, shift_slope, variance, 2 * cross, curvature])

    def _refit(self, multipliers: Floats, sums: Floats) -> tuple[Floats, Floats]:
        """Return each resample's change in the term, and its own clusters' scores."""
        coordinates = multipliers @ sums
        scores = multipliers * (sums @ self._direction)
        scores -= coordinates @ self._of_term.T
        return coordinates @ self._direction, scores


@dataclass(frozen=True)
class NullResamples:
    """The resamples' t statistics, as functions of the null.

    `coefficients` has five rows a, b, c, d and e, with a column for each resample.
    Under the null at which the data's statistic is t, the resample's is (a + bt) /
    sqrt(c + dt + et^2).
    """

    coefficients: Floats

    def count_as_extreme(self, t: float, alternative: str) -> int:
        """Count the resamples whose t is at least as extreme as the data's."""
        shift, shift_slope, variance, cross, curvature = self.coefficients
        distance = shift + t * shift_slope
        needed = t * np.sqrt(np.maximum(variance + t * (cross + t * curvature), 0))
        if alternative == "two-sided":
            excess = np.abs(distance) - np.abs(needed)
        else:
            excess = (distance - needed) * (1 if alternative == "greater" else -1)
        return int(np.count_nonzero(excess >= -_TIE * (1 + abs(t))))
