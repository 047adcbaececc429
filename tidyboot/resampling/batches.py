"""The forms that a run of resamples can take, from the cheapest to the dearest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Counts, Floats, Ints
from tidyboot.support.column_names import CLUSTER_DRAW
from tidyboot.support.partition import group_codes_of

# The `start` of a batch of the original sample or its variants, such as a jackknife.
NOT_A_RESAMPLE = -1
# From this many rows on, indexing one resample at a time is the quicker way.
_ROWS_FOR_A_LOOP = 500


class Form(Enum):
    """Names the kinds of batch, so that plans and estimators can declare theirs."""

    COUNTS = auto()
    POPULATION = auto()
    ERRORS = auto()
    SHUFFLES = auto()
    ROWS = auto()


@dataclass(frozen=True)
class CountBatch:
    """How often each resample uses each row or cluster, as (resamples, units).

    The counts are whole `copies`, or else weights on a single copy, which a plan
    scales to average 1 over its rows. In every kind of batch, `start` is the position
    of the first resample in its plan, from 0.
    """

    counts: Counts
    copies: bool = True
    start: int = 0


class Population(NamedTuple):
    """Rows in which a null hypothesis is true, and the units that they form."""

    frame: pl.DataFrame
    units: Units


@dataclass(frozen=True)
class PopulationBatch:
    """How often each resample uses each unit of the plan's `population`."""

    counts: Counts
    start: int = 0


@dataclass(frozen=True)
class ErrorBatch:
    """Errors to add to the fitted values of the plan's least-squares fit.

    They come a few (resamples, rows) at a time, so as to be used while still in
    cache. Each piece overwrites the one before.
    """

    pieces: Iterator[Floats]
    start: int = 0


@dataclass(frozen=True)
class ShuffleBatch:
    """For each resample and row, the row that gives it its shuffled values."""

    donors: Ints
    start: int = 0


@dataclass(frozen=True)
class RowBatch:
    """The rows of some resamples, one after another, and how many each has.

    With `has_response`, a column named like a transformed response, such as `log(y)`,
    holds the resampled values of that response. `positions` gives each row's place in
    the plan's data, if it has one. Inner resamples are counted apart from outer ones.
    """

    frame: pl.DataFrame
    sizes: Ints
    has_response: bool = False
    start: int = 0
    positions: Ints | None = None
    is_inner: bool = False

    @cached_property
    def resample_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def take(self, rows: Ints) -> "RowBatch":
        """Keep some rows, given in rising order."""
        sizes = np.bincount(self.resample_of_row[rows], minlength=len(self.sizes))
        positions = None if self.positions is None else self.positions[rows]
        return replace(self, frame=self.frame[rows], sizes=sizes, positions=positions)


Batch = CountBatch | PopulationBatch | ErrorBatch | ShuffleBatch | RowBatch


def paired(values: NDArray[Any], donors: Ints, *, is_shuffled: bool) -> NDArray[Any]:
    """Line a column up with the original rows of the other side of a shuffle."""
    if is_shuffled:
        return values.take(donors)
    lined_up = np.empty(donors.shape, values.dtype)
    if len(values) < _ROWS_FOR_A_LOOP:
        lined_up[np.arange(len(donors))[:, None], donors] = values
    else:
        for line, own in zip(lined_up, donors, strict=True):
            line[own] = values
    return lined_up


def cluster_draws(rows: pl.DataFrame) -> Ints | None:
    """Return `cluster_draw` as codes from 0, if the frame has the column."""
    if CLUSTER_DRAW not in rows.columns:
        return None
    return group_codes_of(rows.get_column(CLUSTER_DRAW).to_numpy())
