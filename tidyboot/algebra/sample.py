"""The arrays of one regression, as a formula hands them to a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tidyboot.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The finite float64 arrays of one data set.

    Attributes
    ----------
    X, y
        The (n, p) design and the response.
    weights
        The user's positive precision weights, or ones if none were given.
    offset
        What is added to the linear predictor, or zeros if nothing is.
    frame
        The same rows as the user has them, for a model that reads other columns.
    shares
        The fractional number of copies of each row in a Bayesian resample. `weights`
        has been multiplied by them already.
    instruments
        The design of the first stage of two-stage least squares.
    effects
        Each row's level of each fixed effect to absorb, as (n, effects) codes.
    counts_trials
        Whether y is a share of successes, with the number of trials in `weights`.
    """

    X: Floats
    y: Floats
    weights: Floats
    offset: Floats
    frame: pl.DataFrame | None = None
    shares: Floats | None = None
    instruments: Floats | None = None
    effects: Ints | None = None
    counts_trials: bool = False

    def take(self, rows: Ints | Flags | slice) -> "Sample":
        """Return the sample made of the given rows."""
        own = vars(self).items()
        taken: dict[str, Any] = {
            k: v[rows] for k, v in own if isinstance(v, np.ndarray)
        }
        if self.frame is not None:
            taken["frame"] = self.frame[np.arange(len(self.y))[rows]]
        return replace(self, **taken)

    @property
    def is_plain(self) -> bool:
        """Whether X is all that there is to the model: no effects, no instruments."""
        return self.effects is None and self.instruments is None

    def first_stage(self) -> "Sample":
        """Return the same rows with the instruments as their design."""
        assert self.instruments is not None
        return replace(self, X=self.instruments, instruments=None)

    def with_shares(self, shares: Floats) -> "Sample":
        """Return the sample with row i counted as `shares[i]` copies of itself."""
        return replace(self, weights=self.weights * shares, shares=shares)

    def finite_rows(self) -> Flags:
        """Mark the rows that hold no NaN and no infinity."""
        finite = np.asarray(np.isfinite(self.X).all(axis=1))
        if self.instruments is not None:
            finite &= np.isfinite(self.instruments).all(axis=1)
        return np.asarray(finite & np.isfinite(self.y) & np.isfinite(self.offset))
