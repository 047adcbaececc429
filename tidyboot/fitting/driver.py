"""The driver: run any estimators on any plan. Every verb and study comes here."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tidyboot.errors import warn
from tidyboot.fitting.by_groups import GroupKeys
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.fits import Fits, OriginalFit, require_room
from tidyboot.fitting.guards import check_fits
from tidyboot.fitting.p_values import p_values
from tidyboot.fitting.tasks import (
    Task,
    describe_original,
    fit_originals,
    plan_jackknife,
)
from tidyboot.resampling.batches import CountBatch, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.statistics.results import require_distinct
from tidyboot.support.arrays import Floats
from tidyboot.support.partition import members, spans
from tidyboot.support.progress import progress_bar
from tidyboot.support.workers import Workers


def run(
    plan: Plan,
    estimators: Sequence[Estimator],
    by: Sequence[str] = (),
    workers: Workers | None = None,
    *,
    jackknife: bool = True,
) -> Fits:
    """Estimate from the original sample and each resample, within each `by` group.

    Without `workers` the batches run here, one after another. The `jackknife` is what
    the BCa interval and some of the checks need.
    """
    keys = GroupKeys(plan.data, by)
    for estimator in estimators:
        estimator.check(plan, by)
    tasks, group_failure = fit_originals(plan, estimators, keys)
    known = [task.original.terms for task in tasks]
    require_room(plan.B, len(_all_terms(estimators, tasks, known)) * keys.count)

    jackknives = [plan_jackknife(plan, task) if jackknife else None for task in tasks]
    total = plan.B + sum(each.refits for each in jackknives if each)
    shown = workers.progress if workers else False
    with progress_bar(total, "resamples", shown) as advance:
        batches = _estimate_resamples(plan, estimators, tasks, keys, workers, advance)
        given = [
            _distinct([task.original.terms, *(part.terms for part in parts)])
            for task, *parts in zip(tasks, *batches, strict=True)
        ]
        facts = [
            describe_original(plan, *each, advance)
            for each in zip(tasks, given, jackknives, strict=True)
        ]

    terms = _all_terms(estimators, tasks, given)
    resampled, failures = _gather(batches, tasks, terms, plan.B, keys.count)
    original = _gather_originals(facts, tasks, given, terms, keys.count)
    fits = Fits(plan, estimators, keys, terms, resampled, failures, original)
    if any(estimator.names_vary for estimator in estimators):
        fits = fits.without_absent_outputs()
    if untested := {term for each in estimators for term in each.untested(plan)}:
        fits = _without_terms(fits, untested)
    check_fits(fits, group_failure)
    return fits


class _Part(NamedTuple):
    """One task's estimates, standard errors and p-values for one batch, stacked."""

    terms: Sequence[str]
    numbers: Floats
    failures: dict[int, str]


def _estimate_resamples(
    plan: Plan,
    estimators: Sequence[Estimator],
    tasks: list[Task],
    keys: GroupKeys,
    workers: Workers | None,
    advance: Callable[[int], object],
) -> list[list[_Part]]:
    job = partial(_estimate_batch, plan, tasks, keys)
    size = min(plan.most_in_a_batch, *(each.batch_size(plan) for each in estimators))
    if workers is None:
        return [job(*span) for span in spans(plan.B, size)]
    in_python = plan.runs_python or any(each.runs_python for each in estimators)
    workers = _keeping_random_state(workers, estimators)
    return workers.run(job, plan.B, size, advance, in_python=in_python)


def _estimate_batch(
    plan: Plan, tasks: list[Task], keys: GroupKeys, start: int, stop: int
) -> list[_Part]:
    """Draw some resamples once, in the cheapest form that suits each estimator."""
    need_rows = [task for task in tasks if plan.form not in task.estimator.forms]
    rows = _rows_by_group(plan, need_rows, keys, start, stop) if need_rows else []
    cheapest = plan.batch(start, stop) if len(need_rows) < len(tasks) else None
    parts = []
    for task in tasks:
        batch = cheapest
        if batch is None or plan.form not in task.estimator.forms:
            batch = rows[task.group]
        elif isinstance(batch, CountBatch) and task.places is not None:
            batch = replace(batch, counts=batch.counts.take(task.places, axis=1))
        fits = task.estimator.estimate(batch)
        # On small data the p-values cost as much as the fits, so the workers do both.
        numbers = np.stack([fits.estimate, fits.std_error, p_values(fits)])
        parts.append(_Part(fits.terms, numbers, fits.failures))
    return parts


def _rows_by_group(
    plan: Plan, tasks: list[Task], keys: GroupKeys, start: int, stop: int
) -> list[RowBatch]:
    read = [task.estimator.columns for task in tasks]
    wanted = {name for columns in [*read, keys.columns] for name in columns or ()}
    batch = plan.rows(start, stop, None if None in read else wanted)
    if not keys.columns:
        return [batch]
    return [batch.take(rows) for rows in members(keys.of(batch.frame), keys.count)]


def _gather(
    batches: list[list[_Part]], tasks: list[Task], terms: list[str], B: int, groups: int
) -> tuple[Floats, dict[int, str]]:
    """Match the parts by name, as (3, resamples, outputs), and free them."""
    numbers, failures = np.full((3, B, groups, len(terms)), np.nan), {}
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
    return numbers.reshape(3, B, groups * len(terms)), dict(sorted(failures.items()))


def _gather_originals(
    facts: list[OriginalFit],
    tasks: list[Task],
    given: list[list[str]],
    terms: list[str],
    groups: int,
) -> OriginalFit:
    whole = np.full((len(OriginalFit._fields), groups, len(terms)), np.nan)
    position = {term: j for j, term in enumerate(terms)}
    for task, own, part in zip(tasks, given, facts, strict=True):
        whole[:, task.group, [position[term] for term in own]] = part
    return OriginalFit(*whole.reshape(len(whole), -1))


def _without_terms(fits: Fits, terms: set[str]) -> Fits:
    wanted = np.tile([term not in terms for term in fits.terms], fits.keys.count)
    own = wanted if fits.kept is None else wanted[fits.kept]
    return replace(
        fits,
        numbers=fits.numbers[:, :, own],
        original=OriginalFit(*(values[own] for values in fits.original)),
        kept=wanted if fits.kept is None else wanted & fits.kept,
    )


def _all_terms(
    estimators: Sequence[Estimator], tasks: list[Task], given: Sequence[Sequence[str]]
) -> list[str]:
    """List the terms estimator by estimator, from those that each task has given."""
    lists = [[estimator.terms] for estimator in estimators]
    for task, terms in zip(tasks, given, strict=True):
        lists[task.owner].append(terms)
    terms = [term for own in lists for term in _distinct(own)]
    require_distinct(terms)
    return terms


def _keeping_random_state(workers: Workers, estimators: Sequence[Estimator]) -> Workers:
    """Stay in this process if each worker's copy would repeat the same draws."""
    if not any(estimator.has_random_state for estimator in estimators):
        return workers
    if workers.were_asked_for:
        warn(
            "A function draws from a random generator of its own. Each worker would "
            "repeat the same draws, so it runs here alone. To use workers, give it a "
            "parameter named rng, and draw from the Generator that it then receives."
        )
    return replace(workers, n_jobs=1)


def _distinct(lists: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(itertools.chain.from_iterable(lists)))
