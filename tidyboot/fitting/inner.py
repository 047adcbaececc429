"""What the double bootstrap keeps of each resample's own resamples."""

from dataclasses import replace

import numpy as np

from tidyboot.fitting.fits import Fits, GroupKeys
from tidyboot.fitting.tasks import Part, Task, draw_batches
from tidyboot.models.estimates import t_statistics, two_sided_p
from tidyboot.resampling.inner import InnerPlan
from tidyboot.resampling.schemes.base import UnitPlan
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import spans

_TIE = 1e-13  # Values this close, relative to their size, differ by rounding alone.


def summarize_inner(
    outer: UnitPlan,
    tasks: list[Task],
    keys: GroupKeys,
    each: int,
    size: int,
    start: int,
    stop: int,
) -> list[Part]:
    """For some outer resamples, place the original among their own, and give the SD."""
    plan = InnerPlan(outer, start, stop, each)
    count, offset = (stop - start) * each, start * each
    estimates = [np.empty((len(task.original.terms), count)) for task in tasks]
    for first, last in spans(count, size):
        batches = draw_batches(plan, tasks, keys, offset + first, offset + last)
        for task, batch, own in zip(tasks, batches, estimates, strict=True):
            fits = task.estimator.estimate(batch, std_errors=False)
            own[:, first:last] = fits.matched_to(task.original.terms).estimate.T
    parts = []
    for task, own in zip(tasks, estimates, strict=True):
        shape = len(own), stop - start, each
        numbers = _rank_and_spread(own.reshape(shape), task.original.estimate[0])
        parts.append(Part(task.original.terms, numbers.transpose(0, 2, 1), {}))
    return parts


def with_inner(fits: Fits, inner: Floats, each: int) -> Fits:
    """Add the ranks, and give the inner SD to each output with no standard error."""
    (ranks, spreads), original = inner, fits.original
    lacking = np.isnan(original.std_error) & ~np.isnan(original.estimate)
    numbers = np.concatenate([fits.numbers, ranks[None]])
    if lacking.any():
        estimates, errors = fits.estimate[:, lacking], spreads[:, lacking]
        errors[np.isnan(estimates)] = np.nan
        numbers[1][:, lacking] = errors
        numbers[2][:, lacking] = two_sided_p(
            t_statistics(estimates, errors), np.array([np.inf])
        )
        original.std_error[lacking] = _spread(
            estimates.T - original.estimate[lacking, None]
        )
    return replace(fits, numbers=numbers, inner=each)


def _rank_and_spread(estimates: Floats, originals: Floats) -> Floats:
    """Find the share of (terms, outer, inner) estimates that lies below each original.

    The k-th of m values stands at (k - 1/2) / m, the middle of its step in their
    distribution, and beyond them all is a quarter of a step from the end. Among tied
    values the rank is the one nearest a half, as an interval that ends there holds it.
    """
    changes = estimates - originals[:, None, None]
    rounding = _TIE * np.abs(originals)[:, None, None]
    is_below, is_above = changes < -rounding, changes > rounding
    below, above = is_below.sum(axis=2), is_above.sum(axis=2)
    count = changes.shape[2] - np.isnan(changes).sum(axis=2)
    with np.errstate(all="ignore"):
        # The nearest value on each side has the most extreme reciprocal.
        reciprocals = 1 / changes
        under, over = (
            -1 / np.fmin.reduce(reciprocals, 2),
            1 / np.fmax.reduce(reciprocals, 2),
        )
        step = np.where(
            below * above > 0, under / (under + over), 0.25 + (above > 0) / 2
        )
        tied = np.clip((count + 1) / 2, below + 1, count - above)
        ranks = np.where(below + above < count, tied, below + step)
        ranks = (ranks - 0.5) / count
    return np.stack([np.where(count > 1, ranks, np.nan), _spread(changes)])


def _spread(values: Floats) -> Floats:
    """Give the SD along the last axis, of the values that exist."""
    known = ~np.isnan(values)
    count = known.sum(axis=-1)
    with np.errstate(all="ignore"):
        values = values if known.all() else np.where(known, values, 0)
        centred = (values - (values.sum(axis=-1) / count)[..., None]) * known
        spread: Floats = np.sqrt(
            np.vecdot(centred, centred) / np.where(count > 1, count - 1, np.nan)
        )
    return spread
