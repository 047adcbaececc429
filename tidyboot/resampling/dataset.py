"""The user's data, made ready to resample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, counted, in_both, listing, warn
from tidyboot.formulas.design import Design
from tidyboot.formulas.parser import parse_formula
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import gaps, own_copy, warn_of_totals
from tidyboot.inputs.frequencies import individuals
from tidyboot.resampling.units import Units, find_units
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import BOOKKEEPING


@dataclass(frozen=True)
class Dataset:
    """The rows to resample, and how they are to be treated.

    Attributes
    ----------
    source_rows, height_given
        Where each row stood in the user's frame, and how many rows that had.
    design
        The design of `formula=` on these rows, if a formula was given.
    frequency
        The column of counts, if the user's frame had to be expanded by one. The rows,
        their positions and `height_given` are then those of the expanded frame.
    may_be_alone
        A stratum of one unit does no harm, as in a permutation test.
    """

    data: pl.DataFrame
    source_rows: Ints
    height_given: int
    design: Design | None = None
    strata: Sequence[str] = ()
    cluster: Sequence[str] = ()
    frequency: str | None = None
    may_be_alone: bool = False

    @classmethod
    def of(
        cls,
        data: pl.DataFrame,
        formula: object = None,
        namespace: Mapping[str, Any] | None = None,
        strata: Sequence[str] = (),
        cluster: Sequence[str] = (),
        frequency: str | None = None,
        weights: str | None = None,
        is_binomial: bool = False,
    ) -> "Dataset":
        """Set aside blank rows, or the rows that are incomplete for `formula`."""
        for name in (name for name in BOOKKEEPING if name in data.columns):
            new = {name: f"my_{name}"}
            rename = in_both(f"data.rename({new})", f"data.rename(columns={new})")
            raise InputError(
                f"The data has a column called {name!r}, a name that the resamples "
                f"need. Rename it with {rename}. If these are resamples already, pass "
                "the original data instead."
            )
        warn_of_totals(data)
        if frequency is not None:
            data = individuals(data, frequency)
            if frequency in (*strata, *cluster):
                raise InputError(
                    f"{frequency!r} holds the counts, so it cannot also be in `strata` "
                    "or `cluster`. Name a column that labels the groups there."
                )
        # The design keeps views of the columns, so the copy has to come first.
        data, namespace = own_copy(data), namespace or {}
        if formula is None:
            design, rows = None, _filled_rows(data)
        else:
            parsed = parse_formula(formula, data.columns, weight_columns(weights))
            design = Design(data, parsed, namespace, weights, is_binomial=is_binomial)
            rows = design.rows
            design = design.on_its_own_rows().detached(namespace.get("__name__"))
        kept = data if len(rows) == data.height else data[rows]
        return cls(kept, rows, data.height, design, [*strata], [*cluster], frequency)

    @cached_property
    def units(self) -> Units:
        return find_units(self.data, self.strata, self.cluster, self.may_be_alone)

    def complete_in(self, columns: Sequence[str]) -> "Dataset":
        """Leave out the rows with a missing value in some columns, and warn of them."""
        data = self.data
        missing = np.logical_or.reduce(
            [gaps(data.get_column(name)) for name in columns]
        )
        if missing.all():
            raise InputError(
                f"Every row has a missing value in {listing(columns)}. Name other "
                "columns, or check how the file was read."
            )
        if not missing.any():
            return self
        warn(
            f"Left out {missing.sum():,} of {data.height:,} rows that have missing "
            f"values in {listing(columns)}. Drop or fill them first to silence this.",
            topic="gaps",
        )
        rows = np.flatnonzero(~missing)
        return replace(self, data=data[rows], source_rows=self.source_rows[rows])

    def require_design(self) -> Design:
        assert self.design is not None
        return self.design

    def came_from(self, data: pl.DataFrame) -> bool:
        """Tell whether `data` is the frame that these rows were taken from."""
        if self.frequency in data.columns:
            data = individuals(data, self.frequency)
        return data.height == self.height_given and self.data.equals(
            data[self.source_rows]
        )


def _filled_rows(data: pl.DataFrame) -> Ints:
    """Find the rows that are not blank lines of a spreadsheet."""
    blank = np.full(data.height, data.width > 1)
    for column in data:
        if not blank.any():
            break
        if column.dtype == pl.String:
            blank &= (
                (column.alias("").str.strip_chars() == "").fill_null(True).to_numpy()
            )
        else:
            blank &= gaps(column)
    if blank.all():
        raise InputError("Every row of the data is blank. Check how it was read.")
    if blank.any():
        warn(
            f"Left out {counted(int(blank.sum()), 'blank row')} of {data.height:,}, "
            "with a missing value in every column. Drop them first to silence this."
        )
    return np.flatnonzero(~blank)
