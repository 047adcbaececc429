"""A confidence interval or set as the null values that a test does not reject."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tidyboot.support.arrays import Floats

# Trial t statistics: close together where limits usually lie, and then out to where
# a limit is as good as infinite.
_OUTWARDS = np.concatenate([np.arange(1, 16) / 2, 8 * 1.5 ** np.arange(8), [1e3, 1e6]])
TRIALS = np.concatenate([-_OUTWARDS, [0], _OUTWARDS])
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
    trials = np.union1d(TRIALS, [observed])
    p_values = np.array([p_value(t) for t in trials])
    kept = found = np.flatnonzero(p_values > threshold)
    if len(found) == 0:
        return Inverted(math.nan, math.nan)
    if (own := np.searchsorted(trials, observed)) not in found:
        kept = found[(found < own) == (p_values.argmax() < own)]

    limit = partial(_limit, p_value, threshold, trials)
    return Inverted(limit(kept[0], -1), limit(kept[-1], 1), len(kept) < len(found))


def accepted_pieces(
    p_value: Callable[[float], float], level: float, trials: Floats
) -> list[tuple[float, float]]:
    """Return the ends of each stretch of values whose p-value is above 1 - level.

    The search starts from the sorted `trials`, and can miss a piece or a gap that holds
    none of them. A piece that holds the first or last trial is taken to have no end.
    """
    threshold = 1 - level + _ROUNDING
    is_kept = [p_value(t) > threshold for t in trials]
    changes = np.flatnonzero(np.diff([False, *is_kept, False]))
    limit = partial(_limit, p_value, threshold, trials)
    return [(limit(a, -1), limit(b - 1, 1)) for a, b in changes.reshape(-1, 2)]


def _limit(
    p_value: Callable[[float], float],
    threshold: float,
    trials: Floats,
    last: int,
    step: int,
) -> float:
    """Find where rejection starts, between trial `last` and the one `step` from it."""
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
