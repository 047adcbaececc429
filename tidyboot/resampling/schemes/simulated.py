"""Resamples in which a stated null hypothesis is true.

A hypothesis gives some versions of its column. Stacking the data once with each version
makes a population in which the hypothesis holds, and every resample is some rows of
that population. So an estimator that works from counts can work from counts of it.
"""

import json
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing
from tidyboot.inputs.frames import floats, side_by_side
from tidyboot.resampling.batches import (
    NOT_A_RESAMPLE,
    Batch,
    Form,
    Population,
    PopulationBatch,
    RowBatch,
)
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme, method_label
from tidyboot.resampling.schemes.case import CasePlan
from tidyboot.resampling.schemes.parametric import Parametric, ParametricPlan
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import NULL_MARKER, OBSERVED
from tidyboot.support.meaning import SIMULATED_NULL, Change, Meaning
from tidyboot.support.partition import Partition, members

# With more versions of the column than this, a resample's rows cost less than counts.
_MOST_VERSIONS_FOR_COUNTS = 12


class Versions(NamedTuple):
    """Versions of a column in which a hypothesis is true, and that hypothesis in words.

    A row takes each version with the chance in `shares`; `labels` are their values, if
    each is one label. A shifted column has one version, in which each of the `groups`
    lies at `centre`, a value that the hypothesis may or may not have stated.
    """

    columns: list[pl.Series]
    words: str
    shares: Floats | None = None
    labels: pl.Series | None = None
    centre: float = 0.0
    is_stated: bool = True
    groups: Ints | None = None


@dataclass(frozen=True)
class Hypothesis(Scheme):
    """A null hypothesis about one column. It is not a `method=` of `bootstrap`."""

    column: str
    meaning: ClassVar[Meaning] = replace(SIMULATED_NULL, change=Change.VALUES)

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputTypeError(
                f"The first argument of tb.{type(self).__name__} must be the name of "
                f"one column, not {self.column!r}."
            )

    @property
    def groups(self) -> Sequence[str]:
        """The columns whose groups the hypothesis speaks of."""
        return ()

    @abstractmethod
    def versions(self, data: pl.DataFrame) -> Versions:
        """Make the hypothesis true of the data, or raise if it cannot be."""

    def label(self, stratified: bool, clustered: bool) -> str:
        return method_label(self.meaning.name, [self.name], stratified, clustered)


class HypothesisPlan(Plan):
    """What a hypothesis tests, whether its resamples are drawn or read from rows."""

    column: str
    versions: Versions

    def for_model(self, regression: Regression) -> Plan:
        design = regression.design
        if self.column not in design.formula.columns:
            raise InputError(
                f"The null hypothesis is about {self.column!r}, which "
                f"{design.formula.text!r} does not use. Make it the response."
            )
        design.require_row_wise(design.formula.factors)
        return self

    def stated_shares(self, column: str) -> tuple[pl.Series, Floats] | None:
        labels, shares = self.versions.labels, self.versions.shares
        if column != self.column or labels is None or shares is None:
            return None
        return labels, shares

    def probes(self) -> RowBatch | None:
        versions, groups = self.versions, self.versions.groups
        if groups is None:  # Such a hypothesis gives every statistic its distribution.
            return None
        gaps = floats(versions.columns[0]) - versions.centre
        # Where the centre is a median, one more row there makes it unambiguous.
        each, rounding = members(groups, groups.max() + 1), 1e-9 * gaps.std()
        added = [own[0] for own in each if abs(np.median(gaps[own])) <= rounding]
        rows = self.original_rows()[[*range(len(groups)), *added]]
        gaps = np.append(gaps, np.zeros(len(added)))
        steps = (np.append(groups, groups[added]) + 1) * (gaps.std() or 1)
        elsewhere = 0 if versions.is_stated else steps.min() / 3
        variants = gaps, elsewhere - 1.5 * gaps, gaps + steps, 2 * (gaps + steps)
        frames = [
            rows.with_columns(pl.Series(self.column, versions.centre + variant))
            for variant in variants
        ]
        sizes = np.full(len(frames), rows.height)
        return RowBatch(pl.concat(frames), sizes, start=NOT_A_RESAMPLE)


