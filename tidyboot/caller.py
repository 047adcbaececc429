"""Find the user's frame, for warnings that point at it and formulas that read it."""

import inspect
from collections.abc import Mapping
from types import FrameType
from typing import Any

# `frame.pipe(tb.fit_each, ...)` puts polars or pandas between the user and us.
_GO_BETWEENS = {"tidyboot", "polars", "pandas", "contextlib"}


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and how many calls up it is."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back is not None and _package(frame) in _GO_BETWEENS:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_namespace() -> Mapping[str, Any]:
    """Return the variables visible where the user called the package."""
    frame, _ = caller()
    return {**frame.f_globals, **frame.f_locals}


def _package(frame: FrameType) -> str:
    # A doctest runs under its module's name but has no module spec to match.
    if frame.f_code.co_filename.startswith("<doctest"):
        return ""
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
