"""Refuse work that cannot fit in memory before it starts."""

from pathlib import Path

import psutil

from tidyboot.errors import TooLargeError

_ALWAYS_FITS = 2**28
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def require_memory(size: float, what: str, advice: str) -> None:
    """Raise if `size` bytes are more than half of the memory that is free."""
    if size < _ALWAYS_FITS:
        return
    free = _free_memory()
    if size > free / 2:
        raise TooLargeError(
            f"{what} would take about {size / 1e9:,.1f} GB, more than half of the "
            f"{free / 1e9:,.1f} GB of memory that is free. {advice}"
        )


def _free_memory() -> int:
    free = psutil.virtual_memory().available
    try:
        return min(free, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return free
