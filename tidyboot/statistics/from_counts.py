"""Compute a recognised statistic on many resamples, from their counts or their rows.

A resample of rows is described by how often it has each one, so it need never be built.
The parts of a statistic that work row by row are evaluated once, on the sample. Each
summary then asks for some columns to be summed, and one matrix product sums them for a
whole batch of resamples. Where those sums may be inexact, or a value is not finite, the
direct formula is used. `from_rows` applies the direct formulas to resamples that do
exist as rows.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from tidyboot.inputs.frames import floats
from tidyboot.statistics.arithmetic import made_safe
from tidyboot.statistics.measures import Inputs, Total
from tidyboot.statistics.recognition import Recognised, Summary
from tidyboot.statistics.usage import Usage
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import IN_A_BATCH, blocks
from tidyboot.support.partition import positions_within


def read_inputs(
    statistic: Recognised, frame: pl.DataFrame, weights: Floats | None
) -> list[Inputs]:
    """Evaluate the row-wise parts of a statistic on some rows, with their weights."""
    weights = np.ones(frame.height) if weights is None else np.nan_to_num(weights)
    return [_read(summary, frame, weights) for summary in statistic.summaries]


@np.errstate(all="ignore")
def from_rows(
    statistic: Recognised, inputs: list[Inputs], sizes: Ints, total_factor: float = 1
) -> Floats:
    """Compute the statistic on consecutive runs of rows of the given sizes."""
    shape = len(sizes), max(int(sizes.max()), 1)
    lines = np.repeat(np.arange(len(sizes)), sizes)

    def laid_out(column: Floats) -> Floats:
        if len(column) == shape[0] * shape[1]:
            return column.reshape(shape)
        padded = np.zeros(shape)
        padded[lines, positions_within(sizes)] = column
        return padded

    results = []
    for summary, (values, weights) in zip(statistic.summaries, inputs, strict=True):
        rows = Inputs([laid_out(column) for column in values], laid_out(weights))
        results.append(summary.measure.directly(rows, np.ones((1, 1))))
    return combined(statistic, results, sizes > 0, total_factor)


@dataclass
class FromCounts:
    """A statistic prepared on one sample. Call it to get its value in resamples.

    `units` gives the resampling unit, such as the cluster, of each row.
    """

    statistic: Recognised
    inputs: list[Inputs]
    units: Ints

    @np.errstate(all="ignore")
    def __post_init__(self) -> None:
        self._steps = []
        # Two sums tell if a resample has any row, and any that is not finite.
        self._table = _Table(self.units)
        odd = np.logical_or.reduce([each.not_finite for each in self.inputs])
        self._any_row = self._table.add(np.ones(len(self.units)), 1)
        self._any_odd = self._table.add(odd.astype(float), 1) if odd.any() else None
        for summary, inputs in zip(self.statistic.summaries, self.inputs, strict=True):
            values, weights = inputs
            if self._any_odd is not None:
                values = [np.where(odd, 0, column) for column in values]
                weights = np.where(odd, 0, weights)
            shortcut = summary.measure.shortcut(Inputs(values, weights), self.units)
            places = list(map(self._table.add, shortcut.columns, shortcut.powers))
            self._steps.append((summary.measure, inputs, shortcut.finish, places))
        self._table.close()

    @np.errstate(all="ignore")
    def __call__(self, usage: Usage, total_factor: float = 1) -> Floats:
        """Give the statistic of each resample, or NaN where it has none."""
        sums, inexact = self._table.sums(usage)
        if self._any_odd is not None:
            inexact |= sums[self._any_odd] != 0
        results = []
        for measure, inputs, finish, places in self._steps:
            result, in_doubt = finish(sums[places], usage)
            again = np.flatnonzero(inexact | in_doubt)
            for block in blocks(len(again), len(self.units), IN_A_BATCH):
                some = again[block]
                result[some] = measure.directly(*self._used(inputs, usage, some))
            results.append(result)
        return combined(self.statistic, results, sums[self._any_row] != 0, total_factor)

    def _used(self, inputs: Inputs, usage: Usage, some: Ints) -> tuple[Inputs, Floats]:
        """Return the rows as some resamples weight them, and the copies of each."""
        counts = usage.counts(some, self.units).astype(np.float64)
        is_used = (counts != 0).astype(np.float64)
        copies = counts if usage.copies else is_used
        weights = inputs.weights * (is_used if usage.copies else counts)
        values = [np.broadcast_to(column, counts.shape) for column in inputs.values]
        return Inputs(values, weights), copies


class _Table:
    """The distinct columns to be summed, as totals for each unit."""

    def __init__(self, units: Ints) -> None:
        self._units = None if np.array_equal(units, np.arange(len(units))) else units
        self._columns: list[Floats] = []
        self._wanted: list[tuple[int, int]] = []

    def add(self, column: Floats, power: int) -> int:
        """Ask for a column's sums, and return their place among the results."""
        if self._units is not None:
            column = np.asarray(np.bincount(self._units, column), np.float64)
        same = (j for j, old in enumerate(self._columns) if np.array_equal(old, column))
        place = next(same, len(self._columns))
        if place == len(self._columns):
            self._columns.append(column)
        self._wanted.append((place, power))
        return len(self._wanted) - 1

    def close(self) -> None:
        """Stack the columns in one array, once all have been added."""
        self._array, self._columns = np.column_stack(self._columns), []

    def sums(self, usage: Usage) -> tuple[Floats, Flags]:
        """Return the sums in the order asked for, and flag the inexact resamples."""
        sums, inexact = usage.sums(self._array)
        wanted = [
            sums[:, j]
            if power == 1 or usage.copies
            else usage.raised(self._array[:, j], power)
            for j, power in self._wanted
        ]
        return np.stack(wanted), inexact


def _read(summary: Summary, frame: pl.DataFrame, weights: Floats) -> Inputs:
    """Evaluate a summary's columns; null or filtered rows get a weight of 0."""
    wanted = summary.values if summary.keep is None else [*summary.values, summary.keep]
    rewritten = made_safe(wanted, frame, frame.height)
    assert rewritten is not None  # Every operation in them is known.
    wanted, frame = rewritten
    columns = [
        frame.get_column(each.meta.output_name())
        if each.meta.is_column()
        else frame.select(each).to_series()
        for each in wanted
    ]
    if summary.keep is not None:
        passes = columns.pop()
        if passes.dtype != pl.Boolean:
            raise pl.exceptions.InvalidOperationError("a filter must be Boolean")
        weights = weights * passes.fill_null(False).to_numpy()
    for column in (column for column in columns if column.has_nulls()):
        weights = weights * column.is_not_null().to_numpy()
    values = [floats(column) for column in columns] or [np.ones(frame.height)]
    if not weights.all():
        values = [np.where(weights > 0, column, 0) for column in values]
    return Inputs(values, weights)


def combined(
    statistic: Recognised,
    results: list[Floats],
    has_rows: Flags,
    total_factor: float = 1,
) -> Floats:
    """Compute a statistic from its summaries, with each total times `total_factor`."""
    results = [
        result * total_factor if isinstance(summary.measure, Total) else result
        for summary, result in zip(statistic.summaries, results, strict=True)
    ]
    value = results[0]
    if not statistic.formula.meta.is_column():
        named = pl.DataFrame({str(j): result for j, result in enumerate(results)})
        value = floats(named.select(statistic.formula).to_series())
    return np.where(has_rows, value, np.nan)
