"""The confidence intervals, each with the p-value that inverts it.

The p-value for a null is the smallest 1 - level at which the interval leaves it out, so
a table's test and interval always agree. Below, t is the original estimate, t* are the
resampled ones, q(p) is their p quantile, and a is the probability in each tail. The
sources are Efron and Tibshirani (1993), chapters 12 to 14, unless another is named.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from tidyboot.inference.allowance import allowance, is_smooth
from tidyboot.inference.maxima import t_statistics
from tidyboot.inference.question import Question
from tidyboot.inference.replicates import Distribution, Replicates
from tidyboot.support.meaning import (
    MEANINGS,
    Change,
)

_HOW_TO_NEST = (
    "Fit with inner=200 to the frame that tb.bootstrap returns for method='case', "
    "'jackboot' or 'block', making any derived terms with fit_each(derive=...)"
)


class Limits(NamedTuple):
    """An interval, and the p-value that inverts it.

    An interval that is read off some values has them as `source`, and the smallest
    share of them that it cuts off as `tail`. With `p_is_bound`, the p-value is less
    than `p_value` by an amount that those values cannot show. `sided` holds the
    p-values for "greater" and "less".
    """

    low: float = math.nan
    high: float = math.nan
    p_value: float = math.nan
    p_is_bound: bool = False
    source: Distribution | None = None
    tail: float = math.nan
    why_undefined: str | None = None
    sided: tuple[float, ...] = (math.nan, math.nan)

    @property
    def numbers(self) -> tuple[float, float, float, bool]:
        return self.low, self.high, self.p_value, bool(self.p_is_bound)


def percentile(replicates: Replicates, asked: Question) -> Limits:
    """Cut a tail off each end of the resampled estimates: q(a) to q(1 - a)."""
    values, tail = replicates.distribution, asked.tail
    ends = values.quantile(tail), values.quantile(1 - tail)
    return _read_off(values, asked.null, ends, values.tails(asked.null), tail, asked)


def basic(replicates: Replicates, asked: Question) -> Limits:
    """Reflect the percentile interval about t: 2t - q(1 - a) to 2t - q(a)."""
    values, mirror, tail = replicates.distribution, 2 * replicates.original, asked.tail
    ends = mirror - values.quantile(1 - tail), mirror - values.quantile(tail)
    null = mirror - asked.null
    return _read_off(values, null, ends, values.tails(null)[::-1], tail, asked)


def normal(replicates: Replicates, asked: Question) -> Limits:
    """Take z standard errors either side of the bias-corrected estimate."""
    centre = replicates.original - replicates.bias
    return symmetric(centre, replicates.std_error, math.inf, asked)


def se(replicates: Replicates, asked: Question) -> Limits:
    """Take z standard errors either side of the estimate."""
    return symmetric(replicates.original, replicates.std_error, math.inf, asked)


def student(replicates: Replicates, asked: Question) -> Limits:
    """Take t standard errors either side of the estimate; the jackknife's interval."""
    df = replicates.df_design
    return symmetric(replicates.original, replicates.std_error, df, asked)


def expanded(replicates: Replicates, asked: Question) -> Limits:
    """Widen the percentile interval as a t interval widens a z interval.

    For n units it cuts off tails of Phi(sqrt(n / df) t_df(a)), which allows for an SE
    that is both too small and itself estimated (Hesterberg, 2015).
    """
    n, df, values = replicates.n_units, replicates.df_design, replicates.distribution
    if math.isnan(n):
        return _without_units(replicates)
    if df < 1:
        return Limits(why_undefined="its rows leave no degrees of freedom")
    is_corrected = replicates.meaning.is_corrected
    stretch = math.sqrt(n / (n - 1 if is_corrected else df))
    wider = float(ndtr(stretch * stdtrit(df, asked.tail)))
    below, above = stdtr(df, ndtri(values.tails(asked.null)) / stretch)
    ends = values.quantile(wider), values.quantile(1 - wider)
    return _read_off(values, asked.null, ends, (below, above), wider, asked)


def bc(replicates: Replicates, asked: Question) -> Limits:
    """Shift the percentile interval's tails for median bias."""
    return _bias_corrected(replicates, asked, 0)


def bca(replicates: Replicates, asked: Question) -> Limits:
    """Shift the percentile interval's tails for median bias and skewness.

    A limit is q(Phi(z0 + z / (1 - acceleration z))), with z = z0 + z(a) or z0 + z(1 -
    a), where Phi(z0) is the share of t* below t (Efron, 1987).
    """
    if replicates.meaning.is_two_way:
        return Limits(
            why_undefined="two-way resamples have no independent units to leave out "
            "for its acceleration. Use the percentile or the widened interval"
        )
    if math.isnan(replicates.n_units):
        return _without_units(replicates)
    if math.isnan(replicates.acceleration):
        return Limits(
            why_undefined="there is no acceleration. jackknife=False skips it; "
            "otherwise leaving out one unit never changes the estimate (ties), or "
            "makes it impossible to compute. Use the widened or the bc interval"
        )
    return _bias_corrected(replicates, asked, replicates.acceleration)


