"""What holds for the length of every public call."""

from collections.abc import Iterator
from contextlib import contextmanager

from tidyboot.errors import warn_once
from tidyboot.support.blas import single_threaded_blas


@contextmanager
def public_call() -> Iterator[None]:
    """Give each warning once, at the user's line, and hold BLAS to one thread."""
    with warn_once(), single_threaded_blas():
        yield
