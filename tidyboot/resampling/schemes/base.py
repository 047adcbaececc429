"""What every scheme is made of: its options, and a plan that draws by them."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from tidyboot.inputs.frames import side_by_side
from tidyboot.resampling.batches import CountBatch, Form, RowBatch
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.stream import Stream, page_length, page_spans
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import CLUSTER_DRAW, RESAMPLE, SOURCE_ROW
from tidyboot.support.meaning import BOOTSTRAP, CORRECTED, Meaning

# Threads gain little from short NumPy calls, as each hands over the interpreter.
_PAGES_IN_A_TALLY = 4


@dataclass(frozen=True)
class Scheme(ABC):
    """The options of one way to resample.

    `name` is hashed into the random stream, so it can never change. `takes` lists the
    design arguments of `bootstrap` that the scheme can honour, and `meaning` says what
    its resamples show.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ("strata", "cluster")
    meaning: ClassVar[Meaning] = BOOTSTRAP
    # Rows are drawn independently with equal chances, so tilting can reweight them.
    is_tiltable: ClassVar[bool] = False

    @abstractmethod
    def plan_class(self) -> type["DrawnPlan"]:
        """Return the kind of plan that draws by this scheme."""

    def label(self, stratified: bool, clustered: bool) -> str:
        """Name the scheme for the `method` column, with what is not its default."""
        changed = [
            (option.name, value)
            for option in fields(self)
            if (value := getattr(self, option.name)) != option.default
        ]
        options = [_describe(name, value) for name, value in changed]
        return method_label(self.name, options, stratified, clustered)


@dataclass(frozen=True)
class Draws:
    """The data's rows that some resamples hold, and any columns with new values."""

    sizes: Ints
    rows: Ints
    values: dict[str, Floats | Ints | pl.Series] = field(default_factory=dict)


class DrawnPlan(Plan):
    """A plan whose resamples are drawn from a seeded stream when they are wanted."""

    def __init__(
        self, scheme: Scheme, dataset: Dataset, stream: Stream, B: int
    ) -> None:
        self.scheme, self.dataset, self.stream, self.B = scheme, dataset, stream, B
        self.data, self.design = dataset.data, dataset.design
        self.units = self.independent_units = self._find_units()
        self.rows_each = self.data.height
        self.meaning = replace(
            scheme.meaning,
            is_clustered=bool(dataset.cluster),
            label=scheme.label(bool(dataset.strata), bool(dataset.cluster)),
            strata=tuple(dataset.strata),
            cluster=tuple(dataset.cluster),
            seed=stream.given if scheme.meaning.is_random else None,
        )
        self._prepare()
        is_plain = self.meaning.name == BOOTSTRAP.name
        if is_plain and dataset.strata and self.variance_share(np.array([2])) >= 1:
            self.meaning = replace(self.meaning, name=CORRECTED.name, is_corrected=True)

    def _find_units(self) -> Units:
        """Return the rows or clusters that a batch of counts refers to."""
        return self.dataset.units

    def _prepare(self) -> None:
        """Check the options against the data, and do the work that draws share."""

    @abstractmethod
    def draws(self, start: int, stop: int) -> Draws:
        """Draw resamples `start` to `stop`."""

    def unchanged(self) -> Draws:
        """Give the original sample as if it had been drawn."""
        return self._every_row(1)

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        draws = self.draws(start, stop)
        frame = self._frame(draws, start + 1, columns)
        return RowBatch(frame, draws.sizes, self.meaning.keeps_rows, start, draws.rows)

    def user_stream(self) -> Stream:
        return super().user_stream().branch(self.stream.identity)

    def original_rows(self, columns: Collection[str] | None = None) -> pl.DataFrame:
        return self._frame(self.unchanged(), 1, columns)

    def omitted_units(self, start: int, stop: int) -> Ints | None:
        """Return the unit that each resample may not draw, if there is one."""
        return None

    def reuse(self, made: RowBatch) -> None:
        """Keep all the rows of an eager frame, if drawing them again would be slow."""

    def _every_row(self, resamples: int) -> Draws:
        n = self.units.rows
        draws = Draws(np.full(resamples, n), np.tile(np.arange(n), resamples))
        if self.meaning.is_clustered:
            draws.values[CLUSTER_DRAW] = self.units.of_row[draws.rows] + 1
        return draws

    def _frame(
        self, draws: Draws, first_number: int, columns: Collection[str] | None
    ) -> pl.DataFrame:
        kept = [c for c in self.data if columns is None or c.name in columns]
        sources = pl.Series(SOURCE_ROW, self.dataset.source_rows, pl.Int64)
        drawn = side_by_side([sources, *kept])[pl.Series(draws.rows, dtype=pl.UInt32)]
        numbers = np.arange(first_number, first_number + len(draws.sizes))
        return side_by_side(
            [
                pl.Series(RESAMPLE, np.repeat(numbers, draws.sizes), pl.Int64),
                *drawn,
                *(pl.Series(k, v, nan_to_null=True) for k, v in draws.values.items()),
            ]
        )


class UnitPlan(DrawnPlan):
    """A plan whose resamples are lists of rows or clusters."""

    form = Form.COUNTS

    @abstractmethod
    def draw_units(self, start: int, stop: int) -> Ints:
        """Return the units of each resample, one resample a row."""

    def draws(self, start: int, stop: int) -> Draws:
        drawn, clusters = self.draw_units(start, stop), self.units.clusters
        resamples, width = drawn.shape
        if clusters is None:
            return Draws(np.full(resamples, width), drawn.ravel())
        sizes = clusters.sizes[drawn]
        numbers = np.repeat(np.tile(np.arange(1, width + 1), resamples), sizes.ravel())
        rows = clusters.items_of(drawn.ravel())
        return Draws(sizes.sum(axis=1), rows, {CLUSTER_DRAW: numbers})

    def batch(self, start: int, stop: int) -> CountBatch:
        # A count has a mean of at most 2, so the chance that it passes 255 is nil.
        n = self.units.count
        counts = np.empty((stop - start, n), np.uint8)
        pages = _PAGES_IN_A_TALLY if page_length(n) > 1 else 1
        for first, last in page_spans(n, start, stop, pages):
            _tally(self.draw_units(first, last), counts[first - start : last - start])
        return CountBatch(counts, start=start)


def method_label(
    name: str, options: list[str], stratified: bool, clustered: bool
) -> str:
    """Write a value of the `method` column, such as "wild (webb, clustered)"."""
    details = [*options, *["stratified"] * stratified, *["clustered"] * clustered]
    return f"{name} ({', '.join(details)})" if details else name


def _tally(drawn: Ints, out: NDArray[np.uint8]) -> None:
    """Count how often each resample, a row of `drawn`, holds each unit."""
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