class _DrawnHypothesis(HypothesisPlan, DrawnPlan):
    scheme: Hypothesis

    def _prepare(self) -> None:
        self.column, self.versions = self.scheme.column, self.scheme.versions(self.data)
        self.meaning = replace(self.meaning, hypothesis=self.versions.words)
        self._stacked = pl.concat(self.versions.columns, rechunk=True)
        self._observed = self.data.get_column(self.column).cast(self._stacked.dtype)
        is_few = len(self.versions.columns) <= _MOST_VERSIONS_FOR_COUNTS
        self.form = Form.POPULATION if is_few else Form.ROWS

    def population(self, columns: Collection[str] | None) -> Population:
        count, units = len(self.versions.columns), self.units
        draws = self._every_row(count)
        draws.values[self.column] = self._stacked
        clusters = None
        if units.clusters is not None:
            offsets = np.repeat(np.arange(count) * units.count, units.rows)
            clusters = Partition(units.of_row[draws.rows] + offsets)
        return Population(
            self._frame(draws, 1, columns), Units(len(draws.rows), clusters)
        )

    def unchanged(self) -> Draws:
        draws = super().unchanged()
        draws.values[self.column] = self._observed
        return draws

    def _frame(
        self, draws: Draws, first_number: int, columns: Collection[str] | None
    ) -> pl.DataFrame:
        frame = super()._frame(draws, first_number, columns)
        if columns is None or OBSERVED in columns:
            observed = self._observed.gather(pl.Series(draws.rows, dtype=pl.UInt32))
            frame = frame.with_columns(observed.alias(OBSERVED))
        described = {"null": self.scheme.name, "rows": self.units.rows}
        return _marked(frame, described | vars(self.scheme), columns)


class ShiftedPlan(_DrawnHypothesis, CasePlan):
    """Case resamples of the data, with the column's one version in its place."""

    def draws(self, start: int, stop: int) -> Draws:
        draws = super().draws(start, stop)
        draws.values[self.column] = floats(self._stacked).take(draws.rows)
        return draws

    def batch(self, start: int, stop: int) -> Batch:  # type: ignore[override]
        return PopulationBatch(super().batch(start, stop).counts, start)


class ChoicePlan(_DrawnHypothesis):
    """Every row once, each row or cluster with a version that is drawn for it."""

    def _prepare(self) -> None:
        super()._prepare()
        clusters = self.units.clusters
        if clusters is not None and self.versions.labels is not None:
            firsts = clusters.order[clusters.starts][clusters.codes]
            if not self._observed.equals(self._observed.gather(firsts)):
                raise InputError(
                    f"{self.column!r} varies within clusters of "
                    f"{listing(self.dataset.cluster)}, so one value cannot be drawn "
                    "for each. To test the share of a 0/1 column in clustered data, "
                    f"use tb.Centered({self.column!r}, mean=share) with the same "
                    "`cluster`."
                )

    def draws(self, start: int, stop: int) -> Draws:
        draws = self._every_row(stop - start)
        chosen = self._choices(start, stop).take(self.units.of_row, axis=1)
        places = chosen.ravel().astype(np.uint32) * self.units.rows + draws.rows
        draws.values[self.column] = self._stacked.gather(
            pl.Series(places, dtype=pl.UInt32)
        )
        return draws

    def batch(self, start: int, stop: int) -> Batch:
        if self.form is Form.ROWS:
            return self.rows(start, stop)
        versions = np.arange(len(self.versions.columns), dtype=np.uint8)
        is_chosen = self._choices(start, stop)[:, None] == versions[:, None]
        return PopulationBatch(
            is_chosen.view(np.uint8).reshape(stop - start, -1), start
        )

    def _choices(self, start: int, stop: int) -> Ints:
        """Draw the version of each unit, one resample a row."""
        shares, count = self.versions.shares, self.units.count
        assert shares is not None
        if shares.tolist() == [0.5, 0.5]:
            return self.stream.bits(count, start, stop)
        return self.stream.choices(shares, count, start, stop)


@dataclass(frozen=True)
class GeneratedNull(Parametric):
    """The user's own null hypothesis, as a function that simulates from it."""

    name: ClassVar[str] = "generated null"
    meaning: ClassVar[Meaning] = SIMULATED_NULL

    def plan_class(self) -> type[DrawnPlan]:
        return _GeneratedPlan

    def label(self, stratified: bool, clustered: bool) -> str:
        return generated_meaning(self.function_name).label


class _GeneratedPlan(ParametricPlan):
    def _prepare(self) -> None:
        super()._prepare()
        words = generated_meaning(self.scheme.function_name).hypothesis
        self.meaning = replace(self.meaning, hypothesis=words)

    def _frame(
        self, draws: Draws, first_number: int, columns: Collection[str] | None
    ) -> pl.DataFrame:
        frame = super()._frame(draws, first_number, columns)
        described = {"null": self.scheme.name, "function": self.scheme.function_name}
        return _marked(frame, described, columns)


def generated_meaning(function: str) -> Meaning:
    """Describe resamples from the user's function of this name, which may be empty."""
    label = method_label(SIMULATED_NULL.name, [function] * bool(function), False, False)
    words = f"the data are like those that {function or 'your function'} simulates"
    return replace(SIMULATED_NULL, label=label, hypothesis=words)


def _marked(
    frame: pl.DataFrame,
    described: Mapping[str, object],
    columns: Collection[str] | None,
) -> pl.DataFrame:
    """Add the column from which a saved frame's hypothesis is read, if it is wanted."""
    if columns is not None and NULL_MARKER not in columns:
        return frame
    text = json.dumps(
        {k: v for k, v in described.items() if v not in (None, ())}, default=str
    )
    marker = pl.Series(NULL_MARKER, [text], pl.Enum([text]))
    return side_by_side([*frame, marker.new_from_index(0, frame.height)])
