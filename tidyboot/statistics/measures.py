"""Sums, means, variances and correlations of weighted rows.

Each measure has a direct formula, and a shortcut that needs only sums of a table with
a line for each row. A shortcut marks the resamples for which it cannot be trusted.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.statistics.usage import Usage
from tidyboot.support.arrays import Flags, Floats, Ints

# A difference this small beside its terms has lost five of its sixteen digits.
_CANCELLED = 1e-5
# Values this close together, for their size, are centred before they are averaged.
_NARROW = 1e-3
_VALUES_FOR_A_CENTRE = 256  # Any typical value will do, so a few are enough.


class Shortcut(ABC):
    """A measure made ready for the resamples of one sample.

    `columns` have a value for each row. In the sum of each, a resample's weights are
    raised to the matching one of `powers`; whole copies simply repeat the row.
    """

    columns: list[Floats]
    powers: list[int]

    @abstractmethod
    def finish(self, sums: Floats, usage: Usage) -> tuple[Floats, Flags | bool]:
        """Turn (k, resamples) sums into values, and mark those that are in doubt."""


class Measure(ABC):
    """One number that describes one or two columns. Rows of weight 0 are absent."""

    # It can be had for every unit left out at the cost of a single pass.
    is_from_sums: ClassVar[bool] = True

    @abstractmethod
    def directly(
        self, values: Sequence[Floats], weights: Floats, copies: Floats
    ) -> Floats:
        """Compute it for each line of (resamples, rows) arrays."""

    @abstractmethod
    def shortcut(
        self, values: Sequence[Floats], weights: Floats, units: Ints
    ) -> Shortcut:
        """Prepare for finite values of one sample's rows, which are in these units."""


@dataclass(frozen=True)
class Total(Measure):
    """The sum of each value times its weight."""

    def directly(
        self, values: Sequence[Floats], weights: Floats, copies: Floats
    ) -> Floats:
        return _sum(values[0], weights * copies)

    def shortcut(
        self, values: Sequence[Floats], weights: Floats, units: Ints
    ) -> Shortcut:
        return _TotalShortcut(values[0] * weights)


class _TotalShortcut(Shortcut):
    def __init__(self, terms: Floats) -> None:
        self.columns, self.powers = [terms], [1]

    def finish(self, sums: Floats, usage: Usage) -> tuple[Floats, Flags | bool]:
        return sums[0], False


@dataclass(frozen=True)
class Mean(Measure):
    """The weighted mean."""

    def directly(
        self, values: Sequence[Floats], weights: Floats, copies: Floats
    ) -> Floats:
        shares = weights * copies
        return np.asarray(_sum(values[0], shares) / shares.sum(axis=1))

    def shortcut(
        self, values: Sequence[Floats], weights: Floats, units: Ints
    ) -> Shortcut:
        return _MeanShortcut(values[0], weights)


class _MeanShortcut(Shortcut):
    def __init__(self, values: Floats, weights: Floats) -> None:
        # Without a centre, whole numbers and zeros have exactly the mean they should.
        self._centre = _typical(values, weights)
        away = np.abs(values - self._centre).max(where=weights > 0, initial=0)
        if away > _NARROW * abs(self._centre):
            self._centre = 0
        self.columns, self.powers = [weights, weights * (values - self._centre)], [1, 1]

    def finish(self, sums: Floats, usage: Usage) -> tuple[Floats, Flags | bool]:
        return self._centre + sums[1] / sums[0], False


class _SecondMoment(Measure):
    """A function of the sums of squares and products about the weighted means."""

    @abstractmethod
    def of_moments(
        self, xx: Floats, xy: Floats, yy: Floats, total: Floats, squares: Floats
    ) -> tuple[Floats, Flags | bool]:
        """Finish, given also the sums of the weights and of their squares."""

    def directly(
        self, values: Sequence[Floats], weights: Floats, copies: Floats
    ) -> Floats:
        weights = weights / weights.max(axis=1, keepdims=True)
        shares = weights * copies
        total, heaviest = shares.sum(axis=1), shares.argmax(axis=1)[:, None]
        centred = []
        for column in values:
            # Starting from one of the values makes a constant column exactly zero.
            column = column - np.take_along_axis(column, heaviest, axis=1)
            centred.append(column - (_sum(column, shares) / total)[:, None])
        x, y = centred[0], centred[-1]
        xx, xy, yy = (_sum(product, shares) for product in (x * x, x * y, y * y))
        return self.of_moments(xx, xy, yy, total, _sum(weights, shares))[0]

    def shortcut(
        self, values: Sequence[Floats], weights: Floats, units: Ints
    ) -> Shortcut:
        return _SecondMomentShortcut(self, values, weights)


class _SecondMomentShortcut(Shortcut):
    def __init__(
        self, measure: _SecondMoment, values: Sequence[Floats], weights: Floats
    ) -> None:
        self._measure, weights = measure, weights / (weights.max() or 1)
        x, *others = (column - _typical(column, weights) for column in values)
        self.columns = [weights * weights, weights, weights * x, weights * x * x]
        for y in others:
            self.columns += [weights * y, weights * y * y, weights * x * y]
        self.powers = [2] + [1] * (len(self.columns) - 1)

    def finish(self, sums: Floats, usage: Usage) -> tuple[Floats, Flags | bool]:
        squares, total, x, raw_xx, *rest = sums
        xx = xy = yy = raw_xx - x * x / total
        cancelled = xx < _CANCELLED * raw_xx
        if rest:
            y, raw_yy, raw_xy = rest
            xy, yy = raw_xy - x * y / total, raw_yy - y * y / total
            cancelled |= yy < _CANCELLED * raw_yy
        value, in_doubt = self._measure.of_moments(xx, xy, yy, total, squares)
        return value, cancelled | in_doubt


@dataclass(frozen=True)
class Covariance(_SecondMoment):
    """The covariance of two columns or the variance of one, or else its root.

    The divisor is Σw - ddof Σw²/Σw, which is n - ddof when all weights are 1.
    """

    ddof: int
    root: bool = False

    def of_moments(
        self, xx: Floats, xy: Floats, yy: Floats, total: Floats, squares: Floats
    ) -> tuple[Floats, Flags | bool]:
        divisor = total - self.ddof * squares / total
        value = np.where(divisor > 0, xy / divisor, np.nan)
        return np.sqrt(value) if self.root else value, divisor < _CANCELLED * total


@dataclass(frozen=True)
class Correlation(_SecondMoment):
    """Pearson's correlation."""

    def of_moments(
        self, xx: Floats, xy: Floats, yy: Floats, total: Floats, squares: Floats
    ) -> tuple[Floats, Flags | bool]:
        return np.clip(xy / (np.sqrt(xx) * np.sqrt(yy)), -1, 1), False


def _sum(values: Floats, weights: Floats) -> Floats:
    """Sum each line, passing over values of weight 0 even if they are not finite."""
    return np.asarray(np.where(weights > 0, values * weights, 0).sum(axis=1))


def _typical(values: Floats, weights: Floats) -> float:
    """Choose a middling one of the values, so that whole numbers stay whole."""
    used = values if weights.all() else values[weights > 0]
    some = np.sort(used[:: len(used) // _VALUES_FOR_A_CENTRE + 1])
    return float(some[len(some) // 2]) if len(some) else 0
