"""What can be wrong with an interval, and the warnings that say so."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator

from tidyboot.errors import term_listing, warn
from tidyboot.inference.intervals import Limits
from tidyboot.inference.replicates import Replicates
from tidyboot.inference.testability import doubts_of_test, is_centred_on_null
from tidyboot.support.meaning import (
    Change,
)

# With fewer clusters than this, no bootstrap interval can be trusted.
_FEWEST_CLUSTERS = 5
# With up to this many, only intervals that allow for an estimated SE come near 95%.
_FEW_CLUSTERS = 10
# A limit that needs more resamples than this is not to be mended by drawing more.
_MOST_RESAMPLES_TO_ADVISE = 50_000
# Standard errors of bias that a fitted model's own resamples hardly ever show.
_MOST_PARAMETRIC_BIAS = 2


def resamples_used(limits: Limits, replicates: Replicates) -> int:
    """Count the resamples behind an interval."""
    have = len(replicates.values)
    return have if limits.source is None else min(limits.source.size, have)


class IntervalProblems:
    """Gathers what went wrong with many intervals into one warning.

    A study measures how well its intervals cover, so it is warned only of those that
    could not be computed as asked.
    """

    def __init__(self, *, is_study: bool = False) -> None:
        self._is_study = is_study
        # Each problem is a sentence with a place for the terms that have it.
        self._terms: dict[str, dict[str, None]] = defaultdict(dict)
        self._too_few: list[tuple[float, int, str, str]] = []

    def note(
        self,
        name: str,
        term: str,
        limits: Limits,
        replicates: Replicates,
        null: float = math.nan,
    ) -> None:
        problems = [*_shortfalls(name, limits, replicates)]
        # Resamples of a null hypothesis are off centre for a known reason.
        shows_null = replicates.meaning.is_null or is_centred_on_null(replicates, null)
        if not (self._is_study or shows_null):
            problems += _doubts(name, limits, replicates)
        for problem in problems:
            self._terms[problem][repr(term)] = None
        needed, used = _resamples_needed(limits), resamples_used(limits, replicates)
        if needed > used and not (
            _is_out_of_reach(name, limits) or (self._is_study and name != "percentile")
        ):
            self._too_few.append((needed, used, name, term))

    def note_test(
        self, term: str, replicates: Replicates, null: float, is_tail_chosen: bool
    ) -> None:
        """Record any reason to doubt a term's p-value."""
        for problem in doubts_of_test(replicates, null, is_tail_chosen):
            self._terms[problem][repr(term)] = None

    def warn(self, level: float) -> None:
        lines = [
            problem.replace("TERMS", term_listing(terms))
            for problem, terms in self._terms.items()
        ]
        if self._too_few:
            needed, used, name, term = max(self._too_few)
            lines.append(
                f"{used:,} resamples are too few for level={level:g}: a limit of the "
                f"{name} interval for {term!r} is among the most extreme of them, so "
                f"the interval may be too narrow. Raise B well above {needed:,.0f}, or "
                "lower the level."
            )
        if lines:
            # A study repeats these for many data sets, with other numbers in each.
            topic = re.sub(r"[\d,]|'[^']*'", "", "".join(lines))
            warn("\n".join(lines), topic)


def _shortfalls(name: str, limits: Limits, replicates: Replicates) -> Iterator[str]:
    if limits.why_undefined:
        yield f"The {name} interval is null for TERMS, because {limits.why_undefined}."
    used, have = resamples_used(limits, replicates), len(replicates.values)
    if used < have:
        yield (
            f"The {name} interval for TERMS uses {used:,} of the {have:,} resamples "
            "with an estimate, as the others have no standard error. With HC2 and HC3 "
            "that happens when a term rests on one row; use se='HC1' or merge rare "
            "levels."
        )


