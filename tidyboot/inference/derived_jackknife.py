"""The jackknife of a term that is derived from saved fits, with no refit.

The row of resample k holds, in `left_out_estimate`, the term's estimate without unit k
of the sample. A function g of several terms is then jackknifed by applying g to that
column, whichever models the terms came from.

If the column is incomplete, the resamples stand in for it. The acceleration of a linear
statistic is a sixth of its skewness (Efron, 1987), so g is replaced by its tangent.
"""

from typing import NamedTuple

import numpy as np

from tidyboot.inputs.derivations import Derivations
from tidyboot.support.arrays import Flags, Floats, finite_or_nan
from tidyboot.support.influence import acceleration, degrees_of_freedom
from tidyboot.support.meaning import Meaning

# A relative change smaller than this is rounding.
_ROUNDING = 1e-14
# The step of a numerical derivative, as a share of the term's standard error.
_STEP_IN_SES = 1e-4


class Sources(NamedTuple):
    """The terms that are read, as the fits' columns of these names describe them.

    The first two are (resamples, terms) arrays, and the rest have a value for each
    term.
    """

    estimate: Floats
    left_out_estimate: Floats
    original_estimate: Floats
    acceleration: Floats
    jackknife_se: Floats
    jackknife_df: Floats
    n_units: Floats


def jackknife_derived(
    derivations: Derivations, sources: Sources, resamples: Floats, meaning: Meaning
) -> tuple[Floats, Floats]:
    """Return the new terms' left-out estimates, and what their jackknife shows.

    The first has a row for each of the numbered `resamples`. The second has three rows:
    the acceleration, the standard error, and its degrees of freedom.
    """
    left_out = np.full((len(resamples), len(derivations.names)), np.nan)
    found = np.full((3, len(derivations.names)), np.nan)
    if not meaning.is_bootstrap:
        return left_out, found
    original = sources.original_estimate
    changes = np.abs(sources.left_out_estimate - original)
    moved = changes > _ROUNDING * np.abs(original)
    is_whole = _has_every_unit(sources, moved, resamples)
    held = ~np.isnan(sources.left_out_estimate)
    rows = np.flatnonzero(held.any(axis=1))
    values = derivations.values(np.vstack([original, sources.left_out_estimate[rows]]))
    values = finite_or_nan(values)
    reads = derivations.reaches(np.eye(len(original), dtype=bool))
    for j, own in enumerate(reads.T):
        if np.isnan([values[0, j], *sources.n_units[own]]).any():
            continue
        if is_whole[own].all() and np.ptp(held[:, own].sum(axis=0)) == 0:
            left_out[rows, j] = values[1:, j]
            shifts = (values[1:, j] - values[0, j])[moved[rows][:, own].any(axis=1)]
            found[:, j] = _from_shifts(shifts, sources.n_units[own].max(), values[0, j])
            if np.isnan(sources.jackknife_se[own]).any():
                found[1:, j] = np.nan
        else:
            found[0, j] = _from_resamples(derivations, j, own, sources, meaning)
            found[2, j] = sources.jackknife_df[own].min()
    return left_out, found


def _has_every_unit(sources: Sources, moved: Flags, resamples: Floats) -> Flags:
    """Mark the terms whose left-out estimates are all there, once, and still apply.

    They must fill resamples 1 to G and stop before G + 1. Pooled runs would show more
    units than the term has, and a transformed estimate would lie outside their range.
    """
    values, original = sources.left_out_estimate, sources.original_estimate
    held, numbers = ~np.isnan(values), resamples[:, None]
    count, rounding = held.sum(axis=0), _ROUNDING * np.abs(original)
    return np.asarray(
        (held == ((numbers >= 1) & (numbers <= count))).all(axis=0)
        & (numbers == count + 1).any(axis=0)
        & (moved.sum(axis=0) <= sources.n_units)
        & (sources.n_units <= count)
        & (values <= original + rounding).any(axis=0)
        & (values >= original - rounding).any(axis=0)
    )


def _from_shifts(shifts: Floats, n_units: float, estimate: float) -> Floats:
    """Return the acceleration, standard error and degrees of freedom of a jackknife.

    `shifts` has the changes made by the units that move a term; the rest make none.
    """
    units = max(len(shifts), round(n_units))
    shifts = np.pad(shifts, (0, units - len(shifts)))
    influence = (shifts.mean() - shifts)[:, None]
    largest = np.abs(influence).max()
    if not largest > _ROUNDING * abs(estimate):
        return np.full(3, np.nan)
    influence /= largest
    squares = influence * influence
    error = largest * np.sqrt(squares.sum(axis=0) * (units - 1) / units)
    return np.hstack(
        [acceleration(influence, squares), error, degrees_of_freedom(squares, units)]
    )


def _from_resamples(
    derivations: Derivations, term: int, own: Flags, sources: Sources, meaning: Meaning
) -> float:
    """Estimate the acceleration of one new term, which reads the terms marked `own`.

    For each of those, a sixth of the skewness misses the known acceleration, by chance
    and because the term is not linear. The miss is made up in proportion to the cube
    of the term's correlation with the tangent. A function of one term thus gets just
    that term's acceleration, with the sign of its slope.
    """
    draws = sources.estimate[:, own]
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) < 3:
        return np.nan
    spreads = draws.std(axis=0)
    scores = (draws - draws.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    steps = np.eye(len(own))[own] * (_STEP_IN_SES * spreads)[:, None]
    above = derivations.values(sources.original_estimate + steps)[:, term]
    below = derivations.values(sources.original_estimate - steps)[:, term]
    tangent = scores @ (finite_or_nan(above) - finite_or_nan(below))
    if not tangent.std() > 0:
        return np.nan
    tangent /= tangent.std()
    # Dirichlet weights are twice as skewed as the counts of an ordinary resample.
    divisor = 12 if meaning.is_weighted else 6
    misses = sources.acceleration[own] - (scores**3).mean(axis=0) / divisor
    correlations = tangent @ scores / len(scores)
    weights = correlations**3 / max(correlations @ correlations, 1)
    return float((tangent**3).mean() / divisor + weights @ np.nan_to_num(misses))
