"""Silence one thread's warnings, and leave those of other threads alone.

`warnings.catch_warnings` swaps the filters of the whole process, so threads that use it
hear each other's warnings and can leave each other's filters in force.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def silenced_warnings() -> Iterator[set[type]]:
    """Yield a set that collects the categories of this thread's warnings."""
    heard: set[type] = set()
    listener: int | None = threading.get_ident()

    # A filter applies to the subclasses of its category, which is asked who they are.
    class MatchesInThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if threading.get_ident() != listener:
                return False
            heard.add(category)
            return True

    class AnyWarning(Warning, metaclass=MatchesInThisThread):
        pass

    warnings.simplefilter("ignore", AnyWarning)
    filters = warnings.filters
    try:
        yield heard
    finally:
        listener = None
        for entry in [entry for entry in filters if entry[2] is AnyWarning]:
            filters.remove(entry)  # type: ignore[attr-defined]
