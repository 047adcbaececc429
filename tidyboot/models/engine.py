"""What an iterative solver implements to be refitted on many reweightings."""

from dataclasses import dataclass, field
from typing import Protocol

from tidyboot.errors import FitError
from tidyboot.support.arrays import Flags, Floats

SEPARATED = "was separated"


@dataclass(frozen=True)
class Separation:
    """Rows whose linear predictors run off to infinity as the likelihood rises.

    `rows` marks them, perhaps not all, and may mark rows that a fit does not use.
    `signs` has for every row the sign of the infinity that would fit it exactly, or 0.
    """

    rows: Flags
    signs: Floats


class SeparationError(FitError):
    """A sample is separated; `separation` says where, if that is known."""

    def __init__(self, message: str, separation: Separation | None = None) -> None:
        super().__init__(message)
        self.separation = separation


@dataclass(frozen=True)
class Solution:
    """Coefficients (b, p) and covariances (b, p, p) of a block of fits.

    A failed fit is a row of NaN. `failures` maps its position to the reason, worded
    to follow "the fit", as in "did not converge". Those in `separations` have a limit,
    which is the fit to their other rows.
    """

    coefficients: Floats
    covariance: Floats | None = None
    failures: dict[int, str] = field(default_factory=dict)
    separations: dict[int, Separation] = field(default_factory=dict)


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
