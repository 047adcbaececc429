"""A task is one estimator within one `by` group, with its original fit.

The driver splits a run into tasks, gives each its part of every batch, and gathers
their results. Those are matched by name, since a user's function may give other terms
in each resample or group.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tidyboot.errors import FitError
from tidyboot.fitting.estimator import Estimator, Evidence
from tidyboot.fitting.fits import GroupKeys, OriginalFit
from tidyboot.fitting.jackknife import Deletions, Jackknifed, jackknife_terms
from tidyboot.models.estimates import Estimates, require_distinct
from tidyboot.resampling.batches import Batch, CountBatch, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Counts, Floats, Ints, finite_or_nan
from tidyboot.support.batching import blocks
from tidyboot.support.partition import members

# With more units than this, the usual number of resamples has too few rows to hold
# their left-out estimates, and the skewness that those would show is slight.
_MOST_UNITS_KEPT = 1000
_RESAMPLES_IN_A_STRIP = 128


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
    by_unit = None
    for task in tasks:
        if cheapest is None or plan.form not in task.estimator.forms:
            yield rows[task.group]
        elif isinstance(cheapest, CountBatch) and task.places is not None:
            # One pass lays each unit's counts together, and every group then takes its
            # own.
            by_unit = _transposed(cheapest.counts) if by_unit is None else by_unit
            yield replace(cheapest, counts=by_unit.take(task.places, axis=0).T)
        else:
            yield cheapest


def _transposed(counts: Counts) -> Counts:
    """Copy (resamples, units) into (units, resamples), in strips that stay in cache."""
    by_unit: Any = np.empty(counts.shape[::-1], counts.dtype)
    for strip in blocks(len(counts), 1, _RESAMPLES_IN_A_STRIP):
        by_unit[:, strip] = counts[strip].T
    return np.asarray(by_unit)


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
                fit = replace(fit, estimate=finite_or_nan(fit.estimate))
                own.append(Task(owner, group, part, places, fit))
        if failure is not None and not own:
            raise failure
        named = dict.fromkeys(t for task in own for t in task.original.terms)
        found = {term for task in own for term in _estimated(task.original)}
        for term in named if own else estimator.terms:
            if term not in found:
                estimator.refuse_missing(term)
        tasks, first_failure = tasks + own, first_failure or failure
    return tasks, first_failure


def plan_jackknife(plan: Plan, task: Task) -> Deletions | None:
    """Choose what a task's jackknife leaves out, if there can be one."""
    estimator, units = task.estimator, plan.independent_units
    if units is None or not (plan.meaning.is_bootstrap and estimator.most_left_out):
        return None
    if np.isnan(task.original.estimate).all():
        return None
    return Deletions.of(estimator, units.restricted_to(estimator.rows)[0], plan.B)


def describe_original(
    plan: Plan,
    task: Task,
    terms: Sequence[str],
    deletions: Deletions | None,
    advance: Callable[[int], object],
    *,
    with_evidence: bool,
) -> tuple[OriginalFit, dict[str, Floats]]:
    """Gather what the summary and the checks need of a task's original fit.

    The dict has, where it is known, a term's estimate without each of the plan's units.
    """
    left_out: dict[str, Floats] = {}
    out, estimator = OriginalFit.missing(len(terms)), task.estimator
    if not plan.has_original:
        return out, left_out
    fit, counted = task.original.matched_to(terms), estimator.rows_counted(terms)
    out.estimate[:], out.std_error[:] = fit.estimate[0], fit.std_error[0]
    out.n_rows[:] = counted.sum(axis=1)
    if (classical := estimator.classical()) is not None:
        classical = classical.matched_to(terms)
        out.model_se[:], out.df_resid[:] = classical.std_error[0], classical.df[0]
    if plan.meaning.has_fixed_weights:
        out.df_design[:] = [plan.design_df(estimator.rows[own]) for own in counted]
    if plan.margins:
        levels = [margin.of_row[estimator.rows] for margin in plan.margins]
        out.n_units[:] = [
            min(len(np.unique(x[own])) for x in levels) for own in counted
        ]
    if (every_unit := plan.independent_units) is None:
        return out, left_out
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
        and not plan.meaning.is_null
        and (found := estimator.evidence(units))
    ):
        table = np.transpose([found.get(term, Evidence()) for term in terms])
        out.df_effective[:], out.n_rarest[:], out.serial_correlation[:] = table
    if deletions is not None:
        keep = every_unit.count <= _MOST_UNITS_KEPT
        known, estimates = jackknife_terms(
            estimator, task.original, deletions, shares, advance, keep_estimates=keep
        )
        left_out = _for_every_unit(estimates, task.original, every_unit, places)
        a, lone, share, se, df = np.transpose(
            [known.get(t, Jackknifed()) for t in terms]
        )
        out.acceleration[:], out.rests_on_one[:] = a, lone
        out.jackknife_se[:], out.jackknife_df[:] = se, df
        out.variance_share[:] = np.where(np.isnan(share), shares.mean(), share)
    return out, left_out


