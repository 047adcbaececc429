"""The plan behind a plain long frame that has the marker column of `permute`."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import floats, is_row_label, side_by_side
from tidyboot.resampling.batches import RowBatch, cluster_draws
from tidyboot.resampling.null_plan import (
    NullPlan,
    hypothesis_of,
    permutation_label,
    read_marker,
    weights_in,
)
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.recovery.original_sample import same_values
from tidyboot.resampling.recovery.plan import by_resample
from tidyboot.resampling.recovery.row_positions import linked
from tidyboot.resampling.schemes.freedman_lane import ReducedModel
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import (
    BOOKKEEPING,
    PERMUTATION_COLUMNS,
    RESAMPLE,
    SHUFFLED,
    SHUFFLED_FROM,
    SOURCE_ROW,
    UNSHUFFLED,
)
from tidyboot.support.meaning import PERMUTATION
from tidyboot.support.partition import Partition

# A saved file may keep as few as six digits.
_ROUNDING_IN_A_FILE = 1e-5
_EDIT_FIRST = "Make that change to the data, and then call permute."


class RecoveredPermutations(NullPlan):
    """The rows as they stand, and the sample with its shuffle undone."""

    def __init__(self, rows: pl.DataFrame, data: pl.DataFrame | None) -> None:
        marked, self.model = read_marker(_only_marker(rows))
        needed = [SOURCE_ROW, SHUFFLED_FROM, *[UNSHUFFLED] * bool(self.model)]
        if absent := [n for n in needed if n not in rows or rows[n].has_nulls()]:
            raise InputError(
                f"These permutations have lost {listing(absent)}, without which the "
                "observed value is unknown. Keep every column that permute added."
            )
        rows, self._ids, sizes = by_resample(rows.sort(SOURCE_ROW, maintain_order=True))
        self.B, self.rows_each = len(sizes), int(sizes[0])
        self._sources, self._donors = _positions(rows, sizes)
        first, n = rows.head(self.rows_each), self.rows_each
        self._own = np.tile(np.arange(n), self.B)
        codes = cluster_draws(first)
        self.units = Units(n, None if codes is None else Partition(codes))
        self.independent_units = self.units
        self._rows = rows.drop(PERMUTATION_COLUMNS, strict=False)
        self.shuffled = [*marked]
        self.data = self._original(first, data)
        self._unmoved: dict[str, bool] = {}
        is_clustered = codes is not None
        self._strata = self._linked_units()
        is_stratified = bool(self._strata.any())
        label = permutation_label(bool(self.model), is_stratified, is_clustered)
        self.meaning = replace(
            PERMUTATION,
            is_clustered=is_clustered,
            is_inferred=True,
            label=label,
            hypothesis=hypothesis_of(marked, has_model=bool(self.model)),
        )

    def is_unmoved(self, column: str) -> bool:
        if column not in self._unmoved:
            received = self.data.get_column(column).gather(self._donors).to_frame()
            self._unmoved[column] = same_values(received, self.data, column, self._own)
        return self._unmoved[column]

    def resample_ids(self) -> pl.Series:
        return self._ids

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        n = self.rows_each
        run, sizes = slice(start * n, stop * n), np.full(stop - start, n)
        return RowBatch(self._rows[run], sizes, True, start, self._own[run])

    def original_rows(self, columns: Collection[str] | None = None) -> pl.DataFrame:
        return side_by_side(
            [
                c if c.name in BOOKKEEPING else self.data.get_column(c.name)
                for c in self._rows.head(self.rows_each)
            ]
        )

    def for_model(self, regression: Regression) -> Plan:
        self._check_model(regression)
        design = regression.design
        if not self.model:
            design.require_row_wise([design.formula.response])
        if self.model and not self._holds_residuals_of(design):
            raise InputError(
                f"These responses are not the shuffled residuals of {self.model!r}, so "
                f"its columns or rows were changed after permute. {_EDIT_FIRST}"
            )
        return self

    def _holds_residuals_of(self, design: Design) -> bool:
        n, y = self.rows_each, design.sample.y
        _, first = design.encode_resampled(self._rows.head(n), gives_response=True)
        if not len(first.y) == len(y) == n:
            return False
        (wanted,) = ReducedModel(design, self.shuffled).responses(
            self._donors[None, :n]
        )
        return bool(
            np.abs(first.y - wanted).max() <= _ROUNDING_IN_A_FILE * abs(y).max()
        )

    def _original(self, first: pl.DataFrame, data: pl.DataFrame | None) -> pl.DataFrame:
        """Put each value of the `first` resample back in the row that it came from."""
        holder = np.zeros(self.units.count, np.intp)
        holder[self.units.of_row[self._donors[: first.height]]] = range(first.height)
        undone = first[holder[self.units.of_row]]
        columns, shuffled = [], [*self.shuffled]
        for name in (name for name in first.columns if name not in BOOKKEEPING):
            if self.model.startswith(f"{name} ~ "):
                column = pl.Series(name, floats(first.get_column(UNSHUFFLED)))
                self._require_unedited_response(column)
            elif is_row_label(name) or same_values(self._rows, first, name, self._own):
                column = first.get_column(name)
            elif not self.model and same_values(self._rows, undone, name, self._donors):
                column = undone.get_column(name)
                shuffled += [name] * (name not in shuffled)
            else:
                raise InputError(
                    f"{name!r} was changed after the shuffle, or computed from both "
                    "shuffled and unshuffled values, so its observed values are "
                    "unknown. Drop it, and compute it in the formula or statistic."
                )
            columns.append(column)
        self.shuffled = shuffled
        original = side_by_side(columns)
        given, places = self._lined_up(data), np.arange(first.height)
        for name in (name for name in original.columns if name in given.columns):
            if not same_values(original, given, name, places):
                raise _other_data(f"its values of {name!r} differ")
        return original

    def _lined_up(self, data: pl.DataFrame | None) -> pl.DataFrame:
        if data is None:
            return pl.DataFrame()
        if data.height == self.rows_each:
            return data
        if data.height <= self._sources[-1]:
            raise _other_data("it has fewer rows")
        return data[self._sources]

    def _require_unedited_response(self, observed: pl.Series) -> None:
        """Check the mean, which shuffling residuals that sum to 0 cannot change."""
        if weights_in(self.model):  # Only their weighted sum is 0.
            return
        y, now = floats(observed), floats(self._rows.get_column(observed.name))
        has_intercept = "1" in self.model.partition(" ~ ")[2].split(" + ")
        means = now.reshape(self.B, -1).mean(axis=1)
        slack = _ROUNDING_IN_A_FILE * np.abs(y).mean()
        if has_intercept and not np.allclose(means, y.mean(), rtol=0, atol=slack):
            raise InputError(
                f"{observed.name!r} was changed after its residuals were shuffled. "
                + _EDIT_FIRST
            )

    def _stratum_of_row(self) -> Ints:
        return self._strata[self.units.of_row]

    def _linked_units(self) -> Ints:
        """Group the units that ever trade values, which gives the strata."""
        units = self.units.of_row
        count, own = self.units.count, np.arange(self.units.count)
        items = np.concatenate([own, units[self._own]])
        tags = np.concatenate([own, units[self._donors]])
        return linked(items, count, tags)


def _only_marker(rows: pl.DataFrame) -> object:
    markers = rows.get_column(SHUFFLED).unique()
    if len(markers) != 1:
        raise InputError(
            f"`{SHUFFLED}` must have one value, but it has {len(markers):,}. If these "
            "resamples are stacked from different tests, fit each on its own."
        )
    return markers[0]


def _positions(rows: pl.DataFrame, sizes: Ints) -> tuple[Ints, Ints]:
    """Return the source rows of a resample, and each long row's donor among them."""
    sources, donors = (
        floats(rows.get_column(name)).astype(np.intp)
        for name in (SOURCE_ROW, SHUFFLED_FROM)
    )
    own = sources[: sizes[0]]
    places = np.searchsorted(own, donors).clip(max=len(own) - 1)
    is_even = (sizes == len(own)).all() and (np.diff(own) > 0).all()
    if not (
        is_even
        and (sources.reshape(-1, len(own)) == own).all()
        and (own[places] == donors).all()
    ):
        raise InputError(
            "Rows of these permutations were dropped or repeated, so they are no "
            f"longer shuffles of one sample. {_EDIT_FIRST} If you stacked several "
            f"runs, give each its own `{RESAMPLE}` numbers."
        )
    return own, places


def _other_data(difference: str) -> InputError:
    return InputError(
        f"`data` is not the sample that was permuted: {difference}. Leave it out, "
        "as permutations show their own original sample."
    )
