"""What an iterative solver implements to be refitted on many reweightings."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import polars as pl

from tidyboot.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The finite float64 arrays of one data set.

    `weights` are the user's positive precision weights, ones if none were given.
    `offset` is added to the linear predictor, zeros if none was given. `frame`
    holds the same rows as the user has them, for a model that reads other columns.
    """

    X: Floats
    y: Floats
    weights: Floats
    offset: Floats
    frame: pl.DataFrame | None = None

    def take(self, rows: Ints | Flags | slice) -> "Sample":
        """Return the sample made of the given rows."""
        arrays = self.X[rows], self.y[rows], self.weights[rows], self.offset[rows]
        if self.frame is None:
            return Sample(*arrays)
        return Sample(*arrays, self.frame[np.arange(len(self.y))[rows]])

    def finite_rows(self) -> Flags:
        """Mark the rows that hold no NaN and no infinity."""
        finite = np.asarray(np.isfinite(self.X).all(axis=1))
        return np.asarray(finite & np.isfinite(self.y) & np.isfinite(self.offset))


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
    clusters, so an engine does not change after it is built.
    """

    def solve(self, counts: Floats, *, covariance: bool) -> Solution:
        """Fit each row of `counts` (b, n), the times each sample row is used.

        Counts may be zero or fractional. The rows with positive counts have full
        column rank. A row of ones is the original fit.
        """
        ...
