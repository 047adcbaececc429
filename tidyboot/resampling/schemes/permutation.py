"""Permutations: some columns are shuffled, and the others stay in their rows."""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.frames import pick, side_by_side
from tidyboot.inputs.groups import group_codes
from tidyboot.models.linear.ols import least_squares
from tidyboot.resampling.batches import Batch, ErrorBatch, Form, ShuffleBatch, paired
from tidyboot.resampling.null_plan import NullPlan, hypothesis_of, permutation_label
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme
from tidyboot.resampling.stream import Stream, page_spans
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import SHUFFLED, SHUFFLED_FROM, UNSHUFFLED
from tidyboot.support.meaning import (
    PERMUTATION,
    Meaning,
)
from tidyboot.support.partition import Partition


@dataclass(frozen=True)
class Permutation(Scheme):
    """Shuffle `columns` together. It is not a `method=`: `permute` makes it."""

    columns: tuple[str, ...] = ()
    name: ClassVar[str] = "permutation"
    meaning: ClassVar[Meaning] = PERMUTATION

    def plan_class(self) -> type[DrawnPlan]:
        return PermutationPlan

    def label(self, stratified: bool, clustered: bool) -> str:
        return permutation_label(False, stratified, clustered)


class PermutationPlan(NullPlan, DrawnPlan):
    """Each row takes the shuffled values of another row, its donor."""

    scheme: Permutation
    # What a batch of errors needs of the model; see `for_model`.
    _y: Floats
    _fitted: Floats
    _is_y_shuffled: bool

    def _prepare(self) -> None:
        self.shuffled, dataset = self.scheme.columns, self.dataset
        self._strata = self.units.every_stratum
        self._unmoved: dict[str, bool] = {}
        clusters = self.units.clusters
        hypothesis = hypothesis_of(self.shuffled, has_model=bool(self.model))
        self.meaning = replace(self.meaning, hypothesis=hypothesis)
        for name in self._cluster_level_columns():
            if clusters and not self._is_constant_within(name, clusters.codes):
                raise InputError(
                    f"{name!r} varies within clusters of {listing(dataset.cluster)}, "
                    "so whole clusters cannot swap their values. To shuffle within "
                    f"them, pass strata={[*dataset.cluster]!r} in place of `cluster`. "
                    "Otherwise name a column that describes a whole cluster, such as "
                    "its treatment."
                )
        if not self.sides(self.shuffled):
            where = f" within each stratum of {listing(dataset.strata)}"
            raise InputError(
                f"{listing(self.shuffled)} has only one value"
                f"{where * bool(dataset.strata)}, so shuffling changes nothing. "
                + (
                    "If these groups were assigned whole, pass them as cluster=."
                    if dataset.strata
                    else "Name a column that varies."
                )
            )
        # Clusters of unequal size change how many rows have each value.
        self.form = Form.ROWS if clusters else Form.SHUFFLES

    def _cluster_level_columns(self) -> Collection[str]:
        """List the columns that must be constant within any clusters."""
        return self.shuffled

    def _stratum_of_row(self) -> Ints:
        return self._strata.codes[self.units.of_row]

    def is_unmoved(self, column: str) -> bool:
        if column not in self._unmoved:
            strata = self._stratum_of_row()
            self._unmoved[column] = self._is_constant_within(column, strata)
        return self._unmoved[column]

    def donors(self, start: int, stop: int) -> Ints:
        """Give each row's donor, one resample a row; of a cluster, its first row."""
        drawn = shuffle(self._strata, self.stream, start, stop)
        if (clusters := self.units.clusters) is None:
            return drawn
        return clusters.order[clusters.starts][drawn].take(clusters.codes, axis=1)

    def draws(self, start: int, stop: int) -> Draws:
        return self._with_donors(self.donors(start, stop))

    def unchanged(self) -> Draws:
        return self._with_donors(np.arange(self.units.rows)[None])

    def batch(self, start: int, stop: int) -> Batch:
        if self.form is Form.SHUFFLES:
            return ShuffleBatch(self.donors(start, stop), start)
        if self.form is Form.ROWS:
            return self.rows(start, stop)
        pages = page_spans(self.units.rows, start, stop)
        return ErrorBatch(self._errors(self.donors(*page) for page in pages), start)

    def for_model(self, regression: Regression) -> Plan:
        """Where it gives the same fits, keep X as it is and move only the response."""
        self._check_model(regression)
        plan, design = copy.copy(self), regression.design
        formula = design.formula
        response = self.sides(design.columns_of([formula.response]))
        inputs = design.columns_of(formula.predictors)
        predictors = self.sides([*inputs, *formula.effect_columns])
        is_plain = regression.is_ordinary and not formula.offsets
        is_whole = len(design.rows) == self.units.rows and not self.units.clusters
        plan.form = Form.ROWS
        if is_plain and is_whole and len(response) == 1 and not response & predictors:
            fit = least_squares(design.sample, design.basis)
            plan.form, plan._y = Form.ERRORS, design.sample.y
            plan._fitted = plan._y - fit.residuals
            plan._is_y_shuffled = True in response
        else:
            design.require_row_wise([formula.response])
        return plan

    def _errors(self, pages: Iterator[Ints]) -> Iterator[Floats]:
        for donors in pages:
            responses = paired(self._y, donors, is_shuffled=self._is_y_shuffled)
            responses -= self._fitted
            yield responses

    def _with_donors(self, donors: Ints) -> Draws:
        draws = self._every_row(len(donors))
        draws.values[SHUFFLED_FROM] = donors.ravel()
        return draws

    def _moved(self, donors: Ints, wanted: Collection[str]) -> list[pl.Series]:
        """Give the columns of the long frame that depend on the donors."""
        names = [name for name in self.shuffled if name in wanted]
        places = pl.Series(donors, dtype=pl.UInt32)
        return [self.data.get_column(name).gather(places) for name in names]

    def _frame(
        self, draws: Draws, first_number: int, columns: Collection[str] | None
    ) -> pl.DataFrame:
        values = dict(draws.values)
        donors = np.asarray(values.pop(SHUFFLED_FROM), np.intp)
        frame = super()._frame(
            Draws(draws.sizes, draws.rows, values), first_number, columns
        )
        added = self._moved(donors, frame.columns)
        if columns is None or SHUFFLED_FROM in columns:
            sources = self.dataset.source_rows[donors]
            added.append(pl.Series(SHUFFLED_FROM, sources, pl.Int64))
        if columns is None or SHUFFLED in columns:
            marker = pl.Series(SHUFFLED, [self.marker], pl.Enum([self.marker]))
            added.append(marker.new_from_index(0, len(donors)))
        if columns is not None and UNSHUFFLED not in columns:
            added = [column for column in added if column.name != UNSHUFFLED]
        return side_by_side([*{c.name: c for c in [*frame, *added]}.values()])

    def _is_constant_within(self, column: str, groups: Ints) -> bool:
        values = self.data.get_column(column)
        if values.dtype.is_nested() or values.dtype == pl.Object:
            return False
        codes, _ = group_codes(pick(self.data, [column]))
        of_group = np.empty(groups.max() + 1, np.intp)
        of_group[groups] = codes
        return np.array_equal(of_group[groups], codes)


def shuffle(strata: Partition, stream: Stream, start: int, stop: int) -> Ints:
    """Give each unit a random donor from its stratum, one resample a row."""
    orders, count = stream.orders(len(strata.codes), start, stop), len(strata.sizes)
    if count == 1:
        return orders
    codes = strata.codes.astype(np.min_scalar_type(count))  # Short keys sort faster.
    by_stratum = np.argsort(codes.take(orders), axis=1, kind="stable")
    places = by_stratum.take(np.argsort(strata.order), axis=1)
    return np.take_along_axis(orders, places, axis=1)
