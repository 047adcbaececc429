"""The arrays of one regression."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from tidyboot.support.arrays import Flags, Floats, Ints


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
