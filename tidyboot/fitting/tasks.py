"""A task is one estimator within one `by` group, with its original fit."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tidyboot.errors import FitError
from tidyboot.fitting.by_groups import GroupKeys
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.fits import OriginalFit
from tidyboot.fitting.jackknife import Jackknifed, LeftOut, jackknife_terms
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.evidence import Evidence
from tidyboot.resampling.batches import Batch, CountBatch, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import members


class Task(NamedTuple):
    """An estimator on one group's rows, and what it gave for the original sample.

    `owner` and `group` number the estimator and the group. `places` says which of the
    plan's units it has, unless it has all.
    """

    owner: int
    group: int
    estimator: Estimator
    places: Ints | None
    original: Estimates


class Part(NamedTuple):
    """One task's results for one batch: several (resamples, terms) arrays, stacked."""

    terms: Sequence[str]
    numbers: Floats
    failures: dict[int, str]


def draw_batches(
    plan: Plan, tasks: list[Task], keys: GroupKeys, start: int, stop: int
) -> Iterator[Batch]:
    """Draw some resamples once, and give each task the cheapest form that suits it."""
    need_rows = [task for task in tasks if plan.form not in task.estimator.forms]
    rows = _rows_by_group(plan, need_rows, keys, start, stop) if need_rows else []
    cheapest = plan.batch(start, stop) if len(need_rows) < len(tasks) else None
    for task in tasks:
        if cheapest is None or plan.form not in task.estimator.forms:
            yield rows[task.group]
        elif isinstance(cheapest, CountBatch) and task.places is not None:
            yield replace(cheapest, counts=cheapest.counts.take(task.places, axis=1))
        else:
            yield cheapest


def fit_originals(
    plan: Plan, estimators: Sequence[Estimator], keys: GroupKeys
) -> tuple[list[Task], FitError | None]:
    """Fit each group's original rows, and set aside the groups where that fails."""
    tasks: list[Task] = []
    first_failure, group_of_row = None, keys.of(plan.data)
    for owner, estimator in enumerate(estimators):
        own, failure = [], None
        for group, chosen in enumerate(
            members(group_of_row[estimator.rows], keys.count)
        ):
            if len(chosen) == 0:
                continue
            rows = estimator.rows[chosen]
            units, places = plan.units.restricted_to(rows)
            part = estimator.within(rows, units)
            try:
                fit = part.original() if plan.has_original else Estimates.missing(1, 0)
            except FitError as error:
                failure = failure or error
            else:
                own.append(Task(owner, group, part, places, fit))
        if failure is not None and not own:
            raise failure
        named = dict.fromkeys(t for task in own for t in task.original.terms)
        found = {term for task in own for term in _estimated(task.original)}
        for term in named if own else estimator.terms:
            if term not in found:
                estimator.check_null(term)
        tasks, first_failure = tasks + own, first_failure or failure
    return tasks, first_failure


def plan_jackknife(plan: Plan, task: Task) -> LeftOut | None:
    """Choose what a task's jackknife leaves out, if there can be one."""
    estimator, units = task.estimator, plan.independent_units
    if units is None or plan.is_jackknife or np.isnan(task.original.estimate).all():
        return None
    if plan.is_permutation or not estimator.most_left_out:
        return None
    return LeftOut.of(estimator, units.restricted_to(estimator.rows)[0], plan.B)


def describe_original(
    plan: Plan,
    task: Task,
    terms: Sequence[str],
    left_out: LeftOut | None,
    advance: Callable[[int], object],
    *,
    with_evidence: bool,
) -> OriginalFit:
    """Gather what the summary and the checks need of a task's original fit."""
    out, estimator = OriginalFit.missing(len(terms)), task.estimator
    if not plan.has_original:
        return out
    fit, counted = task.original.matched_to(terms), estimator.rows_counted(terms)
    out.estimate[:], out.std_error[:] = fit.estimate[0], fit.std_error[0]
    out.n_rows[:] = counted.sum(axis=1)
    if (classical := estimator.classical()) is not None:
        classical = classical.matched_to(terms)
        out.model_se[:], out.df_resid[:] = classical.std_error[0], classical.df[0]
    if (every_unit := plan.independent_units) is None:
        return out
    units, places = every_unit.restricted_to(estimator.rows)
    used = np.zeros((len(counted), units.count), bool)
    for own_units, own_rows in zip(used, counted, strict=True):
        own_units[units.of_row[own_rows]] = True
    shares = np.ones(units.count)
    if every_unit.strata is not None:
        sizes = every_unit.stratum_sizes[slice(None) if places is None else places]
        # A stratum of one shows no variance at all, and has a warning of its own.
        shares = np.where(sizes > 1, plan.variance_share(sizes), 1)
        # A stratum that is only partly used fixes only that part of a mean.
        out.n_strata[:] = np.maximum(used @ (1 / sizes), 1)
    out.n_units[:], out.variance_share[:] = used.sum(axis=1), shares.mean()
    if (
        with_evidence
        and not plan.is_permutation
        and (found := estimator.evidence(units))
    ):
        table = np.transpose([found.get(term, Evidence()) for term in terms])
        out.df_effective[:], out.n_rarest[:], out.serial_correlation[:] = table
    if left_out is not None:
        known = jackknife_terms(estimator, task.original, left_out, shares, advance)
        a, lone, share = np.transpose([known.get(t, Jackknifed()) for t in terms])
        out.acceleration[:], out.rests_on_one[:] = a, lone
        out.variance_share[:] = np.where(np.isnan(share), shares.mean(), share)
    return out


def _estimated(fit: Estimates) -> Iterator[str]:
    return itertools.compress(fit.terms, ~np.isnan(fit.estimate[0]))


def _rows_by_group(
    plan: Plan, tasks: list[Task], keys: GroupKeys, start: int, stop: int
) -> list[RowBatch]:
    read = [task.estimator.columns for task in tasks]
    wanted = {name for columns in [*read, keys.columns] for name in columns or ()}
    batch = plan.rows(start, stop, None if None in read else wanted)
    if not keys.columns:
        return [batch]
    return [batch.take(rows) for rows in members(keys.of(batch.frame), keys.count)]
