"""The base of our eager frames, which lets polars treat them as its own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import polars as pl


class Frame(pl.DataFrame):
    """A polars frame whose methods keep its class, and accept any other frame.

    Left to itself, polars returns a plain frame from most methods, and refuses to join
    or stack two frames of different subclasses.
    """


def recast(frame: pl.DataFrame, kind: type[pl.DataFrame]) -> pl.DataFrame:
    """Return a frame of another class that shares these columns."""
    copy = pl.DataFrame.clone(frame)
    copy.__class__ = kind
    return copy


def _plain(value: object) -> object:
    return recast(value, pl.DataFrame) if isinstance(value, Frame) else value


def _keeping_the_class(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: Frame, /, *args: Any, **kwargs: Any) -> Any:
        named = {name: _plain(value) for name, value in kwargs.items()}
        result = method(self, *map(_plain, args), **named)
        return recast(result, type(self)) if type(result) is pl.DataFrame else result

    return call


for _name, _method in vars(pl.DataFrame).items():
    _is_public = _name == "__getitem__" or not _name.startswith("_")
    # What goes into and comes out of `pipe` belongs to the user's function.
    if inspect.isfunction(_method) and _is_public and _name != "pipe":
        setattr(Frame, _name, _keeping_the_class(_method))
