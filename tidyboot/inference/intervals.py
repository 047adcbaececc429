"""The confidence intervals, each with the p-value that inverts it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from tidyboot.inference.replicates import Distribution, Replicates
from tidyboot.support.column_names import Family


@dataclass(frozen=True)
class Limits:
    """An interval, and the p-value that inverts it.

    An interval that is read off some values has them as `source`, and the smallest
    share of them that it cuts off as `tail`. With `p_is_bound`, the p-value is less
    than `p_value` by an amount that those values cannot show.
    """

    low: float = math.nan
    high: float = math.nan
    p_value: float = math.nan
    p_is_bound: bool = False
    source: Distribution | None = None
    tail: float = math.nan
    why_undefined: str | None = None


def percentile(replicates: Replicates, tail: float) -> Limits:
    """Cut `tail` off each end of the resampled estimates."""
    values = replicates.distribution
    ends = values.quantile(tail), values.quantile(1 - tail)
    return _read_off(values, ends, tail, 0, values.tails(0))


def basic(replicates: Replicates, tail: float) -> Limits:
    """Reflect the percentile interval about the original estimate."""
    values, mirror = replicates.distribution, 2 * replicates.original
    ends = mirror - values.quantile(1 - tail), mirror - values.quantile(tail)
    return _read_off(values, ends, tail, mirror, values.tails(mirror))


def normal(replicates: Replicates, tail: float) -> Limits:
    """Take z standard errors either side of the bias-corrected estimate."""
    centre = replicates.original - replicates.bias
    return symmetric(centre, replicates.std_error, math.inf, tail)


def student(replicates: Replicates, tail: float) -> Limits:
    """Take t standard errors either side of the estimate; the jackknife's interval."""
    df = replicates.jackknife_units - 1
    return symmetric(replicates.original, replicates.std_error, df, tail)


def expanded(replicates: Replicates, tail: float) -> Limits:
    """Widen the percentile interval as a t interval widens a z interval."""
    n, df, values = replicates.n_units, replicates.df, replicates.distribution
    if math.isnan(n):
        return Limits(why_undefined=_UNITS_UNKNOWN)
    if df < 1:
        return Limits(why_undefined="its rows leave no degrees of freedom")
    is_corrected = replicates.resample_type.family is Family.CORRECTED
    stretch = math.sqrt(n / (n - 1 if is_corrected else df))
    wider = float(ndtr(stretch * stdtrit(df, tail)))
    below, above = stdtr(df, ndtri(values.tails(0)) / stretch)
    ends = values.quantile(wider), values.quantile(1 - wider)
    return _read_off(values, ends, wider, 0, (below, above))


def bca(replicates: Replicates, tail: float) -> Limits:
    """Shift the percentile interval's tails for median bias and skewness."""
    values, a = replicates.distribution, replicates.acceleration
    if math.isnan(replicates.n_units):
        return Limits(why_undefined=_UNITS_UNKNOWN)
    if math.isnan(a):
        return Limits(
            why_undefined="the jackknife gives no acceleration: leaving out one unit "
            "never changes the estimate (ties), or can make it impossible to compute; "
            "use the percentile interval, or if you passed jackknife=False, leave that "
            "out"
        )
    below = np.mean(values.values < replicates.original)
    z0 = ndtri((below + np.mean(values.values <= replicates.original)) / 2)
    if not math.isfinite(z0):
        return Limits(why_undefined="every resample lies on one side of the estimate")
    shifted = z0 + ndtri([tail, 1 - tail])
    if (a * shifted >= 1).any():
        return Limits(why_undefined="the acceleration is too large; lower the level")
    low, high = ndtr(z0 + shifted / (1 - a * shifted))
    at_or_below, at_or_above = values.tails(0)
    moved = np.array([ndtri(at_or_below), -ndtri(at_or_above)]) - z0
    z = moved / np.maximum(1 + a * moved, 1e-12) - z0
    ends = values.quantile(low), values.quantile(high)
    return _read_off(values, ends, min(low, 1 - high), 0, (ndtr(z[0]), ndtr(-z[1])))


def studentized(replicates: Replicates, tail: float) -> Limits:
    """Use the resamples' own t statistics in place of a t table."""
    pivots = replicates.pivots
    estimate, se = replicates.original, replicates.original_se
    if pivots.size < 2 or not se > 0:
        return Limits(
            why_undefined="it needs a standard error for the original and for each "
            "resample (a map_each function can return one as `std_error`)"
        )
    low, high = (estimate - se * pivots.quantile(p) for p in (1 - tail, tail))
    observed = estimate / se
    return _read_off(pivots, (low, high), tail, observed, pivots.tails(observed))


def symmetric(centre: float, std_error: float, df: float, tail: float) -> Limits:
    """Return a t interval, or a z interval if `df` is infinite."""
    reach = float(-stdtrit(df, tail) * std_error)
    if std_error == 0:
        return Limits(centre, centre, float(centre == 0))
    p_value = float(2 * stdtr(df, -abs(centre / std_error)))
    return Limits(centre - reach, centre + reach, p_value)


INTERVALS: dict[str, Callable[[Replicates, float], Limits]] = {
    interval.__name__: interval
    for interval in (percentile, basic, normal, expanded, bca, studentized)
}
_UNITS_UNKNOWN = (
    "a plain frame does not show what its independent units are; fit the frame that "
    "bootstrap returned"
)


def compute_interval(name: str, replicates: Replicates, level: float) -> Limits:
    """Return the interval called `name`, or the jackknife's "t" interval."""
    if len(replicates.values) < 2:
        return Limits()
    if name != "percentile" and math.isnan(replicates.original):
        return Limits(why_undefined="the original estimate is unknown; pass data=")
    interval = student if name == "t" else INTERVALS[name]
    limits = interval(replicates, (1 - level) / 2)
    if limits.p_is_bound and limits.source and not limits.low <= 0 <= limits.high:
        # The interval stopped at the last resample, and its p-value must agree with it.
        agreeing = max((1 - level) * (1 - 1e-9), 2 / (limits.source.size + 1))
        return replace(limits, p_value=min(limits.p_value, agreeing))
    return limits


def _read_off(
    values: Distribution,
    ends: tuple[float, float],
    tail: float,
    null: float,
    shares: tuple[float, float],
) -> Limits:
    """Add the p-value, given where 0 falls among `values` and the tails beyond it."""
    p_value = float(min(max(2 * min(shares), 2 / (values.size + 1)), 1))
    return Limits(*ends, p_value, values.is_beyond_reach(null), values, tail)
