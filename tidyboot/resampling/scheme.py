"""A resampling scheme: its options, and the sampler that applies them to data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import ClassVar

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from tidyboot.errors import InputError
from tidyboot.formulas.design import Design
from tidyboot.resampling.stream import Stream, page_length, page_spans
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Counts, Floats, Ints

RESAMPLE, SOURCE_ROW = "resample", "source_row"
CLUSTER_DRAW, WEIGHT = "cluster_draw", "resample_weight"
BOOKKEEPING = (RESAMPLE, SOURCE_ROW, CLUSTER_DRAW, WEIGHT)
# Threads gain little from short NumPy calls, as each hands over the interpreter.
_PAGES_IN_A_TALLY = 4


@dataclass(frozen=True)
class Setting:
    """What a scheme is applied to. `design` is that of `formula=`, on these rows."""

    data: pl.DataFrame
    units: Units
    stream: Stream
    design: Design | None = None
    design_columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Rows:
    """A run of resamples as rows: how many each has, which, and any new values."""

    sizes: Ints
    rows: Ints
    values: dict[str, Floats | Ints] = field(default_factory=dict)


@dataclass(frozen=True)
class Reweighting:
    """A run of resamples as (b, units) whole `copies` of each unit, or weights."""

    counts: Counts
    copies: bool = True


@dataclass(frozen=True)
class NewErrors:
    """A run of resamples as errors to add to the design's fitted values.

    They come a few (resamples, n) at a time, so as to be used while still in cache.
    Each piece overwrites the one before.
    """

    pieces: Iterator[Floats]


class Sampler(ABC):
    """Draws resamples `start` to `stop`, counted from 0, for one setting."""

    # Every resample holds each row once; only weights or the response change.
    keeps_rows: ClassVar[bool] = False
    has_shortcut: ClassVar[bool] = True

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.units = setting.units
        self.stream = setting.stream

    @abstractmethod
    def rows(self, start: int, stop: int) -> Rows:
        """Give the resamples row by row."""

    def shortcut(self, start: int, stop: int) -> Reweighting | NewErrors | None:
        """Give the same resamples in a form that fits faster, if there is one."""
        return None

    @property
    def independent_units(self) -> Units:
        """The units that a jackknife should leave out."""
        return self.units

    def unchanged(self) -> Rows:
        """Give the original sample, with the columns that a resample has."""
        return self._every_row(1)

    def check_fit(
        self, design: Design, by: Sequence[str], *, plain_least_squares: bool
    ) -> None:
        """Refuse or warn of a fit that does not suit these resamples."""
        return

    def check_columns(self, used: Sequence[str], labels: Sequence[str]) -> None:
        """Warn if a statistic reads columns that these resamples treat unexpectedly."""
        return

    def _every_row(self, resamples: int) -> Rows:
        n = self.units.rows
        rows = Rows(np.full(resamples, n), np.tile(np.arange(n), resamples))
        if self.units.clusters is not None:
            rows.values[CLUSTER_DRAW] = self.units.of_row[rows.rows] + 1
        return rows


class UnitSampler(Sampler):
    """A sampler whose resamples are lists of units."""

    @abstractmethod
    def draw(self, start: int, stop: int) -> Ints:
        """Return the units of each resample, one resample a row."""

    def rows(self, start: int, stop: int) -> Rows:
        drawn, clusters = self.draw(start, stop), self.units.clusters
        resamples, width = drawn.shape
        if clusters is None:
            return Rows(np.full(resamples, width), drawn.ravel())
        sizes = clusters.sizes[drawn]
        numbers = np.repeat(np.tile(np.arange(1, width + 1), resamples), sizes.ravel())
        rows = clusters.items_of(drawn.ravel())
        return Rows(sizes.sum(axis=1), rows, {CLUSTER_DRAW: numbers})

    def shortcut(self, start: int, stop: int) -> Reweighting | None:
        # A count has a mean of at most 2, so the chance that it passes 255 is nil.
        n = self.units.count
        counts = np.empty((stop - start, n), np.uint8)
        pages = _PAGES_IN_A_TALLY if page_length(n) > 1 else 1
        for first, last in page_spans(n, start, stop, pages):
            _tally(self.draw(first, last), counts[first - start : last - start])
        return Reweighting(counts)


@dataclass(frozen=True)
class Scheme(ABC):
    """The options of one way to resample."""

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ("strata", "cluster")

    @abstractmethod
    def sampler(self, setting: Setting) -> Sampler:
        """Apply the scheme to a data set."""

    def label(self, stratified: bool, clustered: bool) -> str:
        """Name the scheme for the `method` column, with what is not its default."""
        changed = [
            (option.name, value)
            for option in fields(self)
            if (value := getattr(self, option.name)) != option.default
        ]
        options = [_describe(name, value) for name, value in changed]
        return method_label(self.name, options, stratified, clustered)

    def require_design(self, setting: Setting) -> Design:
        if setting.design is None:
            raise InputError(
                f"The {self.name} bootstrap resamples a model's errors, so it needs "
                "the model. Pass formula='y ~ x'."
            )
        return setting.design


def method_label(
    name: str, options: list[str], stratified: bool, clustered: bool
) -> str:
    """Write a value of the `method` column, such as "wild (webb, clustered)"."""
    details = [*options, *["stratified"] * stratified, *["clustered"] * clustered]
    return f"{name} ({', '.join(details)})" if details else name


def _tally(drawn: Ints, out: NDArray[np.uint8]) -> None:
    # Making a sparse matrix dense adds up its repeats, in half the time of np.bincount
    # and, unlike it, without holding the interpreter's lock.
    flat = drawn.ravel()
    units = flat.view(np.int32) if flat.itemsize == 4 else flat.astype(np.int32)
    edges = np.arange(0, len(flat) + 1, drawn.shape[1], dtype=np.int32)
    ones = np.ones(len(flat), np.uint8)
    sparse.csr_array((ones, units, edges), shape=out.shape).toarray(out=out)


def _describe(option: str, value: object) -> str:
    if isinstance(value, tuple):
        return " ".join(value)
    if isinstance(value, str):
        return value
    return option if value is True else f"{option} {value:g}"
