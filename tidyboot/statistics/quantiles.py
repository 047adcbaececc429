"""Medians and quantiles of weighted rows.

Of n rows, the one of rank k (from 0) is taken to be the smallest value that has a share
k / (n - 1) of the weight at or below it. With equal weights that is the usual order
statistic, so polars' interpolations between two ranks still apply. "linear" is type 7
of Hyndman and Fan (1996), The American Statistician 50, 361-365.

Sorting every resample would be slow. But the share of a resample that lies below the
sample's p-quantile has a standard error of about √(p(1 - p) Σs²), where s is each
unit's share of the weight. So the sample is sorted once, and only a window of a few
such errors is searched. A resample whose quantile falls outside is sorted in full.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tidyboot.statistics.measures import Finished, Inputs, Measure, Shortcut
from tidyboot.statistics.usage import Usage
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.batching import IN_CACHE, blocks

# Sums of weights this close count as equal, so that rounding cannot break a tie.
_TIE = 1e-10
# A resample's quantile is looked for within this many standard errors of the sample's,
# and so many units more for the skewed tails. The few that lie outside are sorted.
_STANDARD_ERRORS = 4.2
_SPARE_UNITS = 8


@dataclass(frozen=True)
class SampleQuantile(Measure):
    """A quantile, by one of polars' interpolations."""

    probability: float
    interpolation: str
    is_from_sums = False

    def directly(self, rows: Inputs, copies: Floats) -> Floats:
        (values,), weights = rows
        shares = weights / weights.max(axis=1, keepdims=True) * copies
        used = shares > 0
        order = np.argsort(np.where(used, values, np.inf), axis=1)
        running = np.take_along_axis(shares, order, axis=1).cumsum(axis=1)
        targets, fraction = self.targets((copies * used).sum(axis=1), running[:, -1])
        places = _first_to_reach(running, targets).clip(max=order.shape[1] - 1)
        lines = np.arange(len(order))
        value = _between(values[lines, order[lines, places]], fraction)
        undefined = ~used.any(axis=1) | (used & np.isnan(values)).any(axis=1)
        return np.where(undefined, np.nan, value)

    def shortcut(self, rows: Inputs, units: Ints) -> Shortcut:
        """Look only at the rows near the sample's quantile, and sum those below."""
        (values,), p = rows.values, self.probability
        weights = rows.weights / (rows.weights.max() or 1)
        used = np.flatnonzero(weights)
        order = used[np.argsort(values[used])]
        running, total = weights[order].cumsum(), weights.sum() or 1
        one_unit = np.square(np.bincount(units, weights) / total).sum()
        reach = _STANDARD_ERRORS * np.sqrt(p * (1 - p) * one_unit)
        reach += _SPARE_UNITS * one_unit
        first, last = np.searchsorted(running, total * np.array([p - reach, p + reach]))
        below, window = np.zeros(len(values)), order[first : last + 1]
        below[order[:first]] = weights[order[:first]]
        finish = partial(
            self._finish, Inputs([values], weights).take(window), units[window]
        )
        return Shortcut([np.sign(weights), weights, below], [0, 1, 1], finish)

    def _finish(
        self, near: Inputs, units: Ints, sums: Floats, usage: Usage
    ) -> Finished:
        """Find each resample's quantile among the `near` rows, which are in `units`."""
        (values,), weights = near
        is_weighted = (weights != 1).any()
        n, total, below = sums
        targets, fraction = self.targets(n, total)
        targets, width = targets - below, len(units)
        places = np.empty(targets.shape, np.intp)
        for some in blocks(usage.size, width, IN_CACHE):
            counts, wanted = usage.counts(some, units), targets[:, some]
            if is_weighted:
                counts = counts * weights
            if counts.dtype == np.uint8:
                running = counts.cumsum(axis=1, dtype=np.int32)
                wanted = np.ceil(wanted).astype(np.int32)
            else:
                running = counts.cumsum(axis=1)
            places[:, some] = _first_to_reach(running, wanted)
        outside = (targets[0] <= 0) | (places[1] == width)
        value = _between(np.append(values, np.nan)[places], fraction)
        return np.where(n > 0, value, np.nan), outside & (n > 0)

    def targets(self, n: Floats, total: Floats) -> tuple[Floats, Floats | float]:
        """Locate the two order statistics that the quantile lies between.

        `n` and `total` are each resample's number of rows and sum of weights. Returns
        the cumulative weight at which each of the two is reached, and the fraction of
        the way from the first to the second.
        """
        p, rule = self.probability, self.interpolation
        if p == 0.5 and rule in ("linear", "midpoint"):
            return np.outer([0.5 - _TIE, 0.5 + _TIE], total), 0.5
        rank = (n - 1) * p
        fraction: Floats | float = 0.5
        low, high = np.floor(rank), np.ceil(rank)
        match rule:
            case "linear":
                fraction = rank - low
            case "lower":
                high = low
            case "higher":
                low = high
            case "nearest":
                low = high = low + (rank - low >= 0.5)
            case "equiprobable":
                low = high = np.maximum(np.ceil(n * p) - 1, 0)
        targets = np.stack([low, high]) / np.maximum(n - 1, 1) * total * (1 - _TIE)
        return np.maximum(targets, np.finfo(float).tiny), fraction


def _first_to_reach(running: NDArray[Any], targets: NDArray[Any]) -> Ints:
    """Find where each line first reaches each of its targets, or give its length."""
    length = running.shape[1]
    if length == 0:
        return np.zeros(targets.shape, np.intp)
    places = (running >= targets[:, :, None]).argmax(axis=2)
    return np.asarray(np.where(running[:, -1] >= targets, places, length))


def _between(ends: Floats, fraction: Floats | float) -> Floats:
    """Interpolate between two values. Equal ones, even if infinite, are kept."""
    low, high = ends
    return np.asarray(np.where(low == high, low, low + fraction * (high - low)))
