"""Tell from the shape of a term's resamples that the bootstrap has failed for it.

The statistic's name is never read, so a user's own function is judged like any other.
A resample holds the sample's largest value with probability 1 - 1/e = 63% and can never
exceed it, so an extreme piles up at one end (Bickel and Freedman, 1981). An estimate
whose sign is arbitrary has two modes that mirror each other about 0. Only the first
failure that is found is reported, as the later ones tend to follow from it.
"""

import math

import numpy as np

from tidyboot.inference.intervals import Limits
from tidyboot.inference.replicates import Replicates
from tidyboot.support.meaning import Change

_ENOUGH_TO_SURROUND, _ENOUGH_FOR_A_SHAPE, _ENOUGH_FOR_TWO_MODES = 30, 100, 5000
# With this much bias, a 95% percentile interval covers less than a fifth of the time.
_MOST_BIAS_IN_SES = 1.5
# Standard errors of bias that a fitted model's own resamples hardly ever show.
_MOST_PARAMETRIC_BIAS = 2
# The most extreme 1% hold 9% of a normal variance, and about 40% of that of a t on 3.
_DOMINANT_SHARE = 2 / 3
# A range is repeated in 40% of resamples, and a maximum that two rows share in 86%.
_LEAST_PILE, _MOST_PILE = 0.3, 0.9
# With fewer different values than this, a pile is only a sign of ties.
_FEWEST_VALUES = 4
# The acceleration is 1/6 if one row moves the estimate, and 0.118 if two do equally.
_ACCELERATION_OF_TWO_ROWS = 0.1
# Nine tenths of a mode lie this near its middle, as a share of its distance from 0.
_WIDEST_MODE = 0.6
# Mirrored modes differ in size by less than this share, and by less than so many SDs.
_MIRROR_SHARE, _MIRROR_SDS = 0.25, 3

_INFINITE = (
    "Some resampled estimates of TERMS are infinite, as after a division by 0. They "
    "keep their rank in the percentile interval and the p-value, so a limit may be "
    "infinite, but boot_se is infinite and bias is null. For a finite SE, use a "
    "statistic that stays finite, such as a share in place of odds."
)
_NO_EVENTS = (
    "The interval for TERMS has zero width, as every resample gave 0 or every one gave "
    "1. That is not certainty, so do not report it or its p-value. For a share with no "
    "events in n independent rows, the exact 95% interval is 0 to 1 - 0.025 ** (1 / "
    "n), or about 3.7 / n; for a share of 1, subtract those limits from 1. To test a "
    "rate, use tb.simulate_null(data, tb.Proportions(column, rate))."
)
_ZERO_WIDTH = (
    "The interval for TERMS has zero width, as nearly every resample gave one value. "
    "That shows ties or too little data, not certainty, so do not report it or its "
    "p-value. For a proportion of 0 or 1 use an exact binomial interval, and for a "
    "tied median try method='smoothed'."
)
_EXTREME = (
    "The estimate of TERMS behaves like an extreme, such as a maximum, a minimum or a "
    "range: many resamples repeat it and none goes beyond it, though the true value "
    "may. So its SE, interval and p-value are not valid. Use a quantile with ten or "
    "more rows beyond it, or a spread such as the SD."
)
_SIGN_FLIPS = (
    "The sign of TERMS seems to flip at random between resamples, as that of an "
    "eigenvector or a loading does, so its SE, interval and p-value are not valid. Fix "
    "the sign in your function: for a vector v, return v * np.sign(v @ reference), "
    "where `reference` is the vector from the original data."
)
_ONE_SIDED = (
    "The original estimate of TERMS lies outside all of the resampled ones, so the "
    "interval is not about it. If you transformed `estimate`, leave it as it was, and "
    "use exponentiate=True or tb.derive_terms; otherwise the bootstrap does not suit "
    "this statistic or `data`."
)
_IF_FROM_A_NULL = " If `generate` draws from a null hypothesis, use tb.simulate_null."
_OTHER_MODEL = (
    "The parametric resamples of TERMS are centred far from the original estimate, so "
    "the interval and p-value are not valid. Check that `generate` draws from the "
    "model as fitted to these data, and not from a null hypothesis. To test one, use "
    "tb.simulate_null(data, generate)."
)
_OFF_CENTRE = (
    "The resampled estimates of TERMS are centred far from the original one, as `bias` "
    "shows, so no interval for it can be trusted. With blocks, the usual cause is a "
    "lag computed across the joins: make the lagged column before bootstrap. Otherwise "
    "the statistic may depend on repeated rows, as a count of distinct values does, or "
    "on a model with too many terms for its rows."
)
_DOMINATED = (
    "The bootstrap SE of TERMS comes mostly from a few extreme resamples, so it is "
    "unstable, as are `bias` and any interval built on them. The usual causes are a "
    "denominator near 0 and a fit that nearly fails. Report a percentile or widened "
    "interval, and not the SE."
)


