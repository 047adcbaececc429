"""Where a fit gets its resamples: here from a plan, in `plain` from a frame's rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from tidyboot.formulas.design import Design
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.scheme import NewErrors, Reweighting, UnitSampler
from tidyboot.resampling.schemes.fixed_x import FixedXSampler
from tidyboot.resampling.schemes.jackknife import LeaveOneOut
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Ints


class Source(ABC):
    """Resamples, in whichever form is quickest, and the sample behind them.

    Attributes
    ----------
    reference
        The original sample, or all of the long rows if `has_original` is false.
    counted_units
        What a shortcut's counts refer to.
    independent_units
        What a jackknife should leave out, or None if that is unknown.
    shortcut_is_light
        Whether a shortcut holds at most a byte for each row of each resample.
    keeps_rows
        Whether each resample holds every row once.
    gives_response
        Whether a column named like a transformed response is that response, resampled.
    """

    reference: pl.DataFrame
    has_original: bool = True
    counted_units: Units
    independent_units: Units | None
    has_shortcut: bool
    shortcut_is_light: bool = False
    keeps_rows: bool
    gives_response: bool
    label: str
    count: int
    rows_each: int
    design: Design | None = None

    @property
    def is_jackknife(self) -> bool:
        return self.label.startswith(LeaveOneOut.name)

    @abstractmethod
    def ids(self) -> pl.Series:
        """Return the `resample` value of each resample."""

    @abstractmethod
    def shortcut(self, start: int, stop: int) -> Reweighting | NewErrors | None:
        """Give some resamples in terms of the reference's rows, if that is possible."""

    @abstractmethod
    def long_rows(
        self, start: int, stop: int, columns: Collection[str] | None
    ) -> tuple[pl.DataFrame, Ints]:
        """Give some resamples' rows with at least `columns`, and each one's size."""

    @abstractmethod
    def original_rows(self, columns: Collection[str]) -> pl.DataFrame:
        """Give the original sample with the columns that a resample has."""

    def check_fit(
        self, design: Design, by: Sequence[str], *, plain_least_squares: bool
    ) -> None:
        """Refuse or warn of a fit that does not suit the resamples."""
        return

    def check_columns(self, used: Sequence[str], labels: Sequence[str]) -> None:
        """Warn of a statistic that does not suit the resamples."""
        return


class PlanSource(Source):
    """Draws resamples from their plan, without the long rows where it can."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._sampler = plan, plan.sampler
        self.reference = plan.population.data
        self.columns = self.reference.columns
        self.design = plan.population.design
        self.counted_units = plan.sampler.units
        self.independent_units = plan.sampler.independent_units
        self.has_shortcut = plan.sampler.has_shortcut
        self.shortcut_is_light = isinstance(plan.sampler, UnitSampler | FixedXSampler)
        self.keeps_rows = self.gives_response = plan.sampler.keeps_rows
        self.is_weighted = plan.label.startswith("bayesian")
        self.label, self.count = plan.label, plan.B
        self.rows_each = self.reference.height

    def using(
        self, columns: Sequence[str], response: str | None, need_clusters: bool
    ) -> Source:
        return self

    def ids(self) -> pl.Series:
        return pl.Series(np.arange(1, self.count + 1), dtype=pl.Int64)

    def shortcut(self, start: int, stop: int) -> Reweighting | NewErrors | None:
        return self._sampler.shortcut(start, stop)

    def long_rows(
        self, start: int, stop: int, columns: Collection[str] | None
    ) -> tuple[pl.DataFrame, Ints]:
        rows = self._sampler.rows(start, stop)
        return self._plan.frame_of(rows, start + 1, columns), rows.sizes

    def original_rows(self, columns: Collection[str]) -> pl.DataFrame:
        return self._plan.frame_of(self._sampler.unchanged(), 1, columns)

    def check_fit(
        self, design: Design, by: Sequence[str], *, plain_least_squares: bool
    ) -> None:
        self._sampler.check_fit(design, by, plain_least_squares=plain_least_squares)

    def check_columns(self, used: Sequence[str], labels: Sequence[str]) -> None:
        self._sampler.check_columns(used, labels)
