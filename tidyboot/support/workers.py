"""Run a job over batches on threads or through joblib, in order and with progress.

Batch edges never depend on the workers, so neither do the results.
"""

import pickle
import sys
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from numbers import Integral
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from joblib.parallel import MultiprocessingBackend, get_active_backend

from tidyboot.errors import InputError
from tidyboot.lazy import tqdm
from tidyboot.support.arguments import flag
from tidyboot.support.batching import spans
from tidyboot.support.public import single_threaded_blas
from tidyboot.support.silence import silenced_warnings

T = TypeVar("T")
Job = Callable[[int, int], T]
Span = tuple[int, int]

_FEWEST_BATCHES_FOR_THREADS = 2
# Starting processes and importing the package in each takes a few seconds.
_SECONDS_WORTH_PROCESSES = 8.0
# Long enough for the progress bar to appear before that wait.
_SECONDS_OF_TRIAL = 1.7
_MOST_TASKS_TO_PROCESSES = 400
# Until glibc has seen one array this large freed, it hands each batch's arrays back to
# the system, and faulting them in again takes as long as the work itself.
_BYTES_TO_REUSE = 2**24
_SECONDS_BEFORE_SHOWING = 1.5


@dataclass(frozen=True)
class Workers:
    """The user's `n_jobs` and `progress`, checked."""

    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        jobs = self.n_jobs
        if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
            raise InputError(
                f"`n_jobs` cannot be {jobs!r}. Pass a number of workers, -1 for "
                "every core, or None to let tidyboot choose."
            )
        if self.progress is not None:
            flag(self.progress, "progress")

    @property
    def were_asked_for(self) -> bool:
        """Whether the user chose several workers, here or through joblib."""
        return (self.n_jobs or get_active_backend()[1] or 1) != 1

    def run(
        self,
        job: Job[T],
        total: int,
        batch_size: int,
        advance: Callable[[int], object],
        *,
        in_python: bool = False,
    ) -> list[T]:
        """Return `job(start, stop)` for each batch of `range(total)`.

        `advance` is told the size of each finished batch. A job that spends its time
        `in_python` gains nothing from threads, so it goes to processes, and only if it
        proves slow enough to pay for them.
        """
        batches = spans(total, batch_size)
        results: list[T] = []
        np.empty(_BYTES_TO_REUSE, np.uint8)
        with single_threaded_blas():
            for result in self._results(job, batches, in_python):
                start, stop = batches[len(results)]
                results.append(result)
                advance(stop - start)
        return results

    def _results(
        self, job: Job[T], batches: list[Span], in_python: bool
    ) -> Iterator[T]:
        prefer = "processes" if in_python else "threads"
        backend, _ = get_active_backend(prefer=prefer)
        user_chose_backend = type(get_active_backend(prefer="threads")[0]) is type(
            get_active_backend(prefer="processes")[0]
        )
        # joblib reports one job for threads when the user has configured nothing.
        n_jobs = self.n_jobs or get_active_backend()[1]
        if n_jobs is None and not user_chose_backend:
            if in_python:
                batches = yield from _run_while_quick(job, batches)
            elif len(batches) < _FEWEST_BATCHES_FOR_THREADS:
                n_jobs = 1
        if n_jobs == 1 or not batches:
            yield from (job(*batch) for batch in batches)
            return
        if not (in_python or user_chose_backend):
            yield from _in_threads(job, batches, n_jobs or -1)
            return
        shared = _share_with_cluster(job, backend)
        in_threads = getattr(backend, "uses_threads", False)
        per_task = 1 if in_threads else -(-len(batches) // _MOST_TASKS_TO_PROCESSES)
        tasks = (
            joblib.delayed(_run_shared)(shared, batches[first:last])
            for first, last in spans(len(batches), per_task)
        )
        for results in _parallel(backend, n_jobs or -1, prefer)(tasks):
            yield from results


def _in_threads(job: Job[T], batches: list[Span], n_jobs: int) -> Iterator[T]:
    """Do as joblib's threads would, but without its naps of 10 ms between results."""
    count = n_jobs if n_jobs > 0 else max(_cores() + 1 + n_jobs, 1)
    with ThreadPoolExecutor(count) as pool:
        for (result,) in pool.map(_run_task, repeat(job), ([each] for each in batches)):
            yield result


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def _parallel(backend: Any, n_jobs: int, prefer: str) -> Any:
    if type(backend) is MultiprocessingBackend:
        # It cannot send a lambda, and it forks, after which polars hangs in the child.
        return joblib.Parallel(n_jobs, backend="loky", return_as="generator")
    streams = getattr(backend, "supports_return_generator", False)
    return_as = "generator" if streams else "list"
    return joblib.Parallel(n_jobs, prefer=prefer, return_as=return_as)


def _run_shared(job: Any, batches: list[Span]) -> list[Any]:
    """Run a job that may still be Dask's future of it.

    Given a cluster of one thread, joblib calls this here, where Dask has not put the
    job in the future's place. The batches are then sent to the cluster by hand.
    """
    if callable(job):
        return _run_task(job, batches)
    return list(job.client.submit(_run_task, job, batches, pure=False).result())


def _run_task(job: Job[T], batches: list[Span]) -> list[T]:
    with single_threaded_blas():
        return [job(*batch) for batch in batches]


def _run_while_quick(
    job: Job[T], batches: list[Span]
) -> Generator[T, None, list[Span]]:
    """Run batches here, and return the rest once processes would be faster."""
    began, movable = time.perf_counter(), joblib.cpu_count() > 1
    for done, batch in enumerate(batches, start=1):
        yield job(*batch)
        spent = time.perf_counter() - began
        remaining = spent / done * (len(batches) - done)
        slow = spent > _SECONDS_OF_TRIAL and remaining > _SECONDS_WORTH_PROCESSES
        if movable and slow and done > 1:
            movable = _can_be_pickled(job)
            if movable:
                return batches[done:]
    return []


def _can_be_pickled(job: object) -> bool:
    try:
        cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
    return True


def _share_with_cluster(job: Job[T], backend: Any) -> Any:
    """On Dask, make the job a task's result, which reaches each worker once.

    Scattered data would be lost with the worker that held it; a task is rerun.
    """
    client = getattr(backend, "client", None)
    if client is None:
        return job
    with silenced_warnings():  # Dask warns of a large task, and advises scattering it.
        return client.submit(pickle.loads, cloudpickle.dumps(job), pure=False)


@contextmanager
def progress_bar(
    total: int, unit: str, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar by a count of finished units."""
    if not (_someone_is_watching() if progress is None else progress):
        yield lambda count: None
        return
    delay = 0 if progress else _SECONDS_BEFORE_SHOWING
    with tqdm.tqdm(
        total=total, unit=f" {unit}", delay=delay, leave=bool(progress)
    ) as bar:
        yield bar.update


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    kernel = getattr(shell, "kernel", None)
    if hasattr(kernel, "get_parent"):
        # Report renderers run a kernel too, but tell it that nobody can type.
        request = kernel.get_parent()  # type: ignore[union-attr]
        return bool(request.get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()
