"""The resamples of R's `boot::boot`, which fills its matrix of rows column by column.

It draws the first row of every resample, then the second row of every resample, and so
on, one stratum after another. No resample is whole until nearly all have been drawn,
so each pass over the draws keeps as many resamples as memory allows.
"""

import re
import threading
import unicodedata
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.frames import pick
from tidyboot.inputs.groups import distinct_keys, match_keys
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.r_stream import RStream
from tidyboot.support.arrays import Ints
from tidyboot.support.partition import members

# One pass keeps this much, which is 4,700 resamples of 28,000 rows.
_BYTES_IN_A_WINDOW = 2**28
# Threads at the edge between two windows need both.
_WINDOWS_KEPT = 2


class BootOrder:
    """The rows of B resamples, drawn a window of resamples at a time."""

    def __init__(self, stream: RStream, dataset: Dataset, B: int) -> None:
        self._stream, self._n, self._B = stream, dataset.data.height, B
        self._strata = _strata_in_r_order(dataset)
        self._dtype = np.min_scalar_type(self._n)
        self._length = max(_BYTES_IN_A_WINDOW // (self._n * self._dtype.itemsize), 1)
        self._windows: dict[int, Ints] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # Sending a window to a worker costs less than a pass there for each task.
        return vars(self) | {"_windows": {0: self._window(0)}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def rows(self, start: int, stop: int) -> Ints:
        """Return the rows of resamples `start` to `stop`, one resample a row."""
        firsts = range(start - start % self._length, stop, self._length)
        parts = [self._window(f)[:, max(start - f, 0) : stop - f] for f in firsts]
        return np.ascontiguousarray(np.hstack(parts).T, np.uint32)

    def _window(self, first: int) -> Ints:
        with self._lock:
            if first not in self._windows:
                if len(self._windows) == _WINDOWS_KEPT:
                    del self._windows[next(iter(self._windows))]
                self._windows[first] = self._draw_window(first)
            return self._windows[first]

    def _draw_window(self, first: int) -> Ints:
        """Pass over every draw, and keep a window of them as (rows, resamples)."""
        B, last = self._B, min(first + self._length, self._B)
        window = np.empty((self._n, last - first), self._dtype)
        twister = self._stream.twister(self._n)
        for rows in self._strata:
            if len(rows) == 1:  # R draws nothing for these.
                window[rows] = rows
                continue
            done = 0
            for draws in self._stream.samples(twister, len(rows), B, len(rows)):
                window[rows[done : done + len(draws)]] = rows[draws[:, first:last]]
                done += len(draws)
        return window


def _strata_in_r_order(dataset: Dataset) -> list[Ints]:
    """List each stratum's rows, in the order of the levels of an R factor."""
    if not dataset.strata:
        return [np.arange(dataset.data.height)]
    if len(dataset.strata) > 1:
        raise InputError(
            f"R's boot takes one column of strata, not {listing(dataset.strata)}. "
            "Combine them into one column, numbered in the order of the levels in R."
        )
    keys = pick(dataset.data, dataset.strata)
    levels = distinct_keys(keys)
    (column,) = levels
    if column.dtype in (pl.String, pl.Categorical):
        labels = column.to_list()
        if labels != sorted(labels, key=_as_in_a_dictionary):
            raise InputError(
                f"R's boot draws the strata in the order of their levels, and how R "
                f"sorts {listing(labels)} depends on its language settings. Give the "
                "order that levels() shows in R, with data.with_columns("
                f"pl.col({column.name!r}).cast(pl.Enum([...]))) or an ordered pandas "
                "category."
            )
    return members(match_keys(keys, levels), levels.height)


def _as_in_a_dictionary(label: str) -> tuple[str, str]:
    """Ignore case, accents and punctuation at first, then put small letters first."""
    letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", label))
    return letters.casefold(), label.swapcase()
