"""Politis and White's (2004) block length, with the correction of Patton et al. (2009).

Where the papers leave a choice, it is that of `arch.bootstrap.optimal_block_length`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tidyboot.support.arrays import Floats

# The rule is noisy: by chance, or on a series whose errors cancel, it can ask for long
# blocks where short ones do no harm. So a warning also needs dependence that multiplies
# the variance of a mean by this much (an AR(1) that needs twice the default has 4.8)...
_LEAST_INFLATION = 3
# ...and that is so many standard errors from none.
_LEAST_Z = 4


@dataclass(frozen=True)
class Needed:
    """The block length that some series call for, and whether that is beyond doubt."""

    length: int
    is_clear: bool = False


def default_length(n: int) -> int:
    """Give the cube root of n, rounded up."""
    return math.ceil(round(math.pow(n, 1 / 3), 9))


def needed_length(series: Iterable[Floats], n: int, kind: str) -> Needed:
    """Take the longest length that any series needs, and at least the default.

    It is clear if a plainly dependent series needs more than twice the default.
    """
    default = default_length(n)
    longest, is_clear = default, False
    if _longest_allowed(n) <= default:
        return Needed(default)
    for values in series:
        if not np.ptp(values) > 0:
            continue
        dependence = Dependence(values)
        length = math.ceil(dependence.block_length(kind))
        longest = max(longest, length)
        is_clear = is_clear or (length > 2 * default and dependence.is_strong())
    return Needed(longest, is_clear)


class Dependence:
    """The autocorrelations of a series that varies, under a flat-top lag window."""

    def __init__(self, values: Floats) -> None:
        centred = values - values.mean()
        centred /= np.abs(centred).max()
        self._x = centred / np.linalg.norm(centred)
        width = _window_width(self._x)
        self._lags = np.arange(1, width + 1)
        self._window = np.minimum(1, 2 * (1 - self._lags / width))
        self._weighted = self._window * self._lagged_products(self._x)
        self._inflation = 1 + 2 * float(self._weighted.sum())

    def block_length(self, kind: str) -> float:
        """Give the length that best estimates the variance of the series' mean."""
        n, bias = len(self._x), 2 * float(self._lags @ self._weighted)
        noise = (2 if kind == "stationary" else 4 / 3) * self._inflation**2
        cube = 2 * bias**2 * n / noise if noise else math.inf
        return min(math.cbrt(cube), _longest_allowed(n))

    def is_strong(self) -> bool:
        """Tell whether the series is plainly, and positively, autocorrelated."""
        if self._inflation < _LEAST_INFLATION:
            return False
        # This standard error holds when a few rows carry most of the series.
        variance = self._window**2 @ self._lagged_products(self._x**2)
        return bool(self._weighted.sum() > _LEAST_Z * math.sqrt(variance))

    def _lagged_products(self, x: Floats) -> Floats:
        return np.array([x[lag:] @ x[:-lag] for lag in self._lags])


def _longest_allowed(n: int) -> int:
    return math.ceil(min(3 * math.sqrt(n), n / 3))


def _window_width(x: Floats) -> int:
    """Double the lag at which a run of insignificant autocorrelations begins."""
    n, squares = len(x), np.cumsum(x**2)
    run_needed = max(5, int(math.log10(n)))
    widest = math.ceil(math.sqrt(n)) + run_needed
    critical_square, run = 4 * math.log10(n) / n, 0
    for lag in range(1, widest):
        scale = (squares[-1] - squares[lag]) * squares[-lag - 2]
        is_small = (x[lag:] @ x[:-lag]) ** 2 < critical_square * scale
        run = run + 1 if is_small else 0
        if run == run_needed:
            return min(2 * (lag - run + 1), widest)
    return widest