def _doubts(name: str, limits: Limits, replicates: Replicates) -> Iterator[str]:
    is_parametric = replicates.meaning.change is Change.EVERYTHING
    if replicates.is_one_sided:
        yield (
            "The original estimate of TERMS lies outside all of the resampled ones, so "
            "the interval is not about it. If you transformed `estimate`, leave it as "
            "it was, and use exponentiate=True or tb.derive_terms; otherwise the "
            "bootstrap does not suit this statistic or `data`."
        ) + is_parametric * (
            " If `generate` draws from a null hypothesis, use tb.simulate_null."
        )
    elif is_parametric and (
        abs(replicates.bias) > _MOST_PARAMETRIC_BIAS * replicates.std_error > 0
    ):
        yield (
            "The parametric resamples of TERMS are centred far from the original "
            "estimate, so the interval and p-value are not valid. Check that "
            "`generate` draws from the model as fitted to these data, and not from a "
            "null hypothesis. To test one, use tb.simulate_null(data, generate)."
        )
    elif replicates.is_far_off_centre and not is_parametric:
        yield (
            "The resampled estimates of TERMS are centred far from the original one, "
            "as `bias` shows, so no interval for it can be trusted. With blocks, the "
            "usual cause is a lag computed across the joins: make the lagged column "
            "before bootstrap. Otherwise the statistic may depend on repeated rows, as "
            "a count of distinct values does, or on a model with too many terms for "
            "its rows."
        )
    is_constant = replicates.std_error <= 1e-13 * abs(replicates.original)
    if is_constant or limits.high - limits.low <= 1e-12 * abs(limits.low) < math.inf:
        yield (
            "The interval for TERMS has zero width, as nearly every resample gave one "
            "value. That shows ties or too little data, not certainty, so do not "
            "report it or its p-value. For a proportion of 0 or 1 use an exact "
            "binomial interval, and for a tied median try method='smoothed'."
        )
    elif replicates.is_dominated:
        yield (
            "The bootstrap SE of TERMS comes mostly from a few extreme resamples, so "
            "it is unstable, as are `bias` and any interval built on them. The usual "
            "causes are a denominator near 0 and a fit that nearly fails. Rely on the "
            "percentile interval."
        )
    if name == "calibrated" and limits.tail < replicates.finest_inner_rank:
        yield (
            "The calibrated interval for TERMS may be too narrow, as "
            f"inner={replicates.n_inner:.0f} is too small to reach its level: in too "
            "many resamples, the original estimate lies beyond all of their own. Raise "
            "`inner`, and keep B ten times as large. If this stays, the sample is very "
            "small or skewed; for a least-squares term, compare with tb.tidy_fit and "
            "se='CR3', and report the wider interval."
        )
    is_short = _resamples_needed(limits) > resamples_used(limits, replicates)
    if is_short and _is_out_of_reach(name, limits):
        cause = (
            f"{replicates.df_design:.0f} degrees of freedom are too few. Use a t "
            "interval, from tb.jackknife or tb.tidy_fit"
            if name == "expanded"
            else "its correction for bias and skewness is extreme. Use the percentile "
            "interval, and treat that as rough"
        )
        yield (
            f"The {name} interval for TERMS should reach beyond every resample, so it "
            "is too narrow, and more resamples would not help. The cause is that "
            f"{cause}."
        )
    yield from _few_clusters(name, replicates)


def _few_clusters(name: str, replicates: Replicates) -> Iterator[str]:
    meaning, count = replicates.meaning, replicates.n_units
    if not meaning.is_clustered or name == "t":
        return
    jackknife = "tb.jackknife(data, cluster=...), whose t interval allows for so few"
    if count < _FEWEST_CLUSTERS and meaning.is_random:
        yield (
            f"With only {count:.0f} clusters there are too few different resamples to "
            "trust these intervals and p-values. Cluster by a finer column, or use "
            f"{jackknife}."
        )
    elif replicates.df_design < _FEW_CLUSTERS and not _suits_few_clusters(
        name, replicates
    ):
        yield (
            f"With only {count:.0f} clusters the {name} interval for TERMS is too "
            "narrow: at 95% it typically covers 80% to 90%. Follow the note under the "
            "table if it has one, or fit case resamples with inner=200 for "
            "interval='calibrated'. If the clusters are alike, quicker ways are "
            f"interval='expanded' with case resamples, and {jackknife}."
        )


def _suits_few_clusters(name: str, replicates: Replicates) -> bool:
    meaning = replicates.meaning
    if name in ("studentized", "simultaneous"):
        return not (meaning.is_weighted or replicates.se_is_classical)
    return name in ("expanded", "calibrated") and meaning.change is Change.ROWS


def _resamples_needed(limits: Limits) -> float:
    """Return the B at which one resample is expected beyond the further limit."""
    return 1 / max(limits.tail, 1e-12) - 1 - 1e-6 if limits.tail >= 0 else 0


def _is_out_of_reach(name: str, limits: Limits) -> bool:
    """Tell whether an interval's own adjustment, not B, keeps it from its limit."""
    is_adjusted = name in ("expanded", "bc", "bca")
    return is_adjusted and _resamples_needed(limits) > _MOST_RESAMPLES_TO_ADVISE
