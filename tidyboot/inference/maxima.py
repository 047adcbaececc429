"""The largest t statistic of each resample, which the simultaneous interval needs.

Intervals of the form estimate ± c SE all hold their terms at once if no |t| exceeds c.
So c is a quantile of each resample's largest |t|: the sup-t band (Montiel Olea and
Plagborg-Møller, 2019).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tidyboot.inference.question import Question
from tidyboot.inference.reader import FitsByTerm
from tidyboot.inference.replicates import Distribution, Replicates
from tidyboot.inputs.frames import pick
from tidyboot.inputs.groups import group_codes
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import RESAMPLE, RESAMPLE_SET

# A standard error below this share of its estimate is rounding, not variation.
_ROUNDING = 1e-13


class Family(NamedTuple):
    """Groups of a `FitsByTerm` whose first `n_shared` resamples are the same."""

    groups: list[int]
    n_shared: int


def resample_numbers(by_term: FitsByTerm) -> list[Ints]:
    """Return the resample of each of each group's estimates, numbered from 0."""
    numbers = group_codes(pick(by_term.frame, [RESAMPLE]))[0]
    return [numbers[rows] for rows in by_term.rows]


def mixes_runs(by_term: FitsByTerm, groups: Sequence[int]) -> bool:
    """Return True if one resample number means different resamples in these groups."""
    if not groups or RESAMPLE_SET not in by_term.frame.columns:
        return False
    rows = np.concatenate([by_term.rows[group] for group in groups])
    pairs = pick(by_term.frame, [RESAMPLE, RESAMPLE_SET])[rows].drop_nulls()
    return pairs.n_unique() > pairs[RESAMPLE].n_unique()


def sharing_resamples(by_term: FitsByTerm) -> list[Family]:
    """Sort the groups into families that have one method and the same resamples.

    A fit that does not record its `resample_set` is a family by itself.
    """
    numbers = resample_numbers(by_term)
    sets = by_term.frame.get_column(RESAMPLE_SET, default=None)
    fits: dict[object, list[Ints]] = {}
    for place, fit in enumerate(by_term.fits()):
        rows, first = np.concatenate([by_term.rows[g] for g in fit]), int(fit[0])
        own = frozenset([None] if sets is None else sets[rows].unique())
        method = by_term.heads["method"][first], by_term.meanings[first]
        fits.setdefault(place if None in own else (method, own), []).append(fit)
    return [
        Family(
            np.concatenate(own).tolist(),
            # Runs with one seed and different B share the shorter run's resamples.
            min(max(int(numbers[g].max()) for g in fit) for fit in own) + 1,
        )
        for own in fits.values()
    ]


def with_family_maxima(
    by_term: FitsByTerm, every: Sequence[Replicates], asked: Question
) -> list[Replicates]:
    """Give each group's replicates the distribution of the largest t in its family.

    A family spans all the `by` groups and labels that share their resamples.
    """
    numbers = resample_numbers(by_term)
    done: dict[int, Replicates] = {}
    for groups, n_shared in sharing_resamples(by_term):
        terms, own = [every[g] for g in groups], [numbers[g] for g in groups]
        done.update(zip(groups, with_maxima(terms, own, asked, n_shared), strict=True))
    return [done[group] for group in range(len(every))]


def with_maxima(
    terms: Sequence[Replicates],
    resamples: Sequence[Ints],
    asked: Question,
    n_shared: int | None = None,
) -> list[Replicates]:
    """Give each of some terms the distribution of the largest t among them.

    `resamples` numbers each term's estimates from 0, and the first `n_shared` are used.
    """
    largest = np.full(max(own.max() for own in resamples) + 1, np.nan)
    scales = []
    for term, own in zip(terms, resamples, strict=True):
        t, scale = t_statistics(term)
        largest[own] = np.fmax(largest[own], in_tail(t, asked.alternative))
        scales.append(scale)
    shared = largest[:n_shared]
    maxima = Distribution(shared[~np.isnan(shared)])
    return [
        replace(term, maxima=(maxima, scale)) if scale > 0 else term
        for term, scale in zip(terms, scales, strict=True)
    ]


def t_statistics(term: Replicates) -> tuple[Floats, float]:
    """Return each resample's t statistic, and the change in the term that a t of 1 is.

    Where the resamples have their own standard errors the t statistics use them, which
    allows for small samples. They are then scaled to an SD of 1, so that no term is
    favoured if those errors are wrong. A term that does not vary gets NaN and 0.
    """
    deviations, unit = term.estimates - term.original, 1.0
    with np.errstate(all="ignore"):
        pivots = deviations / term.std_errors
    if term.original_se > 0 and (np.isfinite(pivots) == np.isfinite(deviations)).all():
        deviations, unit = pivots, term.original_se
    known = deviations[np.isfinite(deviations)]
    if len(known) < 2 or not varies(term):
        return deviations * np.nan, 0
    return deviations / known.std(ddof=1), unit * known.std(ddof=1)


def varies(term: Replicates) -> bool:
    """Return True if the resampled estimates differ by more than rounding."""
    return term.std_error > _ROUNDING * abs(term.original)


def in_tail(t: Floats, alternative: str) -> Floats:
    """Return t, -t or |t|, whichever is large when the alternative is true."""
    return {"greater": t, "less": -t}.get(alternative, np.abs(t))