def _for_every_unit(
    estimates: dict[str, Floats], original: Estimates, units: Units, places: Ints | None
) -> dict[str, Floats]:
    """Extend the left-out estimates of the units at `places` to all the plan's `units`.

    Leaving out any other unit gives the original estimate. The units are put in the
    order of their first rows, which is the same for a plan recovered from a file.
    """
    if not estimates:
        return {}
    order = np.argsort(np.unique(units.of_row, return_index=True)[1])
    extended = {}
    for term, estimate in zip(original.terms, original.estimate[0], strict=True):
        if term in estimates:
            values = np.full(units.count, estimate)
            values[slice(None) if places is None else places] = estimates[term]
            extended[term] = values[order]
    return extended


def _estimated(fit: Estimates) -> Iterator[str]:
    return itertools.compress(fit.terms, ~np.isnan(fit.estimate[0]))


def _rows_by_group(
    plan: Plan, tasks: list[Task], keys: GroupKeys, start: int, stop: int
) -> list[RowBatch]:
    read = [task.estimator.columns for task in tasks]
    wanted = {name for columns in [*read, keys.columns] for name in columns or ()}
    return by_group(plan.rows(start, stop, None if None in read else wanted), keys)


def by_group(batch: RowBatch, keys: GroupKeys) -> list[RowBatch]:
    """Split a batch of rows into one for each `by` group."""
    if not keys.columns:
        return [batch]
    return [batch.take(rows) for rows in members(keys.of(batch.frame), keys.count)]


def gather(
    batches: list[list[Part]], tasks: list[Task], terms: list[str], B: int, groups: int
) -> tuple[Floats, dict[int, str]]:
    """Match the parts by name, as (kinds, resamples, outputs), and free them."""
    kinds = len(batches[0][0].numbers)
    numbers, failures = np.full((kinds, B, groups, len(terms)), np.nan), {}
    position, stop = {term: j for j, term in enumerate(terms)}, B
    while batches:
        batch = batches.pop()
        start = stop - batch[0].numbers.shape[1]
        for task, part in zip(tasks, batch, strict=True):
            same = list(part.terms) == terms
            columns = slice(None) if same else [position[t] for t in part.terms]
            numbers[:, start:stop, task.group][:, :, columns] = part.numbers
            failures.update({start + i: why for i, why in part.failures.items()})
        stop = start
    in_order = dict(sorted(failures.items()))
    return numbers.reshape(kinds, B, groups * len(terms)), in_order


def gather_originals(
    facts: list[OriginalFit],
    tasks: list[Task],
    given: list[list[str]],
    terms: list[str],
    groups: int,
) -> OriginalFit:
    """Match what the tasks' original fits gave, by name and group."""
    whole = np.full((len(OriginalFit._fields), groups, len(terms)), np.nan)
    position = {term: j for j, term in enumerate(terms)}
    for task, own, part in zip(tasks, given, facts, strict=True):
        whole[:, task.group, [position[term] for term in own]] = part
    return OriginalFit(*whole.reshape(len(whole), -1))


def gather_left_out(
    found: list[dict[str, Floats]], tasks: list[Task], terms: list[str], groups: int
) -> Floats:
    """Match the tasks' left-out estimates by name and group, as (units, outputs)."""
    units = max((len(values) for own in found for values in own.values()), default=0)
    whole = np.full((units, groups, len(terms)), np.nan)
    position = {term: j for j, term in enumerate(terms)}
    for task, own in zip(tasks, found, strict=True):
        for term, values in own.items():
            whole[:, task.group, position[term]] = values
    return whole.reshape(units, groups * len(terms))


def all_terms(
    estimators: Sequence[Estimator], tasks: list[Task], given: Sequence[Sequence[str]]
) -> list[str]:
    """List the terms estimator by estimator, from those that each task has given."""
    lists = [[estimator.terms] for estimator in estimators]
    for task, terms in zip(tasks, given, strict=True):
        lists[task.owner].append(terms)
    terms = [term for own in lists for term in distinct(own)]
    require_distinct(terms)
    return terms


def distinct(lists: Iterable[Sequence[str]]) -> list[str]:
    """List each name once, in order of first appearance."""
    return list(dict.fromkeys(itertools.chain.from_iterable(lists)))
