"""The plan: all that the driver knows of a set of resamples."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import polars as pl

from tidyboot.formulas.design import Design
from tidyboot.models.linear.ols import OLS
from tidyboot.models.solver import Model
from tidyboot.resampling.batches import Batch, Form, RowBatch
from tidyboot.resampling.stream import Stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import Family, ResampleType

# An SE this far short of the truth makes a 95% interval cover less than 93%.
LEAST_SE_RATIO = 0.915


class Plan(ABC):
    """B resamples of one sample, any run of which can be had as a batch.

    A scheme draws them from a seed, or they are recovered from a plain long frame.

    Attributes
    ----------
    data
        The original sample, or all of the long rows if `has_original` is false.
    design
        The design of the formula that was given to `bootstrap`, if any.
    default_model
        The model to fit if none is named: the one whose errors are redrawn.
    design_columns
        The columns that define the strata and clusters, if they are known.
    first_rows
        The first resamples of a plain long frame, with its unread columns too.
    label
        The text of the `method` column. It is for people: no code may read it.
    rows_each
        The number of rows in a resample, or a typical number if it varies.
    units
        The rows or clusters that a batch of counts refers to.
    independent_units
        The rows, clusters or blocks that a jackknife leaves out; None if unknown.
    form
        The cheapest form of these resamples, which `batch` gives.
    has_light_batches
        That form takes at most one byte for each row of each resample.
    is_permutation
        The resamples show a null distribution, and not the estimate's own.
    is_recovered
        It was read from plain rows, so the scheme's options are unknown.
    keeps_rows
        Each resample holds every row once; only weights or the response change.
    pools_errors
        A row's error is drawn from those of other rows.
    is_simulated
        A resample's rows are new, and stand for no row of the sample.
    runs_python
        Making a batch calls the user's code, which threads cannot speed up.
    most_in_a_batch
        The most resamples that should be asked for at once.
    """

    data: pl.DataFrame
    design: Design | None = None
    default_model: Model = OLS()
    design_columns: Sequence[str] = ()
    first_rows: pl.DataFrame | None = None
    B: int
    label: str
    rows_each: int
    units: Units
    independent_units: Units | None
    form = Form.ROWS
    has_light_batches = False
    has_original = True
    is_clustered = False
    is_jackknife = False
    is_permutation = False
    is_recovered = False
    is_weighted = False
    keeps_rows = False
    redraws_errors = False
    pools_errors = False
    is_simulated = False
    runs_python = False
    most_in_a_batch = sys.maxsize

    @property
    def resample_type(self) -> ResampleType:
        units = self.independent_units
        is_stratified = units is not None and units.strata is not None
        signs = {
            Family.PERMUTATION: self.is_permutation,
            Family.JACKKNIFE: self.is_jackknife,
            Family.PARAMETRIC: self.is_simulated,
            Family.WEIGHTS: self.is_weighted,
            Family.ERRORS: self.redraws_errors,
            Family.CORRECTED: is_stratified and self.variance_share(np.array([2])) >= 1,
        }
        family = next((family for family in signs if signs[family]), Family.UNITS)
        return ResampleType(family, self.is_clustered)

    def variance_share(self, sizes: Ints) -> Floats:
        """Give the share of a mean's variance that shows, in strata of these sizes."""
        return (sizes - 1) / (sizes + self.is_weighted)

    def resample_ids(self) -> pl.Series:
        """Return the values of the `resample` column."""
        return pl.Series(np.arange(1, self.B + 1), dtype=pl.Int64)

    def user_stream(self) -> Stream:
        """Give the stream behind the Generators that a user's statistic receives."""
        return Stream(b"").branch("statistics")

    def batch(self, start: int, stop: int) -> Batch:
        """Give resamples `start` to `stop`, counted from 0, in the cheapest form."""
        return self.rows(start, stop)

    @abstractmethod
    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        """Give the same resamples as rows, with all columns or at least `columns`."""

    @abstractmethod
    def original_rows(self, columns: Collection[str] | None = None) -> pl.DataFrame:
        """Give the original sample with the columns that a resample has."""

    def for_model(
        self, design: Design, by: Sequence[str], *, is_least_squares: bool
    ) -> "Plan":
        """Return the same resamples, in the cheapest form that one model can use."""
        return self

    def untested(self, design: Design, parameters: Sequence[str]) -> list[str]:
        """List a model's parameters of which these resamples can say nothing."""
        return []

    def sides(self, columns: Iterable[str]) -> set[bool]:
        """Say of each column whether it is shuffled, unless that changes nothing."""
        return set()

    def check_kind(self, model: Model) -> None:
        """Refuse a kind of regression that does not suit these resamples."""
        return

    def check_model(
        self, design: Design, by: Sequence[str], *, is_least_squares: bool
    ) -> None:
        """Refuse or warn of a model that does not suit these resamples."""
        return

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        """Refuse or warn of columns whose use does not suit these resamples."""
        return
