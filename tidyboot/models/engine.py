"""What an iterative solver implements to be refitted on many reweightings."""

from dataclasses import dataclass, field
from typing import Protocol

from tidyboot.support.arrays import Floats


@dataclass(frozen=True)
class Solution:
    """Coefficients (b, p) and covariances (b, p, p) of a block of fits.

    A failed fit is a row of NaN. `failures` maps its position to the reason, worded
    to follow "the fit", as in "did not converge".
    """

    coefficients: Floats
    covariance: Floats | None = None
    failures: dict[int, str] = field(default_factory=dict)


class Engine(Protocol):
    """A solver built on one sample of full column rank.

    `solve` may run in several threads at once, and engines are pickled for
    clusters, so an engine does not change after it is built. Building one raises
    `FitError` if the sample itself cannot be fitted.
    """

    def solve(self, counts: Floats, *, covariance: bool) -> Solution:
        """Fit each row of `counts` (b, n), the times each sample row is used.

        Counts may be zero or fractional. The rows with positive counts have full
        column rank. A row of ones is the original fit.
        """
        ...