def widened(replicates: Replicates, asked: Question) -> Limits:
    """Take the outermost limits of three intervals, for a small sample.

    They are the percentile and BCa intervals, each stretched away from t, and the t
    interval of `allowance`. A term that the jackknife cannot follow, such as a median,
    gets the expanded interval. The rule is our own.
    """
    centre, plain = replicates.original, percentile(replicates, asked)
    parts: list[Limits] = []
    stretch = 1.0
    if replicates.df_design >= 1 and not is_smooth(replicates):
        parts = [expanded(replicates, asked)]
    else:
        if replicates.df_design >= 1 and replicates.std_error > 0:
            std_error, df, stretch = allowance(replicates)
            parts = [symmetric(centre, std_error, df, asked)] * math.isfinite(std_error)
        shrunk = replace(asked, null=centre + (asked.null - centre) / stretch)
        a = 0 if math.isnan(replicates.acceleration) else replicates.acceleration
        for part in (
            percentile(replicates, shrunk),
            _bias_corrected(replicates, shrunk, a, may_reach_end=True),
        ):
            low, high = (centre + stretch * (x - centre) for x in (part.low, part.high))
            parts += [part._replace(low=low, high=high)] * (not part.why_undefined)
    # A null is left out only if every part leaves it out, so the largest p-value holds.
    p_value = asked.p_value(*np.max([part.sided for part in parts], axis=0))
    decisive = max(parts, key=lambda part: part.p_value)
    lowest, highest = replicates.term_range
    return plain._replace(
        low=max(min(part.low for part in parts), lowest),
        high=min(max(part.high for part in parts), highest),
        p_value=max(p_value, decisive.p_value),
        p_is_bound=decisive.p_is_bound,
    )


def studentized(replicates: Replicates, asked: Question) -> Limits:
    """Use the resamples' own t statistics in place of a t table.

    A limit is t less its SE times a quantile of (t* - t) / SE*.
    """
    pivots, tail = replicates.pivots, asked.tail
    estimate, se = replicates.original, replicates.original_se
    if pivots.size < 2 or not se > 0:
        return Limits(
            why_undefined="it needs a standard error for the original and for each "
            f"resample, which inner resamples give to any statistic. {_HOW_TO_NEST}"
        )
    ends = (
        estimate - se * pivots.quantile(1 - tail),
        estimate - se * pivots.quantile(tail),
    )
    observed = (estimate - asked.null) / se
    return _read_off(pivots, observed, ends, pivots.tails(observed)[::-1], tail, asked)


def simultaneous(replicates: Replicates, asked: Question) -> Limits:
    """Use the largest t statistic among a fit's terms, so as to hold all at once."""
    if replicates.maxima is None:
        return Limits(why_undefined="the term does not vary")
    (maxima, scale), estimate = replicates.maxima, replicates.original
    reach, distance = maxima.quantile(asked.level) * scale, estimate - asked.null
    observed = -asked.least(-distance, distance) / scale
    p_value = maxima.tails(observed)[1]
    is_bound = p_value <= 1 / (maxima.size + 1)
    ends = estimate - reach, estimate + reach
    return Limits(*ends, p_value, is_bound, maxima, 1 - asked.level)


def simultaneous_widened(replicates: Replicates, asked: Question) -> Limits:
    """Stretch the simultaneous band by as much as the term alone would need.

    That is the width of its 95% widened interval over that of a band for it alone.
    """
    if replicates.maxima is None:
        return simultaneous(replicates, asked)
    (maxima, scale), alone = replicates.maxima, widened(replicates, Question())
    own = np.abs(t_statistics(replicates)[0])
    needed = (alone.high - alone.low) / 2 / np.quantile(own[np.isfinite(own)], 0.95)
    stretched = replace(replicates, maxima=(maxima, max(scale, float(needed))))
    return simultaneous(stretched, asked)


def calibrated(replicates: Replicates, asked: Question) -> Limits:
    """Cut off the tails that make the resamples' own intervals cover rightly.

    To a resample, t is the truth. So the tail is the one at which the percentile
    intervals from its inner resamples hold t in `level` of the resamples (McCarthy and
    others, 2018).
    """
    ranks = replicates.inner_ranks
    if ranks is None or (known := ~np.isnan(ranks)).sum() < 2:
        return Limits(why_undefined=f"it needs inner resamples. {_HOW_TO_NEST}")
    # The largest tail that each resample could cut off and still hold the original.
    sided = {"greater": ranks, "less": 1 - ranks}
    room = Distribution(
        sided.get(asked.alternative, np.minimum(ranks, 1 - ranks))[known]
    )
    values, tail = replicates.distribution, room.quantile(1 - asked.level)
    ends = values.quantile(tail), values.quantile(1 - tail)
    shares = values.tails(asked.null)
    share, finest = asked.least(*shares), replicates.finest_inner_rank
    is_bound = share < finest or (
        values.is_beyond_reach(asked.null) and share == min(shares)
    )
    return Limits(*ends, room.tails(max(share, finest))[0], is_bound, values, tail)


