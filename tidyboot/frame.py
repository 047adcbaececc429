"""The base of our eager frames, which lets polars treat them as its own."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tidyboot.errors import InputTypeError
from tidyboot.habits import MASK, missing_method
from tidyboot.lazy import if_loaded, pa

# A shorter column is read in less time than it takes to find where it is.
_FEWEST_ROWS_TO_SKIP = 100_000
_NUMPY_TYPES = (
    *(pl.Float64, pl.Int64, pl.Int32, pl.Int16, pl.Int8),
    *(pl.Float32, pl.UInt64, pl.UInt32, pl.UInt16, pl.UInt8),
)


class Frame(pl.DataFrame):
    """A polars frame whose methods keep its class, and accept any other frame.

    Left to itself, polars returns a plain frame from most methods, and refuses to join
    or stack two frames of different subclasses.
    """

    def _passing_on(self, result: pl.DataFrame) -> pl.DataFrame:
        """Turn what a method returned into a frame like this one."""
        return recast(result, type(self))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            is_public = not name.startswith("_")
            if is_public and (error := missing_method(name, self.columns)):
                raise error
            return getattr(super(), "__getattr__", super().__getattribute__)(name)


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
    a, b = first.to_physical(), second.to_physical()
    if a.dtype in _NUMPY_TYPES and not (a.has_nulls() or b.has_nulls()):
        return _array_places(a) == _array_places(b)
    if not if_loaded("pyarrow", "chunked_array"):
        return False  # Most columns are read in less time than pyarrow is imported.
    a, b = pa.chunked_array(a), pa.chunked_array(b)
    return _arrow_places(a) == _arrow_places(b)


def _array_places(column: pl.Series) -> list[tuple[int, int]]:
    views = (chunk.to_numpy(allow_copy=False) for chunk in column.get_chunks())
    return [(view.ctypes.data, len(view)) for view in views]


def _arrow_places(column: "pa.ChunkedArray") -> list[tuple[object, ...]]:
    return [
        (chunk.offset, len(chunk), *(b and b.address for b in chunk.buffers()))
        for chunk in column.chunks
    ]


def _plain(value: object) -> object:
    return recast(value, pl.DataFrame) if isinstance(value, Frame) else value


def _is_mask_of_rows(key: object, frame: pl.DataFrame) -> bool:
    """Tell whether brackets hold a mask of rows, which polars applies to columns."""
    key = key[0] if isinstance(key, tuple) and key else key
    if isinstance(key, pl.Series):
        return key.dtype == pl.Boolean and len(key) == frame.height
    if isinstance(key, np.ndarray):
        return bool(key.dtype == bool and key.size != frame.width)
    return isinstance(key, pl.Expr)


def _keeping_the_class(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: Frame, /, *args: Any, **kwargs: Any) -> Any:
        if method.__name__ == "__getitem__" and _is_mask_of_rows(args[0], self):
            raise InputTypeError(MASK)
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
