"""The job behind `map_each`: statistics, computed on batches of resamples."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.errors import FitError
from tidyboot.fitting.acceleration import (
    acceleration,
    affordable_calls,
    jackknife_groups,
)
from tidyboot.fitting.by_groups import ByGroups
from tidyboot.fitting.results import Originals
from tidyboot.fitting.source import Source
from tidyboot.models.solver import Estimates
from tidyboot.resampling.scheme import WEIGHT
from tidyboot.resampling.units import Units
from tidyboot.statistics.evaluation import Statistics, Values
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import members, spans

_ROWS_IN_A_BATCH = 2**19
_CALLS_IN_A_BATCH = 16
_MOST_UNITS_FOR_JACKKNIFE = 1000


class Remap:
    """Called with (start, stop), returns those resamples' values for every group."""

    def __init__(self, source: Source, statistics: Statistics, by: ByGroups) -> None:
        self.source, self.by, self._statistics = source, by, statistics
        self._columns = [*statistics.columns(source.reference.columns), *by.columns]
        self.batch_size = max(_ROWS_IN_A_BATCH // source.rows_each, 1)
        if statistics.runs_python:
            self.batch_size = min(self.batch_size, _CALLS_IN_A_BATCH)
        self._original = Values(by.count)
        if source.has_original:
            self._original_rows = source.original_rows(self._columns)
            statistics.check(self._original_rows.hstack(self._unread()))
            self._original = self._evaluate_original()
        else:
            statistics.check(source.reference)

    def __call__(self, start: int, stop: int) -> Values:
        return self._evaluate(*self.source.long_rows(start, stop, self._columns))

    def gather(self, batches: Sequence[Values]) -> tuple[list[str], Estimates]:
        """Match the batches' terms by name, in the order that they first appear."""
        terms = list(
            dict.fromkeys(t for b in (self._original, *batches) for t in b.terms)
        )
        if not terms and not any(batch.errors for batch in batches):
            raise FitError("The statistics gave no values. Return at least one number.")
        return terms, Estimates.concatenate([self._aligned(b, terms) for b in batches])

    def originals(self, terms: list[str], *, accelerate: bool = True) -> Originals:
        """Give the statistics of the original sample."""
        originals = Originals.missing(len(terms) * self.by.count)
        if not self.source.has_original:
            return originals
        own = self._aligned(self._original, terms)
        originals.estimate[:], originals.std_error[:] = (
            own.estimate[0],
            own.std_error[0],
        )
        has_input = self._statistics.has_input(self._original_rows)
        independent = self.source.independent_units
        codes = self.by.of(self._original_rows)
        for group, rows in enumerate(members(codes, self.by.count)):
            at = slice(group * len(terms), (group + 1) * len(terms))
            filled = has_input[rows]
            originals.n_rows[at] = filled.sum()
            if independent is None:
                continue
            units, _ = independent.restricted_to(rows)
            originals.n_units[at] = len(np.unique(units.of_row[filled]))
            if accelerate and not self.source.is_jackknife:
                estimates = originals.estimate[at]
                originals.acceleration[at] = self._acceleration(
                    rows, units, terms, estimates
                )
        return originals

    def _unread(self) -> list[pl.Series]:
        return [c for c in self.source.reference if c.name not in self._original_rows]

    def _evaluate(self, rows: pl.DataFrame, sizes: Ints) -> Values:
        groups = self.by.of(rows)
        cells = np.repeat(np.arange(len(sizes)) * self.by.count, sizes) + groups
        cells[groups < 0] = -1
        return self._statistics.evaluate(rows, cells, len(sizes) * self.by.count)

    def _evaluate_original(self) -> Values:
        rows = self._original_rows
        values = self._evaluate(rows, np.array([rows.height]))
        if len(values.errors) == self.by.count:
            error = next(iter(values.errors.values()))
            raise FitError(
                f"The statistic raised {error}. That was on the "
                "original sample, which it gets as a polars DataFrame; try it there."
            )
        if empty := [
            t for t, v in values.terms.items() if not np.isfinite(v[:, 0]).any()
        ]:
            self._statistics.explain_failure(rows)
            raise FitError(
                f"The statistic {empty[0]!r} is null, NaN or infinite on the original "
                "sample. If a column has gaps, drop them with drop_nulls() and "
                "drop_nans() before bootstrap."
            )
        return values

    def _aligned(self, values: Values, terms: list[str], groups: int = 0) -> Estimates:
        groups = groups or self.by.count
        absent = np.full((values.cells, 2), np.nan)
        table = np.empty((values.cells, len(terms), 2))
        for position, term in enumerate(terms):
            table[:, position] = values.terms.get(term, absent)
        table = table.reshape(values.cells // groups, groups * len(terms), 2)
        estimate = np.where(np.isfinite(table[:, :, 0]), table[:, :, 0], np.nan)
        failures = {
            cell // groups: f"raised {error}" for cell, error in values.errors.items()
        }
        return Estimates(
            estimate, table[:, :, 1], np.full(estimate.shape, np.inf), failures
        )

    def _acceleration(
        self, rows: Ints, units: Units, terms: list[str], estimates: Floats
    ) -> Floats:
        limit: float = _MOST_UNITS_FOR_JACKKNIFE
        if self._statistics.runs_python:
            limit = affordable_calls(limit, self.source.count)
        groups, strata = jackknife_groups(units, limit)
        own, blocks = self._original_rows[rows], []
        for start, stop in spans(
            len(strata.codes), max(_ROWS_IN_A_BATCH // len(rows), 1)
        ):
            cells, kept = np.nonzero(groups != np.arange(start, stop)[:, None])
            rest = own[kept]
            if WEIGHT in rest.columns:
                scale = len(rows) / np.bincount(cells)[cells]
                rest = rest.with_columns(rest.get_column(WEIGHT) * pl.Series(scale))
            values = self._statistics.evaluate(rest, cells, stop - start)
            blocks.append(self._aligned(values, terms, groups=1).estimate)
        return acceleration(np.concatenate(blocks) - estimates, strata, estimates)
