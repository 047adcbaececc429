"""The resamples frames, eager and lazy, which remember how they were made."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from tidyboot.errors import TooLargeError
from tidyboot.frame import Frame, is_unchanged
from tidyboot.resampling.batches import RowBatch
from tidyboot.resampling.pickles import plan_from, settings_of, upgrade_version_1
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.support.batching import CALLS_IN_A_BATCH, IN_A_BATCH, how_many
from tidyboot.support.column_names import RESAMPLE
from tidyboot.support.memory import MemoryWatch, bytes_in_a_row, require_memory

# polars gathers columns in parallel itself, so a few threads keep it busy.
_MOST_THREADS = 4
_MOST_ROWS_IN_POLARS = 2**32 - 1
_ADVICE = (
    "Pass lazy=True: the rows are then made only when asked for, and fit_each gives "
    "the same results without them."
)
_LAZY_ADVICE = (
    "Give the lazy frame as tb.bootstrap made it to fit_each or map_each, which need "
    "not hold its rows. Or collect a part, as in .filter(resample=1).collect(), "
    "aggregate with .collect(engine='streaming'), or write it with .sink_parquet(path)."
)


class Resamples(Frame):
    """A long frame of resamples, named in users' pickles. Copies have no plan.

    Its rows are made when they are first read. The fitting verbs work from the plan,
    so rows that nobody looks at cost neither time nor memory.
    """

    _plan: DrawnPlan | None = None
    _as_made: pl.DataFrame

    # polars keeps a frame's columns in this attribute, and reads it in every method.
    @cached_property
    def _df(self) -> Any:  # type: ignore[override]
        assert self._plan is not None
        _require_room(self._plan, _ADVICE)
        pieces = _pieces(self._plan)
        made = pl.concat([piece.frame for piece in pieces], rechunk=False)
        self._plan.reuse(RowBatch(made, np.concatenate([p.sizes for p in pieces])))
        self._as_made = made
        return made.clone()._df


class LazyResamples(pl.LazyFrame):
    """A lazy long frame of resamples. Frames derived from it have no plan."""

    _plan: DrawnPlan | None = None

    def collect(self, *args: Any, **options: Any) -> Any:
        """Run the query as polars does, unless its rows cannot fit in memory."""
        if self._plan is not None:
            _require_room(self._plan, _LAZY_ADVICE)
        return super().collect(*args, **options)

    def __setstate__(self, state: bytes) -> None:
        super().__setstate__(upgrade_version_1(state, lazy_frame))


def eager_frame(plan: DrawnPlan) -> pl.DataFrame:
    """Return a frame that holds every row."""
    _require_room(plan, _ADVICE)
    frame = Resamples.__new__(Resamples)
    frame._plan = plan
    if plan.runs_python:  # The user's function must run now, and only once.
        _ = frame._df
    return frame


def _require_room(plan: DrawnPlan, advice: str) -> None:
    """Refuse to hold all the rows of a plan, if they are too many."""
    rows = plan.rows_each * plan.B
    what = f"{plan.B:,} resamples of {plan.rows_each:,} rows ({rows:,} rows in all)"
    require_memory(rows * bytes_in_a_row(plan.original_rows()), what, advice)
    if rows > _MOST_ROWS_IN_POLARS:
        raise TooLargeError(f"{what} are more than a polars frame can hold. {advice}")


def lazy_frame(plan: DrawnPlan) -> pl.LazyFrame:
    """Make rows only as a query asks for them."""
    rows = _LazyRows(plan)
    frame = register_io_source(rows.scan, schema=rows.schema)
    frame.__class__ = LazyResamples
    assert isinstance(frame, LazyResamples)
    frame._plan = plan
    return frame


@dataclass(frozen=True)
class _LazyRows:
    """What polars calls to run a lazy frame. Users' pickles name its methods."""

    plan: DrawnPlan

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (settings_of(self.plan),)

    def schema(self) -> pl.Schema:
        return self.plan.original_rows().schema

    def scan(
        self,
        columns: list[str] | None,
        predicate: pl.Expr | None,
        n_rows: int | None,
        batch_size: int | None,
    ) -> Iterator[pl.DataFrame]:
        # Only polars knows whether the query keeps the rows or streams them.
        watch = MemoryWatch("A query on the lazy resamples", _LAZY_ADVICE)
        for start, stop in _piece_spans(self.plan):
            watch.check()
            if n_rows is None and _rules_out(predicate, start, stop):
                continue
            piece = self.plan.rows(
                start, stop, columns if predicate is None else None
            ).frame
            if n_rows is not None:
                piece = piece.head(n_rows)
                n_rows -= piece.height
            if predicate is not None:
                piece = piece.filter(predicate)
            if columns is not None:
                piece = piece.select(pl.nth([*map(piece.get_column_index, columns)]))
            yield piece
            if n_rows == 0:
                return


def _rules_out(predicate: pl.Expr | None, start: int, stop: int) -> bool:
    """Tell whether a filter on the resample's number alone drops all of these."""
    if predicate is None or set(predicate.meta.root_names()) != {RESAMPLE}:
        return False
    numbers = pl.DataFrame({RESAMPLE: np.arange(start + 1, stop + 1, dtype=np.int64)})
    return numbers.filter(predicate).is_empty()


def _restore(settings: dict[str, Any]) -> _LazyRows:
    return _LazyRows(plan_from(**settings))


def plan_of(resamples: object) -> DrawnPlan | None:
    """Return the frame's plan, unless it has none or has been changed in place."""
    if isinstance(resamples, LazyResamples):
        return resamples._plan
    if isinstance(resamples, Resamples) and resamples._plan is not None:
        is_unread = "_df" not in vars(resamples)
        if is_unread or is_unchanged(resamples, resamples._as_made):
            return resamples._plan
    return None


def _pieces(plan: DrawnPlan) -> list[RowBatch]:
    spans = list(_piece_spans(plan))
    if len(spans) == 1 or plan.runs_python:
        return [plan.rows(*span) for span in spans]
    # One thread draws while polars gathers the rows that another drew.
    with ThreadPoolExecutor(min(pl.thread_pool_size(), _MOST_THREADS)) as threads:
        return list(threads.map(lambda span: plan.rows(*span), spans))


def _piece_spans(plan: DrawnPlan) -> Iterator[tuple[int, int]]:
    # Not a list: a lazy frame may have more pieces than could ever be listed.
    size = in_whole_pages(how_many(plan.rows_each, IN_A_BATCH), plan.units.count)
    size = min(size, CALLS_IN_A_BATCH) if plan.runs_python else size
    return ((start, min(start + size, plan.B)) for start in range(0, plan.B, size))
