"""Block resampling for time series."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.errors import InputError
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, UnitPlan
from tidyboot.resampling.units import Units
from tidyboot.support.arguments import choice, whole_number
from tidyboot.support.arrays import Ints
from tidyboot.support.partition import Partition


@dataclass(frozen=True)
class Block(Scheme):
    """Join runs of consecutive rows, which must be in time order, to make n rows.

    Parameters
    ----------
    kind : {"circular", "moving", "stationary"}
        Circular blocks wrap from the last row to the first, so every row is equally
        likely. Moving blocks do not wrap. Stationary blocks wrap, and have random,
        geometric lengths.
    length : int, optional
        Rows in a block, or their mean for stationary blocks. The default is the cube
        root of n, rounded up; strongly dependent series need more.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(list(range(12)), 2, method=tb.Block("moving", 4), seed=1)
    >>> boots["source_row"].head(4).diff().to_list()
    [None, 1, 1, 1]
    """

    kind: str = "circular"
    length: int | None = None
    name: ClassVar[str] = "block"
    takes: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        other = "; a block's size goes in length="
        choice(self.kind, "kind", ("circular", "moving", "stationary"), other)
        if self.length is not None:
            whole_number(self.length, "length", 1)

    def plan_class(self) -> type[DrawnPlan]:
        return _BlockPlan


class _BlockPlan(UnitPlan):
    scheme: Block

    def _prepare(self) -> None:
        n = self.units.rows
        length = self.scheme.length or math.ceil(round(n ** (1 / 3), 9))
        if length >= n:
            raise InputError(
                f"Blocks of {length:,} rows leave nothing to shuffle in {n:,} rows. "
                "Pass a shorter `length`."
            )
        self._length = length
        blocks = max(round(n / length), 2)
        self.independent_units = Units(n, Partition(np.arange(n) * blocks // n))

    def draw_units(self, start: int, stop: int) -> Ints:
        n, length = self.units.rows, self._length
        places = np.arange(n)
        starts = n - length + 1 if self.scheme.kind == "moving" else n
        origins = self.stream.integers(starts, n, start, stop)
        if self.scheme.kind == "stationary":
            restarts = self.stream.branch("restarts").integers(length, n, start, stop)
            heads = np.maximum.accumulate((restarts == 0) * places, axis=1)
        else:
            heads = (places - places % length)[None]
        rows = np.take_along_axis(origins, heads, axis=1) + (places - heads)
        return np.asarray(rows - n * (rows >= n))
