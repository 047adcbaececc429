"""A confidence interval as the null values that a test does not reject."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Trial t statistics: close together where limits usually lie, and then out to where
# a limit is as good as infinite.
_OUTWARDS = np.concatenate([np.arange(1, 16) / 2, 8 * 1.5 ** np.arange(8), [1e3, 1e6]])
_TRIALS = np.concatenate([-_OUTWARDS, [0], _OUTWARDS])
_HALVINGS = 36  # These place a limit to about ten digits.
_ROUNDING = 1e-12  # 1 - 0.9 falls short of a p-value of 0.1 by less than this.


class Inverted(NamedTuple):
    """The least and greatest t not rejected; `is_cut` if more lie past the null's."""

    low: float
    high: float
    is_cut: bool = False


def invert(
    p_value: Callable[[float], float], level: float, observed: float
) -> Inverted:
    """Find the range of t statistics whose p-value is above 1 - level.

    A bootstrap p-value need not fall steadily, so the range runs to the outermost
    values found. It holds the `observed` t exactly when that is not rejected.
    """
    threshold = 1 - level + _ROUNDING
    trials = np.union1d(_TRIALS, [observed])
    p_values = np.array([p_value(t) for t in trials])
    kept = found = np.flatnonzero(p_values > threshold)
    if len(found) == 0:
        return Inverted(math.nan, math.nan)
    if (own := np.searchsorted(trials, observed)) not in found:
        kept = found[(found < own) == (p_values.argmax() < own)]

    def limit(last: int, step: int) -> float:
        if not 0 <= last + step < len(trials):
            return step * math.inf
        inside, outside = trials[last], trials[last + step]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if p_value(middle) > threshold:
                inside = middle
            else:
                outside = middle
        return float(inside)

    return Inverted(limit(kept[0], -1), limit(kept[-1], 1), len(kept) < len(found))
