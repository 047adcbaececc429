"""The driver: run any estimator on any plan. Every verb and study comes here."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tidyboot.errors import FitError
from tidyboot.fitting.by_groups import GroupKeys
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.fits import Fits, OriginalFit, require_room
from tidyboot.fitting.guards import check_fits
from tidyboot.fitting.jackknife import Jackknifed, jackknife_terms
from tidyboot.fitting.p_values import p_values
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import Batch, CountBatch, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import members, spans
from tidyboot.support.workers import Workers


def run(
    plan: Plan,
    estimator: Estimator,
    by: Sequence[str] = (),
    workers: Workers | None = None,
    *,
    accelerate: bool = True,
) -> Fits:
    """Estimate from the original sample and each resample, within each `by` group.

    Without `workers` the batches run here, one after another. `accelerate` asks for
    the jackknife that the BCa interval needs.
    """
    keys = GroupKeys(plan.data, by)
    estimator.check(plan, by)
    groups, group_failure = _fit_groups(plan, estimator, keys)
    known = _distinct([estimator.terms, *(group.original.terms for group in groups)])
    require_room(plan.B, len(known) * keys.count)

    job, size = partial(_estimate_batch, plan, groups, keys), estimator.batch_size(plan)
    size = min(size, plan.most_in_a_batch)
    if workers is None:
        batches = [job(*span) for span in spans(plan.B, size)]
    else:
        in_python = estimator.runs_python or plan.runs_python
        batches = workers.run(job, plan.B, size, in_python=in_python)

    terms = _distinct([known, *(part.terms for batch in batches for part in batch)])
    resampled, failures = _gather(batches, groups, terms, plan.B, keys.count)
    original = OriginalFit.missing(keys.count * len(terms))
    for group in groups if plan.has_original else []:
        _record_original(original, plan, group, terms, accelerate)
    fits = Fits(plan, estimator, keys, terms, resampled, failures, original)
    if estimator.names_vary:
        fits = fits.without_absent_outputs()
    check_fits(fits, group_failure)
    return fits


class _Group(NamedTuple):
    """One `by` group: its estimator, and which units it has if not all."""

    number: int
    estimator: Estimator
    places: Ints | None
    original: Estimates


class _Part(NamedTuple):
    """One group's estimates, standard errors and p-values for one batch, stacked."""

    terms: Sequence[str]
    numbers: Floats
    failures: dict[int, str]


def _fit_groups(
    plan: Plan, estimator: Estimator, keys: GroupKeys
) -> tuple[list[_Group], FitError | None]:
    """Fit each group's original rows, and set aside the groups where that fails."""
    groups, failure = [], None
    codes = keys.of(plan.data)[estimator.rows]
    for number, chosen in enumerate(members(codes, keys.count)):
        if len(chosen) == 0:
            continue
        rows = estimator.rows[chosen]
        units, places = plan.units.restricted_to(rows)
        own = estimator.within(rows, units)
        try:
            original = own.original() if plan.has_original else Estimates.missing(1, 0)
        except FitError as error:
            failure = failure or error
        else:
            groups.append(_Group(number, own, places, original))
    if failure is not None and not groups:
        raise failure
    terms = _distinct(group.original.terms for group in groups)
    values = np.vstack([group.original.matched_to(terms).estimate for group in groups])
    for j in np.flatnonzero(np.isnan(values).all(axis=0)).tolist():
        estimator.check_null(terms[j])
    return groups, failure


def _estimate_batch(
    plan: Plan, groups: list[_Group], keys: GroupKeys, start: int, stop: int
) -> list[_Part]:
    """Draw some resamples once, in the cheapest form that suits, for every group."""
    estimator = groups[0].estimator
    if plan.form in estimator.forms:
        batch = plan.batch(start, stop)
    else:
        columns = estimator.columns
        wanted = None if columns is None else [*columns, *keys.columns]
        batch = plan.rows(start, stop, wanted)
    parts = []
    for group, own in zip(groups, _split(batch, groups, keys), strict=True):
        fits = group.estimator.estimate(own)
        # On small data the p-values cost as much as the fits, so the workers do both.
        numbers = np.stack([fits.estimate, fits.std_error, p_values(fits)])
        parts.append(_Part(fits.terms, numbers, fits.failures))
    return parts


def _split(batch: Batch, groups: list[_Group], keys: GroupKeys) -> Iterator[Batch]:
    """Give each group its share of a batch."""
    if isinstance(batch, RowBatch) and keys.columns:
        rows = members(keys.of(batch.frame), keys.count)
        yield from (batch.take(rows[group.number]) for group in groups)
        return
    for group in groups:
        if isinstance(batch, CountBatch) and group.places is not None:
            yield replace(batch, counts=batch.counts.take(group.places, axis=1))
        else:
            yield batch


def _gather(
    batches: list[list[_Part]],
    groups: list[_Group],
    terms: list[str],
    B: int,
    count: int,
) -> tuple[Floats, dict[int, str]]:
    """Match the parts by name, as (3, resamples, outputs), and free them."""
    numbers, failures = np.full((3, B, count, len(terms)), np.nan), {}
    position, stop = {term: j for j, term in enumerate(terms)}, B
    while batches:
        batch = batches.pop()
        start = stop - batch[0].numbers.shape[1]
        for group, part in zip(groups, batch, strict=True):
            same = list(part.terms) == terms
            columns = slice(None) if same else [position[t] for t in part.terms]
            numbers[:, start:stop, group.number][:, :, columns] = part.numbers
            failures.update({start + i: why for i, why in part.failures.items()})
        stop = start
    return numbers.reshape(3, B, count * len(terms)), dict(sorted(failures.items()))


def _record_original(
    out: OriginalFit, plan: Plan, group: _Group, terms: list[str], accelerate: bool
) -> None:
    """Note what the summary needs of one group's original fit."""
    at = slice(group.number * len(terms), (group.number + 1) * len(terms))
    estimator = group.estimator
    fit, counted = group.original.matched_to(terms), estimator.rows_counted()
    out.estimate[at], out.n_rows[at] = fit.estimate[0], counted.sum()
    if (classical := estimator.classical()) is not None:
        classical = classical.matched_to(terms)
        out.model_se[at], out.df_resid[at] = classical.std_error[0], classical.df[0]
    out.std_error[at] = fit.std_error[0]
    if (every_unit := plan.independent_units) is None:
        return
    units, places = every_unit.restricted_to(estimator.rows)
    used = np.bincount(units.of_row[counted], minlength=units.count) > 0
    sizes = every_unit.stratum_sizes[slice(None) if places is None else places]
    shares = np.ones(units.count)
    if every_unit.strata is not None:
        # A stratum of one shows no variance at all, and has a warning of its own.
        shares = np.where(sizes > 1, plan.variance_share(sizes), 1)
        # A stratum that is only partly used fixes only that part of a mean.
        out.n_strata[at] = max((1 / sizes[used]).sum(), 1)
    out.n_units[at], out.variance_share[at] = used.sum(), shares.mean()
    if accelerate and terms and not plan.is_jackknife:
        known = jackknife_terms(estimator, group.original, units, shares, plan.B)
        a, rests_on_one, share = np.transpose(
            [known.get(t, Jackknifed()) for t in terms]
        )
        out.acceleration[at], out.rests_on_one[at] = a, rests_on_one
        out.variance_share[at] = np.where(np.isnan(share), shares.mean(), share)


def _distinct(lists: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(itertools.chain.from_iterable(lists)))
