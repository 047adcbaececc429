"""The notes that say when an interval is probably too narrow, and what to use.

A table puts the names of the terms in the place of "this term".
"""

import math
from dataclasses import replace

from tidyboot.inference.failures import is_hopeless
from tidyboot.inference.intervals import BANDS, Limits, compute_interval
from tidyboot.inference.question import Question
from tidyboot.inference.replicates import Replicates

# In simulations, a 95% percentile interval that much narrower covered about 90%.
_CLEARLY_WIDER = 1.2
# With fewer resamples, two widths often differ that much by chance.
_FEWEST_RESAMPLES = 50
# Residuals that are this correlated make the SE of a smooth term a third too small. By
# chance, the correlation of n independent residuals is about 1 / sqrt(n).
_STRONG_CORRELATION, _BEYOND_CHANCE = 0.4, 3.5
# These allow for a small sample already, and have warnings of their own.
_NEED_NO_ADVICE = ("widened", "simultaneous-widened", "calibrated")
TOO_NARROW = "The interval for this term is probably too narrow. Use interval={!r}."
_FEW = 10
_TWO_WAY = (
    "The two-way bootstrap is conservative: where neither cluster column matters much, "
    "its SE is up to 1.7 times too large."
)
_SERIES = (
    "Each residual is strongly correlated with the next, so the interval for this term "
    "is probably too narrow. For a panel, or rows in groups, pass the unit or group to "
    "bootstrap as cluster=. For one time series, give bootstrap the formula and "
    "method=tb.Block(length='auto')."
)


def note_on_series(replicates: Replicates) -> list[str]:
    """Return the note for rows that seem not to be independent, or an empty list."""
    by_chance = _BEYOND_CHANCE / math.sqrt(max(replicates.n_rows, 1))
    is_series = replicates.serial_correlation > max(_STRONG_CORRELATION, by_chance)
    return [_SERIES] * is_series


def note_on_two_way(replicates: Replicates) -> list[str]:
    """Return the note on a two-way bootstrap, unless few clusters are the worry."""
    return [_TWO_WAY] * (replicates.meaning.is_two_way and replicates.n_units > _FEW)


def wider_interval(
    name: str, limits: Limits, replicates: Replicates, asked: Question
) -> str | None:
    """Return the name of the interval to use, if it is clearly wider than this one."""
    if name in _NEED_NO_ADVICE or not replicates.meaning.is_bootstrap:
        return None
    if len(replicates.values) < _FEWEST_RESAMPLES:
        return None
    # Nothing mends a term that rests on one unit, and it has a warning that says so.
    if replicates.n_rarest == 1 or math.isnan(limits.low + replicates.original):
        return None
    if asked.sides == 1:
        asked = replace(asked, alternative="two-sided")
        limits = compute_interval(name, replicates, asked)
    better = widened_form(name)
    other = compute_interval(better, replicates, asked)
    is_wider = other.high - other.low > _CLEARLY_WIDER * (limits.high - limits.low)
    return better if is_wider and not is_hopeless(replicates, limits) else None


def widened_form(name: str) -> str:
    """Return the widened interval to advise in place of one; a band stays a band."""
    return "simultaneous-widened" if name in BANDS else "widened"
