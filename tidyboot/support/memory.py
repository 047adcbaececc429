"""Refuse work that cannot fit in memory before it starts."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import polars as pl
import psutil

from tidyboot.errors import TooLargeError

_ALWAYS_FITS = 2**28  # Bytes too few to be worth asking the system about.
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


class _Layout(NamedTuple):
    """Where one version of Linux's control groups keeps its memory accounts."""

    controller: str
    limit: str
    usage: str
    idle_cache: str


_LAYOUTS = (
    _Layout(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
    _Layout("", "memory.max", "memory.current", "inactive_file"),
)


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


class MemoryWatch:
    """Stops work whose size cannot be known beforehand, once it has taken too much."""

    def __init__(self, what: str, advice: str) -> None:
        self._what, self._advice = what, advice
        self._process = psutil.Process()
        self._before = self._process.memory_info().rss

    def check(self) -> None:
        """Raise if the process has since taken more memory than is now left."""
        taken = self._process.memory_info().rss - self._before
        if taken >= _ALWAYS_FITS and taken > (free := _free_memory()):
            raise TooLargeError(
                f"{self._what} was stopped after taking {taken / 1e9:,.1f} GB, with "
                f"only {free / 1e9:,.1f} GB of memory left. {self._advice}"
            )


def bytes_in_a_row(frame: pl.DataFrame) -> float:
    """Estimate what each copy of one of the frame's rows takes."""
    # Text is held as 16-byte views of the original, which estimated_size leaves out.
    return sum(
        16 if column.dtype == pl.String else column.estimated_size() / frame.height
        for column in frame
    )


def _free_memory() -> int:
    rooms = [*_room_in_cgroups(), *_room_under_ulimit()]
    return max(min([psutil.virtual_memory().available, *rooms]), 0)


def _room_under_ulimit() -> Iterator[int]:
    """Give what is left of the address space (ulimit -v) and the data (ulimit -d)."""
    try:
        import resource
    except ImportError:  # Windows has neither the module nor the limits.
        return
    for kind, used in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), used, 0)


def _room_in_cgroups() -> Iterator[int]:
    """Give what is left under each limit that a container or job scheduler has set."""
    for layout in _LAYOUTS:
        own = _own_cgroup(layout.controller)
        for group in (own, *own.parents):
            folder = _CGROUP_ROOT / layout.controller / group
            if (limit := _read(folder / layout.limit)).isdigit():
                yield int(limit) - _in_use(folder, layout)


def _own_cgroup(controller: str) -> PurePosixPath:
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            return PurePosixPath(path.lstrip("/"))
    return PurePosixPath()


def _in_use(folder: Path, layout: _Layout) -> int:
    """Count a group's bytes, less the cached files that the kernel would give up."""
    words = _read(folder / "memory.stat").split()
    idle = dict(zip(words[::2], words[1::2], strict=False)).get(layout.idle_cache, 0)
    return max(int(_read(folder / layout.usage) or 0) - int(idle), 0)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
