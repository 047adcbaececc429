"""Find the p-values that would not answer the question that was asked.

A bootstrap p-value is the share of resamples beyond the null value, so it means nothing
if the term cannot go there, and little if the resamples were drawn from the null or
from a handful of events. A test against null resamples goes wrong in another way: a
statistic such as F is small when the data agree with the null, so it has only one tail.
"""

import math
from collections.abc import Iterator

import numpy as np

from tidyboot.inference.replicates import Replicates
from tidyboot.support.arrays import Floats
from tidyboot.support.meaning import Change

UNTESTABLE = (
    "There is no p-value for this term, because no resample could fall beyond the null "
    "value. Give another `null`, or test with tb.permute or tb.simulate_null."
)
# The usual rule for a normal approximation to a binomial count.
_FEWEST_EVENTS = 10
_ENOUGH_FOR_A_SHAPE = 100
# A chi-square on up to about 8 degrees of freedom is skewed to the right, and its log
# to the left, by more than these. The log of a ratio of like things is near symmetric.
_RIGHT_SKEW, _LEFT_SKEW_OF_LOG = 0.5, -0.5
# Its 5% point is also under this share of its median, as it comes close to 0.
_NEAR_ZERO = 0.4


def is_untestable(replicates: Replicates, null: float) -> bool:
    """Return True for a bootstrap whose null is not inside the term's range."""
    low, high = replicates.term_range
    return replicates.meaning.is_bootstrap and not low < null < high


def is_centred_on_null(replicates: Replicates, null: float) -> bool:
    """Return True if parametric resamples centre on the null, not the estimate."""
    meaning, count = replicates.meaning, len(replicates.values)
    if not (meaning.is_bootstrap and meaning.change is Change.EVERYTHING and count):
        return False
    by_chance = 3.5 * replicates.std_error / math.sqrt(count)
    is_off_estimate = abs(replicates.bias) > by_chance + replicates.std_error / 4
    return is_off_estimate and abs(replicates.values.mean() - null) < by_chance


def doubts_of_test(
    replicates: Replicates, null: float, is_tail_chosen: bool
) -> Iterator[str]:
    """Yield warnings about a term's p-value, with TERMS in the place of its name."""
    if replicates.meaning.is_null:
        if not is_tail_chosen and _looks_like_chi_square(replicates):
            yield (
                "The test of TERMS is two-sided, but like F or chi-square it is never "
                "negative and is skewed under the null. If only large values count "
                "against the null, this p-value is wrong: pass alternative='greater'. "
                "If small values count too, pass alternative='two-sided'."
            )
    elif is_centred_on_null(replicates, null):
        yield (
            "The parametric resamples of TERMS are centred on the null value and not "
            "on the estimate, so the interval and p-value are not valid. If `generate` "
            "draws from a null hypothesis, use tb.simulate_null(data, generate) in "
            "place of tb.bootstrap, and leave `null` out of summarize_terms."
        )
    elif 0 < null < 1 and _is_share_of_few_events(replicates):
        yield (
            f"The share TERMS has fewer than {_FEWEST_EVENTS} rows with one of its two "
            "outcomes, so its p-value against a stated rate may be far off. Draw from "
            "that rate with tb.simulate_null(data, tb.Proportions(column, rate)) in "
            "place of tb.bootstrap, and leave `null` out of summarize_terms."
        )


def _looks_like_chi_square(replicates: Replicates) -> bool:
    if replicates.facts.natural_tail or replicates.term_range[0] != 0:
        return False
    values = replicates.distribution.values
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if len(positive) < _ENOUGH_FOR_A_SHAPE or _is_evenly_spaced(values):
        return False
    low, median = np.quantile(values, [0.05, 0.5])
    return bool(
        low < _NEAR_ZERO * median
        and _skewness(values) > _RIGHT_SKEW
        and _skewness(np.log(positive)) < _LEFT_SKEW_OF_LOG
    )


def _is_evenly_spaced(ordered: Floats) -> bool:
    """Return True if most distinct values are one step apart, as counts are."""
    gaps = np.diff(ordered)
    gaps = gaps[gaps > 1e-9 * ordered[-1]]
    return len(gaps) == 0 or bool(np.isclose(gaps, gaps.min(), atol=0).mean() >= 0.5)


def _skewness(values: Floats) -> float:
    spread = values.std()
    return float(np.mean(((values - values.mean()) / spread) ** 3)) if spread else 0


def _is_share_of_few_events(replicates: Replicates) -> bool:
    """Return True if the term is k / n with a binomial's spread, for k near 0 or n."""
    n, share = replicates.n_rows, replicates.original
    if not (0 <= share <= 1 and min(share, 1 - share) * n < _FEWEST_EVENTS - 0.5):
        return False
    is_declared = replicates.term_range == (0, 1)
    counts = n * np.append([] if is_declared else replicates.values, share)
    binomial_se = math.sqrt(share * (1 - share) / n)
    return np.allclose(counts, counts.round(), rtol=0, atol=1e-6) and math.isclose(
        replicates.std_error, binomial_se, rel_tol=0.3
    )
