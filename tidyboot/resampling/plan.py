"""The plan: all that the driver knows of a set of resamples.

B resamples of n rows are too many to hold, and most estimators do not need their rows.
So a plan is a recipe. It gives any run of its resamples on demand, in the cheapest form
that it has, and its `meaning` says how the estimates from them are to be read.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import floats, is_row_label, pick
from tidyboot.models.linear.ols import OLS
from tidyboot.models.solver import Model
from tidyboot.resampling.batches import Batch, Form, Population, RowBatch
from tidyboot.resampling.stream import Stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import BOOKKEEPING, SOURCE_ROW, WEIGHT
from tidyboot.support.meaning import Change, Meaning

# An SE this far short of the truth makes a 95% interval cover less than 93%.
LEAST_SE_RATIO = 0.915
# One resample of a few clusters is too often the same for two seeds.
RESAMPLES_IN_A_FINGERPRINT = 2
_ROWS_IN_A_FINGERPRINT = 256  # Spread evenly over those resamples.


class Regression(NamedTuple):
    """A model that is about to be fitted to each resample, within each `by` group."""

    design: Design
    model: Model
    by: Sequence[str] = ()

    @property
    def is_ordinary(self) -> bool:
        """Whether it is one unweighted least-squares fit to all the rows."""
        return self.model.is_least_squares and not (self.design.weights or self.by)


class Plan(ABC):
    """B resamples of one sample, any run of which can be had as a batch.

    A scheme draws them from a seed, or they are recovered from a plain long frame.

    Attributes
    ----------
    meaning
        What the resamples show, and how they were made.
    data, has_original
        The original sample; or, if that is unknown, the rows of all the resamples.
    design, default_model
        The formula that was given to `bootstrap`, if any, and the model to fit if the
        user names none.
    rows_each
        The number of rows in a resample, or a typical number if it varies.
    units
        The rows or clusters that a batch of counts refers to.
    independent_units
        The rows, clusters or blocks that are independent of each other; None if that
        is unknown.
    margins
        The two crossed sets of clusters of a two-way bootstrap, if they are known.
    form
        The cheapest form of these resamples, which `batch` gives.
    sampling_weights
        The column of a survey's main weights, which every estimate is to use.
    total_factor
        What a total must be multiplied by, to make up for the units left out.
    has_negative_weights
        Some resample gives some row a weight below 0.
    runs_python
        Making a batch calls the user's code, which threads cannot speed up.
    first_rows
        The first resamples of a plain long frame, with its unread columns too.
    """

    meaning: Meaning
    data: pl.DataFrame
    has_original = True
    design: Design | None = None
    default_model: Model = OLS()
    B: int
    rows_each: int
    units: Units
    independent_units: Units | None
    margins: Sequence[Units] = ()
    form = Form.ROWS
    sampling_weights: str | None = None
    total_factor = 1.0
    has_negative_weights = False
    runs_python = False
    first_rows: pl.DataFrame | None = None

    @property
    def has_light_batches(self) -> bool:
        """Whether `batch` takes at most one byte for each row of each resample."""
        return not (self.meaning.is_weighted or self.meaning.is_inferred)

    def variance_share(self, sizes: Ints) -> Floats:
        """Return the share of a mean's variance that shows, in strata of these sizes.

        In a stratum of n units, drawing with replacement shows (n - 1) / n of it, and
        Dirichlet weights show (n - 1) / (n + 1).
        """
        return (sizes - 1) / (sizes + self.meaning.is_weighted)

    def variance_scales(self) -> Floats | None:
        """Return each resample's multiplier in the variance, if it has its own."""
        return None

    def design_df(self, rows: Ints) -> float:
        """Return the degrees of freedom for some rows; NaN if units less strata."""
        return math.nan

    def require_positive_weights(self, what: str) -> None:
        """Refuse negative weights on behalf of `what`, which cannot take them."""
        if self.has_negative_weights:
            raise InputError(
                f"Some replicate weights are negative, and {what} is not defined for "
                "those; sums, means, variances and least squares are. If they are few, "
                "as in the ACS, set them to 0 before tb.replicate_weights, with "
                "data.with_columns(pl.col(columns).clip(0))."
            )

    def resample_ids(self) -> pl.Series:
        """Return the values of the `resample` column."""
        return pl.Series(np.arange(1, self.B + 1), dtype=pl.Int64)

    def user_stream(self) -> Stream:
        """Return the stream behind the Generators that a user's statistic receives."""
        return Stream(b"").branch("statistics")

    def batch(self, start: int, stop: int) -> Batch:
        """Return resamples `start` to `stop`, counted from 0, in the cheapest form."""
        return self.rows(start, stop)

    @abstractmethod
    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        """Return the same resamples as rows, with all columns or at least `columns`."""

    @abstractmethod
    def original_rows(self, columns: Collection[str] | None = None) -> pl.DataFrame:
        """Return the original sample, with the columns that a resample has."""

    def for_model(self, regression: Regression) -> "Plan":
        """Refuse or warn of a regression that these resamples do not suit.

        Returns the same resamples, in the cheapest form that the regression can use.
        """
        return self

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        """Refuse or warn of a statistic that these resamples do not suit.

        It computes with the columns `numbers`, within the groups of `labels`.
        """
        return

    def check_weights(self, weights: str, columns: Sequence[str]) -> None:
        """Warn of weights on a statistic of `columns` that these resamples misread."""
        return

    def matched_sets(self) -> Ints | None:
        """Return each row's stratum, if values trade places within strata."""
        return None

    def untested(self, design: Design, parameters: Sequence[str]) -> list[str]:
        """List the parameters of a model that a null hypothesis says nothing about."""
        return []

    def population(self, columns: Collection[str] | None) -> Population:
        """Return the rows that a `PopulationBatch` counts, if the plan makes those."""
        return Population(self.original_rows(columns), self.units)

    def probes(self) -> RowBatch | None:
        """Return four samples that show whether a statistic tests the null hypothesis.

        It is true in the first two, which differ in all else. It is false in the third,
        and the fourth is the third on twice the scale. None if any statistic will do.
        """
        return None

    def stated_shares(self, column: str) -> tuple[pl.Series, Floats] | None:
        """Return a column's labels and their shares, if the null states them."""
        return None

    def sides(self, columns: Iterable[str]) -> set[bool]:
        """Return {True} if these columns are all shuffled, and {False} if none is.

        It has both if they are mixed. Columns that a shuffle cannot change are ignored,
        so it is empty for any plan but a permutation.
        """
        return set()

    def fingerprint(self) -> str:
        """Return a short hash of the first resamples, to show that fits share them.

        It is the same whether they are lazy, plain or saved. Where rows are copied, one
        column stands for the data, so that others can be added.
        """
        rows, count = self.first_rows, min(self.B, RESAMPLES_IN_A_FINGERPRINT)
        if rows is None and self.meaning.is_null:  # Its response may be a new column.
            rows = self.rows(0, count).frame
        schema = self.data.schema if rows is None else rows.schema
        names = [n for n in schema if not (n in BOOKKEEPING or is_row_label(n))]
        if self.meaning.change in (Change.ROWS, Change.WEIGHTS):
            names = ([name for name in names if schema[name].is_float()] or names)[:1]
        if rows is None:
            rows = self.rows(0, count, names).frame
        read = [name for name in (SOURCE_ROW, WEIGHT, *names) if name in rows.columns]
        places = np.linspace(0, rows.height - 1, _ROWS_IN_A_FINGERPRINT)
        digest = hashlib.blake2b(str(rows.height).encode(), digest_size=5)
        for column in pick(rows, read)[places.astype(np.uint32)]:
            digest.update(_as_bytes(column))
        # The letter keeps a CSV reader from taking the name for a number.
        return "s" + digest.hexdigest()


def _as_bytes(column: pl.Series) -> bytes:
    """Write values in a way that survives a file, which may change their type."""
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Datetime):
        return b""
    if column.null_count() == len(column):
        return b""
    if not column.dtype.is_numeric():
        return repr([str(value) for value in column.to_list()]).encode()
    with np.errstate(all="ignore"):
        numbers = np.nan_to_num(floats(column)).astype("<f4")
    return np.asarray(numbers + 0).tobytes()  # Adding 0 makes -0 into 0.
