"""P-values adjusted for the number of tests in a table.

Holm's (1979) method and max-t limit the chance of any false rejection, and Benjamini
and Hochberg's (1995) limits the expected share of rejections that are false. Max-t
compares each t statistic with each resample's largest t among the terms that are no
more significant (Westfall and Young, 1993; Romano and Wolf, 2005). It learns from the
resamples how the tests are correlated, and so loses less power than Holm's method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tidyboot.errors import InputError
from tidyboot.inference.maxima import (
    in_tail,
    mixes_runs,
    resample_numbers,
    sharing_resamples,
    t_statistics,
)
from tidyboot.inference.question import Question
from tidyboot.inference.reader import FitsByTerm
from tidyboot.inference.replicates import Replicates
from tidyboot.support.arrays import Flags, Floats, finite_or_nan

ADJUSTMENTS = ("max-t", "holm", "fdr")
_TIE = 1e-7


class RawTest(NamedTuple):
    """One row of a summary. `group` is its place in the `FitsByTerm`."""

    group: int
    interval: str
    asked: Question
    p_value: float
    p_is_bound: bool = False


def adjusted_p_values(
    adjust: str, by_term: FitsByTerm, tests: Sequence[RawTest]
) -> tuple[Floats, Flags]:
    """Return each test's adjusted p-value, and whether that is only an upper bound.

    A family is all the tests with one method, interval and level, since the others
    repeat the same hypotheses. A test with no p-value is in no family, and gets NaN.
    """
    methods = by_term.heads["method"].to_list()
    families: dict[object, list[int]] = {}
    for row, test in enumerate(tests):
        if not np.isnan(test.p_value):
            key = methods[test.group], test.interval, test.asked.level
            families.setdefault(key, []).append(row)
    adjusted, is_bound = np.full(len(tests), np.nan), np.zeros(len(tests), bool)
    for rows in families.values():
        family = [tests[row] for row in rows]
        raw = np.array([test.p_value for test in family])
        bounds = np.array([test.p_is_bound for test in family], bool)
        if adjust == "max-t":
            stepped, is_beyond = _max_t(by_term, family)
            adjusted[rows] = np.maximum(stepped, raw)
            is_bound[rows] = (is_beyond | (stepped < raw)) & (bounds | (stepped > raw))
        else:
            method = {"holm": _holm, "fdr": _benjamini_hochberg}[adjust]
            adjusted[rows] = method(raw)
            is_bound[rows] = bounds & (method(raw * ~bounds) < adjusted[rows])
    return adjusted, is_bound & (adjusted < 1)


def _holm(p_values: Floats) -> Floats:
    order = np.argsort(p_values)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(scaled), 1)[np.argsort(order)]


def _benjamini_hochberg(p_values: Floats) -> Floats:
    order = np.argsort(-p_values)
    scaled = p_values[order] * len(order) / np.arange(len(order), 0, -1)
    return np.minimum.accumulate(scaled)[np.argsort(order)]


def _max_t(by_term: FitsByTerm, family: list[RawTest]) -> tuple[Floats, Flags]:
    """Return the step-down p-values, and whether each t is beyond every resample's."""
    groups = {test.group for test in family}
    if not all(by_term.meanings[group].is_random for group in groups):
        raise InputError(
            "adjust='max-t' needs random resamples, but these fits are from a fixed "
            "set, such as a jackknife. Use adjust='holm'."
        )
    runs = [run for run in sharing_resamples(by_term) if groups & {*run.groups}]
    if len(runs) > 1 or mixes_runs(by_term, list(groups)):
        raise InputError(
            "adjust='max-t' needs every row to come from the same resamples, and the "
            "`resample_set` column does not show that these do. Fit them all to one "
            "frame of resamples, or use adjust='holm'."
        )
    every, numbers = list(by_term.replicates()), resample_numbers(by_term)
    pairs = [_statistics(every[test.group], test.asked) for test in family]
    observed = np.array([own for own, _ in pairs])
    largest = np.full(max(numbers[group].max() for group in groups) + 1, np.nan)
    order = np.argsort(observed)
    shares, is_beyond = np.zeros(len(order)), np.zeros(len(order), bool)
    for row in order:
        own = numbers[family[row].group]
        largest[own] = np.fmax(largest[own], pairs[row][1])
        shared = largest[: runs[0].n_shared]
        as_large = (shared >= observed[row] - _TIE).sum()
        shares[row] = (as_large + 1) / ((~np.isnan(shared)).sum() + 1)
        is_beyond[row] = as_large == 0
    down = order[::-1]
    shares[down] = np.maximum.accumulate(shares[down])
    is_beyond[down] = np.logical_and.accumulate(is_beyond[down])
    return shares, is_beyond


def _statistics(term: Replicates, asked: Question) -> tuple[float, Floats]:
    """Return the data's t and the resamples', signed so that large is extreme."""
    if term.meaning.is_null:
        # The data count as one more resample, which keeps a permutation test exact.
        t = np.append(term.original, term.estimates)
        t -= np.nanmean(finite_or_nan(t))
        errors = np.append(term.original_se, term.std_errors)
        if (errors[~np.isnan(t)] > 0).all():
            t /= errors
        t = in_tail(t / (np.nanstd(finite_or_nan(t), ddof=1) or 1), asked.alternative)
        return t[0], t[1:]
    t, scale = t_statistics(term)
    distance = in_tail(np.array(term.original - asked.null), asked.alternative)
    return float(distance / scale) if scale else -np.inf, in_tail(t, asked.alternative)
