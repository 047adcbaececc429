"""Notice edits to a fits frame that would make its summary wrong."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from tidyboot.errors import listing, warn
from tidyboot.support.arrays import Flags, Floats

# A larger relative change than this is more than rounding for a file would make.
_ROUNDING = 0.01
# The standard errors of a sample and of all its resamples never differ by this factor.
_OTHER_SCALE = 5
# Fewer resamples than this may all have far too small a standard error by chance.
_RESAMPLES_TO_SEE_THE_SCALE = 20
# Each end of a distribution is judged by this many values, out of at least so many.
_VALUES_AT_AN_END, _VALUES_TO_SEE_A_TAIL = 20, 100
# An end is cut off if, compared with a normal sample, its values are this much closer
# together than their neighbours and than the middle ones. In simulations that caught
# nine in ten filters on 1,000 fits, and under one in a hundred random subsets.
_CLOSER_THAN_NEIGHBOURS, _CLOSER_THAN_THE_MIDDLE = 0.4, 0.3
# Fewer values than this crowd together more often by chance, so they must be closer.
_VALUES_FOR_A_STEADY_TAIL = 300
# The sizes of t statistics crowd together at zero of their own accord.
_NEAR_ZERO = 0.25


def contradicts_statistic(
    estimates: Floats, std_errors: Floats, statistics: Floats
) -> Flags:
    """Mark the fits whose `statistic` is no longer `estimate / std_error`."""
    with np.errstate(all="ignore"):
        change = np.abs(estimates - statistics * std_errors)
        allowed = _ROUNDING * (np.abs(estimates) + np.abs(std_errors))
        return np.asarray((change > allowed) & np.isfinite(statistics))


def is_on_another_scale(std_errors: Floats, originals: Floats) -> bool:
    """Tell whether the resamples' standard errors are far from all the original's."""
    if len(std_errors) < _RESAMPLES_TO_SEE_THE_SCALE:
        return False
    low, high = np.fmin.reduce(std_errors), np.fmax.reduce(std_errors)
    smallest, largest = np.fmin.reduce(originals), np.fmax.reduce(originals)
    return bool(low > _OTHER_SCALE * largest or high < smallest / _OTHER_SCALE)


def is_cut_off(resamples: Floats, estimates: Floats, statistics: Floats) -> bool:
    """Tell whether resamples are missing here and there, and a tail went with them."""
    if len(np.unique(np.diff(np.sort(resamples)))) < 2:
        return False
    ends = [estimates, -estimates, statistics, -statistics]
    if np.fmin.reduce(np.abs(statistics)) > _NEAR_ZERO:
        ends.append(np.abs(statistics))
    return any(_starts_abruptly(values) for values in ends)


def _starts_abruptly(values: Floats) -> bool:
    """Tell whether the lowest values lie much closer together than a tail's would."""
    values, count = np.sort(values[np.isfinite(values)]), _VALUES_AT_AN_END
    size = len(values)
    if size < _VALUES_TO_SEE_A_TAIL or len(np.unique(values[:count])) < count / 2:
        return False
    spans = np.array([[0, count], [count, 2 * count], [size // 4, size // 2]])
    normal = ndtri((spans + 0.5) / size)
    end, neighbours, middle = (np.diff(values[spans]) / np.diff(normal)).ravel()
    end *= max(_VALUES_FOR_A_STEADY_TAIL / size, 1)
    return bool(
        end < _CLOSER_THAN_NEIGHBOURS * neighbours
        and end < _CLOSER_THAN_THE_MIDDLE * middle
    )


def warn_of_unknown_type(terms: Iterable[str]) -> None:
    """Warn that the fits do not say whether they come from a jackknife."""
    warn(
        f"The fits of {_named(terms)} have no `resample_type`, and no `method` that "
        "says how they were resampled, so they are treated as a bootstrap. If they are "
        "from a jackknife, the standard errors are far too small. Keep the "
        "`resample_type` column, or add one that holds 'bootstrap' or 'jackknife'.",
        topic="unknown resample type",
    )


def warn_of_transformed(terms: Iterable[str]) -> None:
    """Warn that estimates no longer go with their standard errors."""
    warn(
        f"The estimates of {_named(terms)} no longer agree with their standard errors, "
        "so they seem to have been transformed, rescaled or rounded. It is not enough "
        "to do the same to `original_estimate`: the p-value tests 0 on the new scale, "
        "and the model's own standard errors no longer apply, so they are null. For "
        "odds ratios or rate ratios, pass the unchanged fits to summarize_terms with "
        "exponentiate=True. For other functions of the estimates use tb.derive_terms, "
        "and to change units do so in the formula, as in 'y ~ I(x / 100)'.",
        topic="transformed estimates",
    )


def warn_of_partial_jackknife(terms: Iterable[str]) -> None:
    """Warn that a jackknife does not leave out each unit exactly once."""
    warn(
        f"The fits of {_named(terms)} do not hold each resample exactly once, which a "
        "jackknife or replicate weights need, so the standard errors may be far off. "
        "Keep the fits of every resample of one run, "
        "and filter only on `term` or the `by` columns. For fewer "
        "fits, use tb.bootstrap(data, B).",
        topic="partial jackknife",
    )


def warn_of_cut_off(terms: Iterable[str]) -> None:
    """Warn that fits were chosen by their results."""
    warn(
        f"Some resamples of {_named(terms)} are missing and the rest stop abruptly, so "
        "the fits seem to have been filtered on their estimate or p-value. That makes "
        "the standard errors and intervals wrong. Pass all the fits to "
        "summarize_terms, and filter its result instead.",
        topic="filtered fits",
    )


def _named(terms: Iterable[str]) -> str:
    return listing(dict.fromkeys(terms))
