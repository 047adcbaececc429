"""Sums, means, variances and correlations of weighted rows.

Each of these is a function of a few sums over the rows. With weights w,

    mean = Σwx / Σw,    Σw(x - mean)² = Σwx² - (Σwx)² / Σw.

So one product of the resamples' counts with a table of w, wx and wx² serves all the
resamples. That is a measure's shortcut. The subtraction can lose digits, so x is first
centred on a typical value, and a resample that still loses too many is computed again
directly, in two passes. See Chan, Golub and LeVeque (1983), "Algorithms for computing
the sample variance", The American Statistician 37, 242-247.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from tidyboot.statistics.usage import Usage
from tidyboot.support.arrays import Flags, Floats, Ints

# A difference this small beside its terms has lost five of its sixteen digits.
_CANCELLED = 1e-5
# Values this close together, for their size, are centred before they are averaged.
_NARROW = 1e-3
_VALUES_FOR_A_CENTRE = 256  # Any typical value will do, so a few are enough.


# A value for each resample, and which of them must be computed again directly.
Finished = tuple[Floats, Flags | bool]
# Σw(x - x̄)², Σw(x - x̄)(y - ȳ), Σw(y - ȳ)², Σw and Σw², for each resample.
_Moments = tuple[Floats, Floats, Floats, Floats, Floats]


class Inputs(NamedTuple):
    """One summary's values for each row. A row that it leaves out has weight 0."""

    values: list[Floats]
    weights: Floats

    def take(self, rows: Ints) -> "Inputs":
        return Inputs([column[rows] for column in self.values], self.weights[rows])

    @property
    def not_finite(self) -> Flags:
        """Flags for the rows in which some value is NaN or infinite."""
        return np.asarray(~np.isfinite(self.values).all(axis=0))


class Shortcut(NamedTuple):
    """The columns to sum for each resample, and how to get a measure from the sums.

    `columns` have a value for each row. In the sum of each, a resample's weights are
    raised to the matching one of `powers`; whole copies simply repeat the row. `finish`
    takes those sums as a (columns, resamples) array.
    """

    columns: list[Floats]
    powers: list[int]
    finish: Callable[[Floats, Usage], Finished]


class Measure(ABC):
    """One number that describes one or two columns. Rows of weight 0 are absent."""

    # Whether sums alone give it, so that its jackknife costs one pass over the rows.
    is_from_sums: ClassVar[bool] = True

    @abstractmethod
    def directly(self, rows: Inputs, copies: Floats) -> Floats:
        """Compute the measure for each resample, by its textbook formula.

        The arrays have a line for each resample and a column for each row. `copies`
        says how many times a resample has each row.
        """

    @abstractmethod
    def shortcut(self, rows: Inputs, units: Ints) -> Shortcut:
        """Prepare the sums for one sample, whose values are all finite.

        `units` gives the resampling unit, such as the cluster, of each row.
        """


@dataclass(frozen=True)
class Total(Measure):
    """The sum of each value times its weight."""

    def directly(self, rows: Inputs, copies: Floats) -> Floats:
        return _sum(rows.values[0], rows.weights * copies)

    def shortcut(self, rows: Inputs, units: Ints) -> Shortcut:
        return Shortcut([rows.values[0] * rows.weights], [1], self._finish)

    def _finish(self, sums: Floats, usage: Usage) -> Finished:
        return sums[0], False


@dataclass(frozen=True)
class Mean(Measure):
    """The weighted mean."""

    def directly(self, rows: Inputs, copies: Floats) -> Floats:
        shares = rows.weights * copies
        return np.asarray(_sum(rows.values[0], shares) / shares.sum(axis=1))

    def shortcut(self, rows: Inputs, units: Ints) -> Shortcut:
        (values,), weights = rows
        # Without a centre, whole numbers and zeros have exactly the mean they should.
        centre = _typical(values, weights)
        away = np.abs(values - centre).max(where=weights > 0, initial=0)
        centre = 0 if away > _NARROW * abs(centre) else centre
        columns = [weights, weights * (values - centre)]
        return Shortcut(columns, [1, 1], partial(self._finish, centre))

    def _finish(self, centre: float, sums: Floats, usage: Usage) -> Finished:
        return centre + sums[1] / sums[0], False


class _SecondMoment(Measure):
    """A function of the sums of squares and products about the weighted means."""

    @abstractmethod
    def of_moments(self, moments: _Moments) -> Finished:
        """Return the measure, and flag the resamples for which it may be inexact."""

    def directly(self, rows: Inputs, copies: Floats) -> Floats:
        weights = rows.weights / rows.weights.max(axis=1, keepdims=True)
        shares = weights * copies
        total, heaviest = shares.sum(axis=1), shares.argmax(axis=1)[:, None]
        centred = []
        for column in rows.values:
            # Starting from one of the values makes a constant column exactly zero.
            column = column - np.take_along_axis(column, heaviest, axis=1)
            centred.append(column - (_sum(column, shares) / total)[:, None])
        x, y = centred[0], centred[-1]
        xx, xy, yy = (_sum(product, shares) for product in (x * x, x * y, y * y))
        return self.of_moments((xx, xy, yy, total, _sum(weights, shares)))[0]

    def shortcut(self, rows: Inputs, units: Ints) -> Shortcut:
        weights = rows.weights / (rows.weights.max() or 1)
        x, *others = (column - _typical(column, weights) for column in rows.values)
        columns = [weights * weights, weights, weights * x, weights * x * x]
        for y in others:
            columns += [weights * y, weights * y * y, weights * x * y]
        return Shortcut(columns, [2] + [1] * (len(columns) - 1), self._finish)

    def _finish(self, sums: Floats, usage: Usage) -> Finished:
        squares, total, x, raw_xx, *rest = sums
        xx = xy = yy = raw_xx - x * x / total
        cancelled = xx < _CANCELLED * raw_xx
        if rest:
            y, raw_yy, raw_xy = rest
            xy, yy = raw_xy - x * y / total, raw_yy - y * y / total
            cancelled |= yy < _CANCELLED * raw_yy
        value, in_doubt = self.of_moments((xx, xy, yy, total, squares))
        return value, cancelled | in_doubt


@dataclass(frozen=True)
class Covariance(_SecondMoment):
    """The covariance of two columns or the variance of one, or else its root.

    The divisor is Σw - ddof Σw²/Σw, which is n - ddof when all weights are 1.
    """

    ddof: int
    root: bool = False

    def of_moments(self, moments: _Moments) -> Finished:
        _, xy, _, total, squares = moments
        divisor = total - self.ddof * squares / total
        value = np.where(divisor > 0, xy / divisor, np.nan)
        return np.sqrt(value) if self.root else value, divisor < _CANCELLED * total


@dataclass(frozen=True)
class Correlation(_SecondMoment):
    """Pearson's correlation."""

    def of_moments(self, moments: _Moments) -> Finished:
        xx, xy, yy, _, _ = moments
        return np.clip(xy / (np.sqrt(xx) * np.sqrt(yy)), -1, 1), False


def _sum(values: Floats, weights: Floats) -> Floats:
    """Sum each line, passing over values of weight 0 even if they are not finite."""
    return np.asarray(np.where(weights != 0, values * weights, 0).sum(axis=1))


def _typical(values: Floats, weights: Floats) -> float:
    """Choose a middling one of the values, so that whole numbers stay whole."""
    used = values if weights.all() else values[weights > 0]
    some = np.sort(used[:: len(used) // _VALUES_FOR_A_CENTRE + 1])
    return float(some[len(some) // 2]) if len(some) else 0