def null_test(replicates: Replicates, asked: Question) -> Limits:
    """Return the share of null resamples that are as extreme as the data.

    The data count as one of them, so a p-value is never 0 (Phipson and Smyth, 2010).
    """
    below, above = replicates.as_extreme
    count = len(replicates.values) + 1
    return Limits(
        p_value=asked.p_value((above.sum() + 1) / count, (below.sum() + 1) / count)
    )


def symmetric(centre: float, std_error: float, df: float, asked: Question) -> Limits:
    """Return a t interval, or a z interval if `df` is infinite."""
    distance = centre - asked.null
    reach, sided = 0.0, (float(distance <= 0), float(distance >= 0))
    if std_error != 0:
        reach = float(-stdtrit(df, asked.tail) * std_error)
        sided = tuple(stdtr(df, np.array([-distance, distance]) / std_error))
    return Limits(centre - reach, centre + reach, asked.p_value(*sided), sided=sided)


INTERVALS: dict[str, Callable[[Replicates, Question], Limits]] = {
    interval.__name__.replace("_", "-"): interval
    for interval in (
        percentile,
        widened,
        basic,
        normal,
        se,
        expanded,
        bc,
        bca,
        studentized,
        simultaneous,
        simultaneous_widened,
        calibrated,
    )
}
# These need the largest t of each resample, from `with_maxima`.
BANDS = {"simultaneous", "simultaneous-widened"}
NULL_TESTS = {meaning.name for meaning in MEANINGS.values() if meaning.is_null}
# Jackknives and null resamples get these in place of the default.
_NOT_CHOSEN = {"t": student, **dict.fromkeys(NULL_TESTS, null_test)}


def compute_interval(name: str, replicates: Replicates, asked: Question) -> Limits:
    """Return the interval called `name`, with its p-value."""
    if len(replicates.values) < 2:
        return Limits()
    if name != "percentile" and math.isnan(replicates.original):
        return Limits(why_undefined="the original estimate is unknown; pass data=")
    limits = (INTERVALS.get(name) or _NOT_CHOSEN[name])(replicates, asked)
    low, high = asked.ends(limits.low, limits.high)
    p_value = limits.p_value
    if limits.p_is_bound and limits.source and not low <= asked.null <= high:
        # The interval stopped at the last resample, and its p-value must agree with it.
        floor = asked.sides / (limits.source.size + 1)
        p_value = min(p_value, max((1 - asked.level) * (1 - 1e-9), floor))
    return limits._replace(low=low, high=high, p_value=p_value)


def _bias_corrected(
    replicates: Replicates, asked: Question, a: float, *, may_reach_end: bool = False
) -> Limits:
    """Return the BCa limits; with `may_reach_end`, an undefined one is extreme."""
    values = replicates.distribution
    below = values.values.searchsorted(replicates.original, "left")
    through = values.values.searchsorted(replicates.original, "right")
    z0 = ndtri((below + through) / 2 / values.size)
    if not math.isfinite(z0):
        return Limits(why_undefined="every resample lies on one side of the estimate")
    shifted = z0 + ndtri([asked.tail, 1 - asked.tail])
    if (a * shifted >= 1).any() and not may_reach_end:
        return Limits(why_undefined="the acceleration is too large; lower the level")
    low, high = ndtr(z0 + shifted / np.maximum(1 - a * shifted, 1e-12))
    at_or_below, at_or_above = values.tails(asked.null)
    moved = np.array([ndtri(at_or_below), -ndtri(at_or_above)]) - z0
    z = moved / np.maximum(1 + a * moved, 1e-12) - z0
    ends, shares = (
        (values.quantile(low), values.quantile(high)),
        (ndtr(z[0]), ndtr(-z[1])),
    )
    return _read_off(
        values, asked.null, ends, shares, asked.least(low, 1 - high), asked
    )


def _without_units(replicates: Replicates) -> Limits:
    """Say why an interval that needs the independent units cannot be had."""
    if replicates.meaning.change is Change.EVERYTHING:
        return Limits(
            why_undefined="a parametric bootstrap has no jackknife and no count of "
            "independent rows; use the percentile, basic or normal interval"
        )
    return Limits(
        why_undefined="a plain frame does not show what its independent units are; "
        "fit the frame that bootstrap returned"
    )


def _read_off(
    values: Distribution,
    null: float,
    ends: tuple[float, float],
    shares: tuple[float, ...],
    tail: float,
    asked: Question,
) -> Limits:
    """Make the result for an interval whose `ends` are quantiles of `values`.

    `null` is on the scale of those values, `shares` are the two one-sided p-values, and
    `tail` is the smallest share of the values that a limit cuts off.
    """
    p_value = min(max(asked.p_value(*shares), asked.sides / (values.size + 1)), 1)
    is_bound = values.is_beyond_reach(null) and asked.least(*shares) == min(shares)
    return Limits(*ends, p_value, is_bound, values, tail, sided=shares)
