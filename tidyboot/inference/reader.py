"""Read a fits frame, however it has been filtered, stacked or saved."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from tidyboot.arrays import Floats, Ints
from tidyboot.errors import InputError, listing
from tidyboot.fits_columns import PER_RESAMPLE, PER_TERM
from tidyboot.frames import as_frame, floats, pick
from tidyboot.groups import group_codes, members
from tidyboot.inference.replicates import Replicates
from tidyboot.misreads import is_row_label, refuse_misread_text


@dataclass(frozen=True)
class FitsByTerm:
    """A fits frame cut into one group of rows for each term, method and key."""

    frame: pl.DataFrame
    keys: list[str]
    rows: list[Ints]
    heads: pl.DataFrame

    @classmethod
    def read(cls, fits: object) -> "FitsByTerm":
        frame = _checked(as_frame(fits, "fits"))
        keys = _key_columns(frame)
        codes, first_rows = group_codes(pick(frame, [*keys, "term", "method"]))
        if _has_repeats(frame, codes):
            raise InputError(
                "Some resample has more than one row for the same term and method, so "
                "these fits seem to be stacked from separate runs. To keep them apart, "
                "label each before pl.concat, as in with_columns(run=pl.lit('a')); to "
                "pool them, give them different `resample` numbers."
            )
        order = _reading_order(frame[first_rows], keys)
        rows = members(codes, len(first_rows))
        return cls(frame, keys, [rows[i] for i in order], frame[first_rows[order]])

    def constant(self, name: str) -> Floats:
        """Return each group's value of a column that describes the original fit."""
        return _numbers(self.heads, name)

    def replicates(self) -> Iterator[Replicates]:
        estimates, errors = (_numbers(self.frame, n) for n in ("estimate", "std_error"))
        originals = _numbers(self.frame, "original_estimate")
        constants = ("original_estimate", "original_se", "acceleration", "n_units")
        table = np.column_stack([self.constant(name) for name in constants]).tolist()
        for rows, values, head in zip(
            self.rows, table, self.heads.iter_rows(named=True), strict=True
        ):
            if not math.isnan(values[0]) and np.ptp(originals[rows]) > 1e-9 * abs(
                values[0]
            ):
                raise InputError(
                    f"The fits of {head['term']!r} have more than one original "
                    "estimate, so they come from different models or data. Label each "
                    "before pl.concat, as in fits.with_columns(model=pl.lit('a'))."
                )
            is_jackknife = str(head["method"]).startswith("jackknife")
            original, se, a, units = values
            yield Replicates(
                estimates[rows], errors[rows], original, se, a, units, is_jackknife
            )


def _checked(frame: pl.DataFrame) -> pl.DataFrame:
    if absent := [
        n for n in ("resample", "term", "estimate") if n not in frame.columns
    ]:
        raise InputError(
            f"`fits` lacks the columns {listing(absent)}. Pass what fit_each, map_each "
            "or predict_each returned."
        )
    method = pl.col("method") if "method" in frame.columns else pl.lit(None)
    return frame.with_columns(
        pl.col("term").cast(pl.String), method.cast(pl.String).alias("method")
    )


def _numbers(frame: pl.DataFrame, name: str) -> Floats:
    column = frame.get_column(name, default=None)
    if column is None:
        return np.full(frame.height, np.nan)
    try:
        # A column that starts with gaps comes back from a CSV file as text.
        return floats(column)
    except pl.exceptions.PolarsError:
        refuse_misread_text(column.cast(pl.String), could_be_factor=False)
        raise InputError(
            f"Column {name!r} of `fits` must be numeric. If it was read from a file, "
            "check the reader's null_values."
        ) from None


def _key_columns(frame: pl.DataFrame) -> list[str]:
    """Find the extra columns that label a group, not those that vary by resample."""
    ours = {*PER_RESAMPLE, *PER_TERM}
    extras = [n for n in frame.columns if n not in ours and not is_row_label(n)]

    def grouping(keys: list[str]) -> tuple[Ints, int]:
        codes, first_rows = group_codes(pick(frame, [*keys, "term", "method"]))
        return codes, len(first_rows)

    keys = [name for name in extras if grouping([name])[1] <= frame.height / 2]
    for name in reversed(keys):
        others = [key for key in keys if key != name]
        codes, count = grouping(others)
        if count < grouping(keys)[1] and not _has_repeats(frame, codes):
            keys = others
    return keys


def _has_repeats(frame: pl.DataFrame, codes: Ints) -> bool:
    resample = frame.get_column("resample")
    if not resample.dtype.is_integer():
        resample = resample.rank("dense")
    pairs = resample.cast(pl.Int64).to_numpy() * (int(codes.max()) + 1) + codes
    return bool((np.diff(np.sort(pairs, kind="stable")) == 0).any())


def _reading_order(heads: pl.DataFrame, keys: list[str]) -> Ints:
    """Keep the order of appearance, but put a term's methods side by side."""
    return np.argsort(group_codes(pick(heads, [*keys, "term"]))[0], kind="stable")
