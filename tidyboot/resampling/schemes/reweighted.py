"""Fixed sets of weightings: a survey's replicates, and a jackknife within strata.

Each resample multiplies every unit's weight by a known factor, and has a multiplier of
its own in the variance. R's survey package describes every kind of replicate so. The
factors serve as counts, so no resample's rows are made unless they are asked for.
"""

import json
import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.inputs.frames import floats
from tidyboot.resampling.batches import CountBatch, Form
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.batching import IN_A_BATCH, blocks
from tidyboot.support.column_names import (
    CLUSTER_DRAW,
    REPLICATE_MARKER,
    REPLICATE_SCALE,
    WEIGHT,
)
from tidyboot.support.meaning import MEANINGS, REPLICATES, Meaning

# R's survey package takes a direction this much shorter than the longest to be absent.
_RANK_TOLERANCE = 1e-5
_ROWS_FOR_EACH_REPLICATE = (
    25  # So many nearly always show a full rank, if there is one.
)


class ReweightedPlan(DrawnPlan):
    """A plan whose resamples are fixed weightings of the units.

    A resample's rows are those whose weight is not 0. Two more columns keep what the
    variance needs, so that the frame can be filtered or saved.
    """

    form = Form.COUNTS
    stated_df: float | None = None

    @abstractmethod
    def factors(self, start: int, stop: int) -> Floats:
        """Return what each unit's weight is multiplied by, as (resamples, units)."""

    @abstractmethod
    def variance_scales(self) -> Floats: ...

    def batch(self, start: int, stop: int) -> CountBatch:
        return CountBatch(self.factors(start, stop), copies=False, start=start)

    def draws(self, start: int, stop: int) -> Draws:
        return self._weighted(self.factors(start, stop))

    def unchanged(self) -> Draws:
        draws = self._every_row(1)
        draws.values[WEIGHT] = self.main_weights
        return draws

    def for_model(self, regression: Regression) -> Plan:
        if not regression.model.is_least_squares:
            self.require_positive_weights(f"the {regression.model.label} model")
        return self

    @cached_property
    def main_weights(self) -> Floats:
        name = self.sampling_weights
        return np.ones(self.data.height) if name is None else floats(self.data[name])

    def _weighted(self, factors: Floats) -> Draws:
        by_row = factors.take(self.units.of_row, axis=1) * self.main_weights
        is_kept = by_row != 0
        rows = np.nonzero(is_kept)[1]
        draws = Draws(is_kept.sum(axis=1), rows)
        if self.meaning.is_clustered and self.units.clusters is not None:
            draws.values[CLUSTER_DRAW] = self.units.of_row[rows] + 1
        draws.values[WEIGHT] = by_row[is_kept]
        return draws

    def _frame(
        self, draws: Draws, first_number: int, columns: Collection[str] | None
    ) -> pl.DataFrame:
        frame = super()._frame(draws, first_number, columns)
        if columns is not None and not {REPLICATE_SCALE, REPLICATE_MARKER} & {*columns}:
            return frame
        scales = self.variance_scales()[first_number - 1 :][: len(draws.sizes)]
        meaning = self.meaning
        marker = {
            "resample_type": meaning.resample_type,
            "method": meaning.label,
            "weights": self.sampling_weights,
            "center": meaning.centre,
            "df": self.stated_df,
            "count": self.B,
        }
        text = json.dumps(marker, ensure_ascii=False)
        return frame.with_columns(
            pl.Series(REPLICATE_SCALE, np.repeat(scales, draws.sizes)),
            pl.lit(text, pl.Enum([text])).alias(REPLICATE_MARKER),
        )


@dataclass(frozen=True, eq=False)
class GivenWeights(Scheme):
    """Columns of replicate weights, and the column of main `weights` in the data.

    The other fields are as in the long frame's `replicate_design` column.
    """

    name: ClassVar[str] = "replicate weights"
    meaning: ClassVar[Meaning] = REPLICATES

    replicates: pl.DataFrame
    scales: Floats
    weights: str | None
    method: str
    center: str
    df: float | None
    resample_type: str = REPLICATES.resample_type

    def plan_class(self) -> type[DrawnPlan]:
        return _GivenWeightsPlan

    def label(self, stratified: bool, clustered: bool) -> str:
        return self.method


class _GivenWeightsPlan(ReweightedPlan):
    scheme: GivenWeights

    def _prepare(self) -> None:
        given = self.scheme
        self.sampling_weights, self.stated_df = given.weights, given.df
        self.independent_units = None
        kind = MEANINGS[given.resample_type]
        self.meaning = replace(kind, centre=given.center, label=given.method)
        self.has_negative_weights = min(given.replicates.min().row(0)) < 0
        unweighted = given.replicates.filter(self.main_weights == 0)
        if unweighted.height and (unweighted.to_numpy() != 0).any():
            raise InputError(
                f"Some rows have a main weight of 0 in {given.weights!r}, but not in "
                "every replicate. Check that these replicates go with that column. If "
                f"they do, keep only the rows where {given.weights!r} is positive."
            )

    def factors(self, start: int, stop: int) -> Floats:
        factors = np.empty((stop - start, self.data.height))
        for out, column in zip(
            factors, self.scheme.replicates[:, start:stop], strict=True
        ):
            np.divide(floats(column), self._divisors, out=out)
        return factors

    def variance_scales(self) -> Floats:
        return self.scheme.scales

    def design_df(self, rows: Ints) -> float:
        """Return the rank of these rows' replicate weights less 1, as R does."""
        if self.stated_df is not None:
            return self.stated_df
        if len(rows) == self.data.height:
            return self._whole_df
        return self._df_of(rows)

    @cached_property
    def _whole_df(self) -> float:
        return self._df_of(np.arange(self.data.height))

    @cached_property
    def _divisors(self) -> Floats:
        return np.where(self.main_weights > 0, self.main_weights, 1)

    def _df_of(self, rows: Ints) -> float:
        rank = self._rank(rows[:: len(rows) // (_ROWS_FOR_EACH_REPLICATE * self.B) + 1])
        rank = rank if rank == self.B else self._rank(rows)
        return rank - 1 if rank else math.nan

    def _rank(self, rows: Ints) -> int:
        products = np.zeros((self.B, self.B))
        for some in blocks(len(rows), self.B, IN_A_BATCH):
            factors = self.scheme.replicates[rows[some]].to_numpy()
            factors = factors / self._divisors[rows[some], None]
            products += factors.T @ factors
        squares = np.linalg.eigvalsh(products)
        return int((squares > _RANK_TOLERANCE**2 * products.diagonal().max()).sum())
