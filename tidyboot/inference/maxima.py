"""The largest t statistic of each resample, which the simultaneous interval needs.

Intervals of the form estimate ± c SE all hold their terms at once if no |t| exceeds c.
So c is a quantile of each resample's largest |t|: the sup-t band (Montiel Olea and
Plagborg-Møller, 2019).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tidyboot.inference.question import Question
from tidyboot.inference.replicates import Distribution, Replicates
from tidyboot.support.arrays import Ints

# A standard error below this share of its estimate is rounding, not variation.
_ROUNDING = 1e-13


def with_maxima(
    terms: Sequence[Replicates], resamples: Sequence[Ints], asked: Question
) -> list[Replicates]:
    """Give each of one fit's terms the distribution of the largest t among them.

    `resamples` numbers each term's estimates from 0. Where the resamples have their
    own standard errors the t statistics use them, which allows for small samples. Each
    is then scaled to an SD of 1, so that no term is favoured if those errors are wrong.
    """
    largest = np.full(max(own.max() for own in resamples) + 1, np.nan)
    scales = []
    for term, own in zip(terms, resamples, strict=True):
        deviations, unit = term.estimates - term.original, 1.0
        with np.errstate(all="ignore"):
            pivots = deviations / term.std_errors
        if (
            term.original_se > 0
            and (np.isfinite(pivots) == np.isfinite(deviations)).all()
        ):
            deviations, unit = pivots, term.original_se
        known = deviations[np.isfinite(deviations)]
        varies = len(known) > 1 and term.std_error > _ROUNDING * abs(term.original)
        scales.append(unit * known.std(ddof=1) if varies else 0)
        if varies:
            t = deviations / known.std(ddof=1)
            sided = {"greater": t, "less": -t}.get(asked.alternative, np.abs(t))
            largest[own] = np.fmax(largest[own], sided)
    maxima = Distribution(largest[~np.isnan(largest)])
    return [
        replace(term, maxima=(maxima, scale)) if scale > 0 else term
        for term, scale in zip(terms, scales, strict=True)
    ]
