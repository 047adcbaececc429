"""What a batch of fits gives, whatever the model or statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tidyboot.support.arrays import Floats, Ints


@dataclass
class Estimates:
    """The results of b fits as (b, k) arrays, NaN where there is none.

    `df` is infinite where the statistic is referred to the normal distribution.
    `failures` maps a fit's position to why it failed, worded to follow "the fit".
    `terms` names the k columns. `covariance` is (b, j, j) for the first j of them, if
    it was asked for.
    """

    estimate: Floats
    std_error: Floats
    df: Floats
    failures: dict[int, str] = field(default_factory=dict)
    terms: Sequence[str] = ()
    covariance: Floats | None = None

    @classmethod
    def missing(cls, fits: int, outputs: int) -> "Estimates":
        estimate, std_error, df = np.full((3, fits, outputs), np.nan)
        return cls(estimate, std_error, df)

    def put(self, fits: Ints, other: "Estimates") -> None:
        """Copy `other` into the given fits."""
        self.estimate[fits] = other.estimate
        self.std_error[fits] = other.std_error
        self.df[fits] = other.df
        self.failures.update({int(fits[i]): why for i, why in other.failures.items()})
        if other.covariance is not None:
            if self.covariance is None:
                shape = (len(self.estimate), *other.covariance.shape[1:])
                self.covariance = np.full(shape, np.nan)
            self.covariance[fits] = other.covariance

    def beside(self, estimate: Floats) -> "Estimates":
        """Add more columns of estimates, which have no standard errors."""
        blank = np.full(estimate.shape, np.nan)
        return replace(
            self,
            estimate=np.hstack([self.estimate, estimate]),
            std_error=np.hstack([self.std_error, blank]),
            df=np.hstack([self.df, blank]),
        )

    def matched_to(self, terms: Sequence[str]) -> "Estimates":
        """Arrange the columns as `terms`, with NaN for any term that is absent."""
        if list(terms) == list(self.terms):
            return self
        position = {term: j for j, term in enumerate(self.terms)}
        columns = [position.get(term, -1) for term in terms]
        absent = np.full((len(self.estimate), 1), np.nan)
        estimate, std_error, df = (
            np.hstack([array, absent])[:, columns]
            for array in (self.estimate, self.std_error, self.df)
        )
        return Estimates(estimate, std_error, df, self.failures, terms)
