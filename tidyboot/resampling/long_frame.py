"""The resamples frames, eager and lazy, that carry their plan."""

from collections.abc import Iterator

import polars as pl
from polars.io.plugins import register_io_source

from tidyboot.errors import TooLargeError
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.support.memory import require_memory

_ROWS_IN_A_PIECE = 2**19
_MOST_ROWS_IN_POLARS = 2**32 - 1
_ADVICE = (
    "Pass lazy=True: the rows are then made only when asked for, and fit_each gives "
    "the same results without them."
)


class Resamples(pl.DataFrame):
    """A long frame of resamples. Frames derived from it have no plan."""

    _plan: DrawnPlan | None = None
    _as_made: pl.DataFrame


class LazyResamples(pl.LazyFrame):
    """A lazy long frame of resamples. Frames derived from it have no plan."""

    _plan: DrawnPlan | None = None


def eager_frame(plan: DrawnPlan) -> pl.DataFrame:
    """Make every row now."""
    first = plan.original_rows()
    rows = first.height * plan.B
    # Text is held as 16-byte views of the original, which estimated_size leaves out.
    size = plan.B * sum(
        16 * len(column) if column.dtype == pl.String else column.estimated_size()
        for column in first
    )
    what = f"{plan.B:,} resamples of {first.height:,} rows ({rows:,} rows in all)"
    require_memory(size, what, _ADVICE)
    if rows > _MOST_ROWS_IN_POLARS:
        raise TooLargeError(f"{what} are more than a polars frame can hold. {_ADVICE}")
    pieces = [plan.rows(*span).frame for span in _piece_spans(plan)]
    as_made = pl.concat(pieces, rechunk=False)
    frame = Resamples(as_made.to_dict())
    frame._plan, frame._as_made = plan, as_made
    return frame


def lazy_frame(plan: DrawnPlan) -> pl.LazyFrame:
    """Make rows only as a query asks for them."""

    def scan(
        columns: list[str] | None,
        predicate: pl.Expr | None,
        n_rows: int | None,
        batch_size: int | None,
    ) -> Iterator[pl.DataFrame]:
        for start, stop in _piece_spans(plan):
            piece = plan.rows(start, stop, columns if predicate is None else None).frame
            if n_rows is not None:
                piece = piece.head(n_rows)
                n_rows -= piece.height
            if predicate is not None:
                piece = piece.filter(predicate)
            yield (
                piece if columns is None else piece.select(pl.nth(_at(piece, columns)))
            )
            if n_rows == 0:
                return

    def schema() -> pl.Schema:
        return plan.original_rows().schema

    frame = register_io_source(scan, schema=schema)
    frame.__class__ = LazyResamples
    assert isinstance(frame, LazyResamples)
    frame._plan = plan
    return frame


def plan_of(resamples: object) -> DrawnPlan | None:
    """Return the frame's plan, unless it has none or has been changed in place."""
    if isinstance(resamples, LazyResamples):
        return resamples._plan
    if isinstance(resamples, Resamples) and resamples._plan is not None:
        as_made = resamples._as_made
        # Python objects cannot be compared, nor can a model read them.
        comparable = ~pl.selectors.object()
        if resamples.schema == as_made.schema and (
            resamples.select(comparable).equals(as_made.select(comparable))
        ):
            return resamples._plan
    return None


def _at(frame: pl.DataFrame, columns: list[str]) -> list[int]:
    return [frame.get_column_index(name) for name in columns]


def _piece_spans(plan: DrawnPlan) -> Iterator[tuple[int, int]]:
    units = plan.units
    size = in_whole_pages(max(_ROWS_IN_A_PIECE // units.rows, 1), units.count)
    return ((start, min(start + size, plan.B)) for start in range(0, plan.B, size))
