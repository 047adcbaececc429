"""What a batch of fits gives, whatever the model or statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tidyboot.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Estimates:
    """The results of b fits as (b, k) arrays, NaN where there is none.

    `df` is infinite where the statistic is referred to the normal distribution.
    `failures` maps a fit's position to why it failed, worded to follow "the fit".
    `terms` names the k columns.
    """

    estimate: Floats
    std_error: Floats
    df: Floats
    failures: dict[int, str] = field(default_factory=dict)
    terms: Sequence[str] = ()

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
