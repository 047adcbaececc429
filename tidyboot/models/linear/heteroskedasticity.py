"""The Breusch-Pagan test of whether a least-squares fit's errors have one variance.

The squared residuals are regressed on the model's terms. If the variance is constant, n
R^2 of that regression is about chi-square, with a degree of freedom for each term but
the constant. That is Koenker's (1981) studentized form. The original of Breusch and
Pagan (1979) divides the explained sum of squares by 2 sigma^4, and needs normal errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.sample import Sample
from tidyboot.models.linear.least_squares import LeastSquares

REJECTION_LEVEL = 0.05


@dataclass(frozen=True)
class BreuschPagan:
    """A test result; the statistic is NaN when there is nothing to test."""

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    @property
    def rejects(self) -> bool:
        return self.p_value < REJECTION_LEVEL


def variance_test(fit: LeastSquares, *, studentize: bool = True) -> BreuschPagan:
    """Return the Breusch-Pagan test of a fit, in Koenker's form if `studentize`."""
    basis, sample = fit.basis, fit.sample
    ones = np.ones(len(sample.y))
    if not basis.has_intercept or (sample.weights != 1).any():
        basis = Basis(Sample(np.column_stack([ones, sample.X]), ones, ones, ones))
    squares = fit.residuals**2
    centred = squares - squares.mean()
    unit = (centred @ centred) / len(ones) if studentize else 2 * squares.mean() ** 2
    if basis.rank < 2 or unit == 0 or fit.basis.fits_exactly(sample):
        return BreuschPagan(float("nan"), basis.rank - 1)
    return BreuschPagan(float(((centred @ basis.Q) ** 2).sum() / unit), basis.rank - 1)
