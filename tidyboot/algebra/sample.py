"""The arrays of one regression."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tidyboot.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The finite float64 arrays of one data set.

    `weights` are the user's positive precision weights, ones if none were given.
    `offset` is added to the linear predictor, zeros if none was given. `frame`
    holds the same rows as the user has them, for a model that reads other columns.
    `shares` are fractional copies of the rows, which `weights` already includes.
    """

    X: Floats
    y: Floats
    weights: Floats
    offset: Floats
    frame: pl.DataFrame | None = None
    shares: Floats | None = None

    def take(self, rows: Ints | Flags | slice) -> "Sample":
        """Return the sample made of the given rows."""
        arrays = self.X[rows], self.y[rows], self.weights[rows], self.offset[rows]
        frame = None if self.frame is None else self.frame[np.arange(len(self.y))[rows]]
        return Sample(
            *arrays, frame, None if self.shares is None else self.shares[rows]
        )

    def with_shares(self, shares: Floats) -> "Sample":
        """Count each row as so many copies, as a Bayesian resample does."""
        return replace(self, weights=self.weights * shares, shares=shares)

    def finite_rows(self) -> Flags:
        """Mark the rows that hold no NaN and no infinity."""
        finite = np.asarray(np.isfinite(self.X).all(axis=1))
        return np.asarray(finite & np.isfinite(self.y) & np.isfinite(self.offset))
