"""Read a summary, saved or not, as one record for each of its rows."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from tidyboot.plots.reading import numbers, read_frame
from tidyboot.support.column_names import N_INNER, N_TRIED

Row = dict[str, Any]
_NUMBERS = (
    *("estimate", "boot_se", "std_error", "conf_low", "conf_high", "level"),
    *("p_value", "p_adjusted", "null_value"),
    *("n_resamples", N_TRIED, N_INNER, "n_rows", "n_units", "n_strata"),
)
_MARKS = ("p_is_bound", "p_adjusted_is_bound")


def read_rows(
    summary: object, required: Sequence[str]
) -> tuple[pl.DataFrame, list[Row]]:
    """Return the frame and its rows, which leave out whatever is missing.

    A file may have turned numbers and flags into text, and nulls into NaN or "".
    """
    frame = read_frame(summary, "summary", required, "summarize_terms")
    present = [name for name in _NUMBERS if name in frame.columns]
    frame = frame.with_columns(numbers(frame, name) for name in present)
    # A single fit keeps its model beside its columns.
    made_with = dict(getattr(summary, "_made_with", {}))
    rows = []
    for values in frame.iter_rows(named=True):
        row = {k: v for k, v in (made_with | values).items() if v == v}
        row = {k: v for k, v in row.items() if v is not None and v != ""}
        marks = {k: str(row.get(k)).lower() in ("true", "1", "1.0") for k in _MARKS}
        rows.append(row | marks)
    return frame, rows
