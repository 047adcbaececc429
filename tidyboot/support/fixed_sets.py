"""The variance from a fixed set of resamples: a jackknife, or a survey's replicates.

If resample r gives the estimate t_r, the variance is the sum of s_r (t_r - c)². The
centre c is the mean of the t_r or the original estimate, and the multiplier s_r depends
on the design: (G - 1) / G in a jackknife of G units, or 4 / 80 in the American
Community Survey. See Wolter (2007), *Introduction to Variance Estimation*.
"""

import numpy as np

from tidyboot.support.arrays import Floats

# A change this small beside the largest is the rounding of a fit that did not move.
_UNMOVED = 1e-6


def fixed_set_covariance(
    changes: Floats, scales: Floats, units: float, centre: str | None
) -> Floats:
    """Return the covariance of some terms, from their (resamples, terms) changes.

    Only `units` of the resamples count. In a jackknife the others leave out a row that
    the fit never used, such as one of another group, so their change is 0.
    """
    shift = changes.sum(axis=0) / units * (centre == "mean")
    crossed = np.outer(scales @ changes, shift)
    squares = changes.T * scales @ changes - crossed - crossed.T
    return np.asarray(squares + np.outer(shift, shift) * scales.mean() * units)


@np.errstate(invalid="ignore")
def units_that_move(estimates: Floats, original: Floats) -> Floats:
    """Count, for each term, the resamples in which it differs from the original."""
    changes = np.abs(estimates - original)
    least = np.fmax(_UNMOVED * np.fmax.reduce(changes), 1e-13 * np.abs(original))
    return np.asarray((changes > least).sum(axis=0), float)
