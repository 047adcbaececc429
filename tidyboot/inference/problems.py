"""What can be wrong with an interval, and the warnings that say so."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator

from tidyboot.errors import term_listing, warn
from tidyboot.inference.advice import widened_form
from tidyboot.inference.failures import failure, has_no_events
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
        if has_no_events(replicates):  # The warning about its interval covers this.
            return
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
            "that happens when a term rests on one row; use se='HC1', or leave that "
            "term out of the formula."
        )


def _doubts(name: str, limits: Limits, replicates: Replicates) -> Iterator[str]:
    if failed := failure(replicates, limits):
        yield failed
    if name == "calibrated" and limits.tail < replicates.finest_inner_rank:
        yield (
            "The calibrated interval for TERMS may be too narrow, as "
            f"inner={replicates.n_inner:.0f} is too small to reach its level: in too "
            "many resamples, the original estimate lies beyond all of their own. Use "
            "interval='widened', which needs no inner resamples."
        )
    is_short = _resamples_needed(limits) > resamples_used(limits, replicates)
    if is_short and _is_out_of_reach(name, limits):
        cause = (
            f"{replicates.df_design:.0f} degrees of freedom are too few"
            if name == "expanded"
            else "its correction for bias and skewness is extreme"
        )
        yield (
            f"The {name} interval for TERMS should reach beyond every resample, so it "
            "is too narrow, and more resamples would not help. The cause is that "
            f"{cause}. Use interval='widened'."
        )
    yield from _few_clusters(name, replicates)


def _few_clusters(name: str, replicates: Replicates) -> Iterator[str]:
    meaning, count = replicates.meaning, replicates.n_units
    if not meaning.is_clustered or name in ("t", widened_form(name)):
        return
    advice = f"Use interval={widened_form(name)!r}"
    if not meaning.is_random:
        advice = "Leave `interval` out, for a t interval"
    where = " in one of the two columns" * meaning.is_two_way
    if count < _FEWEST_CLUSTERS and meaning.is_random:
        yield (
            f"With only {count:.0f} clusters{where} there are too few different "
            f"resamples to trust these intervals and p-values. {advice}, "
            "which allows for so few."
        )
    elif replicates.df_design < _FEW_CLUSTERS and not _suits_few_clusters(
        name, replicates
    ):
        if_it_matters = " if that column matters" * meaning.is_two_way
        yield (
            f"With only {count:.0f} clusters{where} the {name} interval for TERMS is "
            f"too narrow{if_it_matters}: at 95% it covers about 90%. {advice}."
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