def failure(replicates: Replicates, limits: Limits) -> str | None:
    """Return a warning with TERMS in the place of the term's name, or None if sound."""
    if replicates.has_infinite:
        return _INFINITE
    if has_no_events(replicates):
        return _NO_EVENTS
    is_random = replicates.meaning.is_random
    has_shape = is_random and len(replicates.values) >= _ENOUGH_FOR_A_SHAPE
    if has_shape and _flips_sign(replicates):
        return _SIGN_FLIPS
    if is_random and (off_centre := _off_centre(replicates)):
        return off_centre
    is_constant = replicates.std_error <= 1e-13 * abs(replicates.original)
    if is_constant or limits.high - limits.low <= 1e-12 * abs(limits.low) < math.inf:
        return _ZERO_WIDTH
    if has_shape and _is_extreme(replicates):
        return _EXTREME
    return _DOMINATED if has_shape and _is_dominated(replicates) else None


def is_hopeless(replicates: Replicates, limits: Limits) -> bool:
    """Return True if the bootstrap has failed in a way that no interval would mend."""
    return failure(replicates, limits) not in (None, _DOMINATED)


def has_no_events(replicates: Replicates) -> bool:
    """Return True if a term that may be a share is always 0, or always 1."""
    return (
        replicates.original in (0, 1)
        and replicates.std_error == 0
        and replicates.bias == 0
        and replicates.facts.is_smooth is not False
        and replicates.facts.term_minimum in (0, -math.inf)
    )


def _off_centre(replicates: Replicates) -> str | None:
    """Return the warning for resamples that do not surround the original, if so."""
    values, original = replicates.distribution.values, replicates.original
    is_parametric = replicates.meaning.change is Change.EVERYTHING
    if len(values) >= _ENOUGH_TO_SURROUND:
        gap = max(values[0] - original, original - values[-1])
        if gap > 1e-9 * abs(original):
            return _ONE_SIDED + _IF_FROM_A_NULL * is_parametric
    bias, se = abs(replicates.bias), replicates.std_error
    if is_parametric:
        return _OTHER_MODEL if bias > _MOST_PARAMETRIC_BIAS * se > 0 else None
    is_far = len(values) >= _ENOUGH_FOR_A_SHAPE and bias > _MOST_BIAS_IN_SES * se > 0
    return _OFF_CENTRE if is_far else None


def _is_extreme(replicates: Replicates) -> bool:
    """Return True if the resamples pile up on the original, and end there."""
    ordered, original = replicates.distribution.values, replicates.original
    if original not in (ordered[0], ordered[-1]):
        return False
    _, counts = np.unique(np.abs(ordered - original), return_counts=True)
    pile = counts[0] / len(ordered)
    if len(counts) < _FEWEST_VALUES or not _LEAST_PILE < pile < _MOST_PILE:
        return False
    # A tied median can pile up at an end too, but no single row moves it. Without a
    # jackknife to show that, look for an extreme's second pile, on the runner-up.
    if math.isnan(replicates.acceleration):
        return bool(counts[1] > counts[2:].sum())
    return abs(replicates.acceleration) > _ACCELERATION_OF_TWO_ROWS


def _flips_sign(replicates: Replicates) -> bool:
    """Return True for two smooth modes that are clear of 0 and mirror each other."""
    ordered = replicates.distribution.values
    negative = int(np.searchsorted(ordered, 0))
    if min(negative, len(ordered) - negative) < max(len(ordered) / 100, 3):
        return False
    step = len(ordered) // _ENOUGH_FOR_TWO_MODES + 1
    sizes, negative = np.abs(ordered[::step]), -(-negative // step)
    # The sizes of nine tenths of the values cannot be alike if a tenth are near 0.
    if np.count_nonzero(sizes < sizes.sum() / len(sizes) / 4) > len(sizes) / 10:
        return False
    low, middle, high = np.quantile(sizes, [0.05, 0.5, 0.95])
    if max(middle - low, high - middle) >= _WIDEST_MODE * middle:
        return False
    left, right = sizes[:negative], sizes[negative:]
    allowed = min(_MIRROR_SHARE * middle, _MIRROR_SDS * max(left.std(), right.std()))
    # A median that jumps across a gap in the data takes only a few different values.
    is_smooth = len(np.unique(sizes)) > len(sizes) / 2
    return bool(is_smooth and abs(np.median(left) - np.median(right)) < allowed)


def _is_dominated(replicates: Replicates) -> bool:
    """Return True if a few extreme resamples make most of the standard error."""
    values = replicates.values
    few = max(len(values) // 100, 2)
    # Such a share implies a large kurtosis, which is quicker to rule out.
    if replicates.moments[1] * few < _DOMINANT_SHARE**2 * len(values):
        return False
    squares = np.square(values - replicates.mean)
    return bool(np.sort(squares)[-few:].sum() > _DOMINANT_SHARE * squares.sum())
