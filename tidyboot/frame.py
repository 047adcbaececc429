"""The base of our eager frames, which lets polars treat them as its own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import polars as pl
import pyarrow as pa

# A shorter column is read in less time than it takes to find where it is.
_FEWEST_ROWS_TO_SKIP = 100_000


class Frame(pl.DataFrame):
    """A polars frame whose methods keep its class, and accept any other frame.

    Left to itself, polars returns a plain frame from most methods, and refuses to join
    or stack two frames of different subclasses.
    """

    def _passing_on(self, result: pl.DataFrame) -> pl.DataFrame:
        """Turn what a method returned into a frame like this one."""
        return recast(result, type(self))


def recast(frame: pl.DataFrame, kind: type[pl.DataFrame]) -> pl.DataFrame:
    """Return a frame of another class that shares these columns."""
    copy = pl.DataFrame.clone(frame)
    copy.__class__ = kind
    return copy


def is_unchanged(frame: pl.DataFrame, kept: pl.DataFrame) -> bool:
    """Tell whether `frame` still equals a frame that was `kept` with the same columns.

    polars copies shared memory before it writes to it, so a column that is still in
    the same memory need not be read.
    """
    if frame.schema != kept.schema or frame.height != kept.height:
        return False
    # Python objects cannot be compared, nor can a model read them.
    return all(
        now.dtype == pl.Object or _share_memory(now, before) or now.equals(before)
        for now, before in zip(frame, kept, strict=True)
    )


def _share_memory(first: pl.Series, second: pl.Series) -> bool:
    if first.dtype.is_nested() or len(first) < _FEWEST_ROWS_TO_SKIP:
        return False
    # Both are held until the end, so that an address cannot be freed and used again.
    a, b = (pa.chunked_array(column.to_physical()) for column in (first, second))
    return _places(a) == _places(b)


def _places(column: pa.ChunkedArray) -> list[tuple[object, ...]]:
    return [
        (chunk.offset, len(chunk), *(b and b.address for b in chunk.buffers()))
        for chunk in column.chunks
    ]


def _plain(value: object) -> object:
    return recast(value, pl.DataFrame) if isinstance(value, Frame) else value


def _keeping_the_class(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: Frame, /, *args: Any, **kwargs: Any) -> Any:
        named = {name: _plain(value) for name, value in kwargs.items()}
        result = method(self, *map(_plain, args), **named)
        is_frame = type(result) in (pl.DataFrame, type(self)) and result is not self
        return self._passing_on(result) if is_frame else result

    return call


for _name, _method in vars(pl.DataFrame).items():
    _is_public = _name == "__getitem__" or not _name.startswith("_")
    # What goes into and comes out of `pipe` belongs to the user's function.
    if inspect.isfunction(_method) and _is_public and _name != "pipe":
        setattr(Frame, _name, _keeping_the_class(_method))
