"""Copy the caller's values and functions, so that later edits do not reach them.

A formula can name the user's variables, as in `I(x > cutoff)`, and resamples are fitted
some time after they are defined. If `cutoff` changed in between, they would silently
belong to another model. So values are copied deeply, and a function is rebuilt with
copies of the globals and closed-over variables that it reads.
"""

import copy
import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

import polars as pl

from tidyboot.inputs.frames import own_copy


class Snapshots:
    """Copies values, and the functions of one module with all that they read.

    Other modules, their functions and whatever refuses to be copied stay as they are.
    `Design.require_unchanged` notices if one of those changes.
    """

    def __init__(self, module: str | None) -> None:
        self._module = module
        self._copies: dict[int, Any] = {}

    def of(self, value: Any) -> Any:
        """Return a copy of `value`, the same one each time."""
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, FunctionType):
            is_own = value.__globals__.get("__name__") == self._module
            return self._function(value) if is_own else value
        if type(value) is partial:
            keywords = {name: self.of(each) for name, each in value.keywords.items()}
            return partial(self.of(value.func), *map(self.of, value.args), **keywords)
        if isinstance(value, pl.Series):
            return own_copy(value.to_frame()).to_series()
        copies = dict(self._copies)  # A failure would leave half-made copies in it.
        try:
            twin = copy.deepcopy(value, copies)
        except Exception:
            return value
        self._copies = copies
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        code, old_cells = function.__code__, function.__closure__ or ()
        scope: dict[str, Any] = {}
        cells = tuple(CellType() for _ in old_cells)
        # Listed before it is filled in, as a function may refer to itself.
        twin = self._copies[id(function)] = FunctionType(code, scope, closure=cells)
        for name in {"__name__", "__package__", *_global_names(code)}:
            if name in function.__globals__:
                scope[name] = self.of(function.__globals__[name])
        for cell, old in zip(cells, old_cells, strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = self.of(old.cell_contents)
        twin.__defaults__ = self.of(function.__defaults__)
        twin.__kwdefaults__ = self.of(function.__kwdefaults__)
        vars(twin).update({name: self.of(v) for name, v in vars(function).items()})
        return twin


def _global_names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
