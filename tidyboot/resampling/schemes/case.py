"""Case resampling: rows or clusters drawn with replacement."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.scheme import Sampler, Scheme, Setting, UnitSampler
from tidyboot.support.arrays import Ints


@dataclass(frozen=True)
class Case(Scheme):
    """Draw n rows from n, or G clusters from G, within strata if there are any.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.bootstrap(tb.load_crime(), 10, method=tb.Case(), seed=1).shape
    (510, 10)
    """

    name: ClassVar[str] = "case"

    def sampler(self, setting: Setting) -> Sampler:
        return CaseSampler(setting)


class CaseSampler(UnitSampler):
    """Place j of a resample draws from the stratum of unit j."""

    def draw(self, start: int, stop: int) -> Ints:
        n, strata = self.units.count, self.units.strata
        if strata is None:
            return self.stream.integers(n, n, start, stop)
        within = self.stream.integers(strata.sizes[strata.codes], n, start, stop)
        return np.asarray(strata.order[strata.starts[strata.codes] + within])
