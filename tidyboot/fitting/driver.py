"""The driver: run any estimators on any plan. Every verb and study comes here.

It fits the original sample, then every batch of resamples, then the jackknife and any
inner resamples, gathers the results by name, and checks them. It knows nothing of any
one scheme or model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tidyboot.errors import warn
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.fits import Fits, GroupKeys, require_room
from tidyboot.fitting.guards import check_fits
from tidyboot.fitting.inner import summarize_inner, with_inner
from tidyboot.fitting.tasks import (
    Part,
    Task,
    all_terms,
    by_group,
    describe_original,
    distinct,
    draw_batches,
    fit_originals,
    gather,
    gather_left_out,
    gather_originals,
    plan_jackknife,
)
from tidyboot.fitting.tested_terms import only_tested
from tidyboot.models.estimates import p_values
from tidyboot.resampling.batches import Batch, Form
from tidyboot.resampling.inner import as_outer
from tidyboot.resampling.plan import Plan
from tidyboot.support.batching import CALLS_IN_A_BATCH, IN_MEMORY, how_many, spans
from tidyboot.support.limits import inner_count
from tidyboot.support.meaning import TermFacts
from tidyboot.support.workers import Workers, progress_bar


def run(
    plan: Plan,
    estimators: Sequence[Estimator],
    by: Sequence[str] = (),
    workers: Workers | None = None,
    *,
    jackknife: bool = True,
    inner: int | None = None,
    with_evidence: bool = True,
) -> Fits:
    """Estimate from the original sample and each resample, within each `by` group.

    Without `workers` the batches run here, one after another. The `jackknife` is what
    the BCa interval and some of the checks need, `inner` what the calibrated interval
    needs, and the evidence what the summary's notes need.
    """
    keys = GroupKeys(plan.data, by)
    outer = None if inner is None else as_outer(plan)
    each = inner_count(inner, plan.B)
    estimators = [estimator.for_plan(plan, by) for estimator in estimators]
    tasks, group_failure = fit_originals(plan, estimators, keys)
    known = [task.original.terms for task in tasks]
    require_room(plan.B, len(all_terms(estimators, tasks, known)) * keys.count)
    owners = {term: task.owner for task in tasks for term in task.original.terms}
    facts = {term: estimators[owner].facts(term) for term, owner in owners.items()}

    jackknives = [plan_jackknife(plan, task) if jackknife else None for task in tasks]
    total = plan.B * (1 + each) + sum(own.refits for own in jackknives if own)
    size = _batch_size(plan, estimators, tasks)
    shown = workers.progress if workers else False
    with progress_bar(total, "resamples", shown) as advance:
        in_batches = partial(_in_batches, plan, estimators, workers)
        batches = in_batches(partial(_estimate_batch, plan, tasks, keys), size, advance)
        given = [
            distinct([task.original.terms, *(part.terms for part in parts)])
            for task, *parts in zip(tasks, *batches, strict=True)
        ]
        described = [
            describe_original(plan, *own, advance, with_evidence=with_evidence)
            for own in zip(tasks, given, jackknives, strict=True)
        ]
        if outer is not None:
            job = partial(summarize_inner, outer, tasks, keys, each, size)
            nested = in_batches(
                job, max(size // each, 1), lambda done: advance(done * each)
            )

    terms = all_terms(estimators, tasks, given)
    resampled, failures = gather(batches, tasks, terms, plan.B, keys.count)
    originals, without_each = map(list, zip(*described, strict=True))
    original = gather_originals(originals, tasks, given, terms, keys.count)
    left_out = gather_left_out(without_each, tasks, terms, keys.count)
    for task, own in zip(tasks, given, strict=True):
        facts |= {t: estimators[task.owner].facts(t) for t in own if t not in facts}
    facts = {term: facts.get(term, TermFacts()) for term in terms}
    fits = Fits(plan, estimators, keys, facts, resampled, failures, original, left_out)
    is_repeatable = not any(estimator.has_random_state for estimator in estimators)
    if is_repeatable and (probes := plan.probes()) is not None:
        groups = by_group(probes, keys)
        parts = [_part(task, groups[task.group]) for task in tasks]
        probed, _ = gather([parts], tasks, terms, len(probes.sizes), keys.count)
        fits = only_tested(fits, probed[0])
    if outer is not None:
        of_inner, _ = gather(nested, tasks, terms, plan.B, keys.count)
        fits = with_inner(fits, of_inner, each)
    if any(estimator.names_vary for estimator in estimators):
        fits = fits.without_absent_outputs()
    if untested := {term for own in estimators for term in own.untested(plan)}:
        fits = fits.without(untested)
    check_fits(fits, group_failure)
    return fits


def _batch_size(plan: Plan, estimators: Sequence[Estimator], tasks: list[Task]) -> int:
    """Choose how many resamples to draw at once."""
    size = min(estimator.batch_size(plan) for estimator in estimators)
    # A function's size comes from timing it, and must not reach other estimators' sums.
    if plan.runs_python or len({each.runs_python for each in estimators}) > 1:
        return min(size, CALLS_IN_A_BATCH)
    if plan.form is Form.COUNTS and all(Form.COUNTS in e.forms for e in estimators):
        # Small groups need long batches, as each has a fixed cost in every batch.
        largest = max(
            (len(task.estimator.rows) for task in tasks), default=plan.rows_each
        )
        cells = IN_MEMORY * (6 if plan.has_light_batches else 1)
        most = min(how_many(plan.units.count, cells), -(-plan.B // 2))
        if plan.rows_each >= 2 * largest and not estimators[0].runs_python:
            size = max(size, min(size * (plan.rows_each // largest), most))
    return size


def _in_batches(
    plan: Plan,
    estimators: Sequence[Estimator],
    workers: Workers | None,
    job: Callable[[int, int], list[Part]],
    size: int,
    advance: Callable[[int], object],
) -> list[list[Part]]:
    if workers is None:
        return [job(*span) for span in spans(plan.B, size)]
    in_python = plan.runs_python or any(each.runs_python for each in estimators)
    workers = _keeping_random_state(workers, estimators)
    return workers.run(job, plan.B, size, advance, in_python=in_python)


def _estimate_batch(
    plan: Plan, tasks: list[Task], keys: GroupKeys, start: int, stop: int
) -> list[Part]:
    batches = draw_batches(plan, tasks, keys, start, stop)
    return list(map(_part, tasks, batches))


def _part(task: Task, batch: Batch) -> Part:
    fits = task.estimator.estimate(batch)
    # On small data the p-values cost as much as the fits, so the workers do both.
    numbers = np.stack([fits.estimate, fits.std_error, p_values(fits)])
    return Part(fits.terms, numbers, fits.failures)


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
