"""The package's exceptions and warnings, and helpers for wording them."""

import difflib
import inspect
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# `frame.pipe(tb.fit_each, ...)` puts polars or pandas between the user and us.
_GO_BETWEENS = {"tidyboot", "polars", "pandas", "contextlib"}
# A factor and its level, as in "region[T.north]".
_DUMMY = re.compile(r"([^:\[]+)\[([^\]]*)\]")


class TidybootError(Exception):
    """Base of every error that tidyboot raises; each is also a built-in error.

    See Also
    --------
    InputError, InputTypeError, FitError, TooLargeError : Its subclasses.
    """


class InputError(TidybootError, ValueError):
    """An argument, a formula or the data has a value that cannot be used.

    See Also
    --------
    TidybootError : Catches every error that tidyboot raises.
    """


class InputTypeError(TidybootError, TypeError):
    """An argument is of the wrong type.

    See Also
    --------
    TidybootError : Catches every error that tidyboot raises.
    """


class FitError(TidybootError, RuntimeError):
    """A model or statistic could not be computed.

    See Also
    --------
    TidybootError : Catches every error that tidyboot raises.
    """


class TooLargeError(TidybootError, MemoryError):
    """The work would not fit in memory, or has too many resamples to finish.

    See Also
    --------
    TidybootError : Catches every error that tidyboot raises.
    bootstrap : Its `lazy=True` keeps the resamples out of memory.
    """


class TidybootWarning(UserWarning):
    """Category of every warning that tidyboot gives.

    See Also
    --------
    TidybootError : The base of the errors.
    """


_held: ContextVar[dict[str, str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str, topic: str | None = None) -> None:
    """Warn at the user's line, or hand the message to `held_warnings`."""
    held = _held.get()
    if held is None:
        warnings.warn(message, TidybootWarning, stacklevel=caller()[1])
    else:
        held.setdefault(topic or message, message)


@contextmanager
def held_warnings() -> Iterator[dict[str, str]]:
    """Collect the first message on each topic instead of warning."""
    held: dict[str, str] = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def warn_once() -> Iterator[None]:
    """Give one warning for each topic, however many inner steps raise it."""
    with held_warnings() as held:
        yield
    for topic, message in held.items():
        warn(message, topic)


def listing(values: Iterable[object], limit: int = 8) -> str:
    """Quote the first few values for a message."""
    quoted = [repr(value) for value in values]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def term_listing(names: Iterable[str], limit: int = 8) -> str:
    """List the first few terms for a message, with any long run of dummies last."""
    factors = {name: name.partition("[")[0] for name in map(str, names)}
    runs = Counter(factors.values())
    ordered = sorted(factors, key=lambda name: runs[factors[name]])
    rest = f" and {len(ordered) - limit:,} more terms" if len(ordered) > limit else ""
    return ", ".join(ordered[:limit]) + rest


def can_merge_levels(at_fault: Iterable[str], terms: Iterable[str]) -> bool:
    """Tell whether a term at fault is one of several dummies of a factor in `terms`.

    Only then is it sound to advise merging levels: a number has none, and a factor with
    a single dummy would be left constant.
    """
    dummies = {found for term in terms for found in _DUMMY.findall(term)}
    counts = Counter(
        factor
        for factor, level in dummies
        if factor.startswith("C(") or not level.isdigit()  # A spline numbers its own.
    )
    return any(counts[f] > 1 for term in at_fault for f, _ in _DUMMY.findall(term))


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_both(polars: str, pandas: str) -> str:
    """Write a piece of advice as polars code, and again as pandas code."""
    return f"{polars} (pandas: {pandas})"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest known name, if one is near."""
    by_folded = {option.casefold().strip(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold().strip(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and how many calls up it is."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back is not None and _package(frame) in _GO_BETWEENS:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _package(frame: FrameType) -> str:
    # A doctest runs under its module's name but has no module spec to match.
    if frame.f_code.co_filename.startswith("<doctest"):
        return ""
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
