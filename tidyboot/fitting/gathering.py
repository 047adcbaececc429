"""Put the results of many tasks and batches together, matching terms by name."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.fits import OriginalFit
from tidyboot.fitting.tasks import Part, Task
from tidyboot.statistics.results import require_distinct
from tidyboot.support.arrays import Floats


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
