"""What holds during every public call: each warning once, and one BLAS thread.

Our own threads already fill the cores, and a threaded BLAS may round differently from
one core count to the next.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import scipy.special  # noqa: F401  (loads the BLAS of scipy.linalg, so that it is found)
from threadpoolctl import ThreadpoolController

from tidyboot.errors import warn_once
from tidyboot.habits import explaining_habits

P = ParamSpec("P")
R = TypeVar("R")
_lock = threading.Lock()
_shared_limit = ExitStack()
_holders = 0


def public_call(function: Callable[P, R]) -> Callable[P, R]:
    """Give each warning once, at the user's line, and hold BLAS to one thread."""
    checked = explaining_habits(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with warn_once(), single_threaded_blas():
            return checked(*args, **kwargs)

    return call


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS until the last thread that asked for the limit has left."""
    global _holders
    with _lock:
        if _holders == 0:
            _shared_limit.enter_context(_limited(per_thread=False))
        _holders += 1
    try:
        with _limited(per_thread=True):
            yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _shared_limit.close()


@contextmanager
def _limited(*, per_thread: bool) -> Iterator[None]:
    counts = [(lib, lib.num_threads) for lib, own in _libraries() if own == per_thread]
    try:
        for library, _ in counts:
            _set_threads(library, 1)
        yield
    finally:
        for library, count in counts:
            _set_threads(library, count)


def _set_threads(library: Any, count: int) -> None:
    # From threadpoolctl 3.8, OpenBLAS obeys only the thread that last set its count,
    # until it is released. The last of our threads to leave need not be that one.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@cache
def _libraries() -> list[tuple[Any, bool]]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [(library, _is_per_thread(library)) for library in found]


def _is_per_thread(library: Any) -> bool:
    """Tell whether each thread has a count of its own, by setting it in another.

    That depends on how the library was built, and on the version of threadpoolctl.
    """
    before = library.num_threads
    if before == 1:
        return False
    other = threading.Thread(target=_set_threads, args=(library, 1))
    other.start()
    other.join()
    unchanged = bool(library.num_threads == before)
    _set_threads(library, before)
    return unchanged
