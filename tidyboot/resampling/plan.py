"""The plan: the data, scheme and seed from which any resample can be made."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, counted, warn
from tidyboot.formulas.design import Design
from tidyboot.formulas.parser import parse_formula, require_text
from tidyboot.inputs.frames import gaps, pick, side_by_side
from tidyboot.inputs.misreads import warn_of_totals
from tidyboot.resampling.scheme import (
    BOOKKEEPING,
    RESAMPLE,
    SOURCE_ROW,
    Rows,
    Sampler,
    Scheme,
    Setting,
)
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.schemes.catalog import SCHEMES
from tidyboot.resampling.stream import Stream
from tidyboot.resampling.units import find_units
from tidyboot.support.arrays import Ints


@dataclass(frozen=True)
class Population:
    """The rows to resample, and where each stood in the user's data."""

    data: pl.DataFrame
    source_rows: Ints
    design: Design | None
    strata: Sequence[str]
    cluster: Sequence[str]
    height_given: int

    @classmethod
    def of(
        cls,
        data: pl.DataFrame,
        formula: str | None = None,
        namespace: Mapping[str, Any] | None = None,
        strata: Sequence[str] = (),
        cluster: Sequence[str] = (),
    ) -> "Population":
        """Set aside blank rows, or the rows that are incomplete for `formula`."""
        for name in (name for name in BOOKKEEPING if name in data.columns):
            raise InputError(
                f"The data has a column called {name!r}, a name that the resamples "
                f"need. Rename it: data.rename({{{name!r}: 'my_{name}'}})."
                " If these are resamples already, pass the original data instead."
            )
        warn_of_totals(data)
        if formula is None:
            design, rows = None, _filled_rows(data)
        else:
            parsed = parse_formula(formula, data.columns)
            design = Design(data, parsed, namespace or {})
            design, rows = design.on_its_own_rows(), design.rows
        # The gather also copies, which matters when a frame shares a NumPy buffer.
        return cls(data[rows], rows, design, strata, cluster, data.height)

    @classmethod
    def for_model(
        cls,
        data: pl.DataFrame,
        formula: object,
        namespace: Mapping[str, Any],
        cluster: Sequence[str] = (),
    ) -> "Population":
        """Do as `of` does, where the formula is not optional."""
        return cls.of(data, require_text(formula), namespace, cluster=cluster)

    def require_design(self) -> Design:
        assert self.design is not None
        return self.design

    def came_from(self, data: pl.DataFrame) -> bool:
        """Tell whether `data` is the frame that these rows were taken from."""
        return data.height == self.height_given and self.data.equals(
            data[self.source_rows]
        )


@dataclass(frozen=True)
class Plan:
    """B resamples of a population, none of them drawn yet."""

    population: Population
    sampler: Sampler
    B: int
    label: str

    @classmethod
    def of(
        cls, population: Population, scheme: Scheme, stream: Stream, B: int | None
    ) -> "Plan":
        """Check that the scheme suits the design. B defaults to one for each unit."""
        structure = {"strata": population.strata, "cluster": population.cluster}
        for argument, columns in structure.items():
            if columns and argument not in scheme.takes:
                able = [name for name, s in SCHEMES.items() if argument in s.takes]
                raise InputError(
                    f"The {scheme.name} bootstrap cannot honour `{argument}`. Leave it "
                    f"out, or choose a method that can: {', '.join(able)}."
                )
        if scheme != Case() or any(structure.values()):
            stream = stream.branch(scheme.name)
        units = find_units(population.data, **structure)
        design_columns = (*population.strata, *population.cluster)
        setting = Setting(
            population.data, units, stream, population.design, design_columns
        )
        sampler = scheme.sampler(setting)
        label = scheme.label(bool(population.strata), bool(population.cluster))
        return cls(population, sampler, B or units.count, label)

    def long_frame(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> pl.DataFrame:
        """Make the rows of some resamples, with all columns or at least `columns`."""
        return self.frame_of(self.sampler.rows(start, stop), start + 1, columns)

    def frame_of(
        self, rows: Rows, first_number: int, columns: Collection[str] | None = None
    ) -> pl.DataFrame:
        """Lay drawn rows out as a frame, numbering resamples from `first_number`."""
        data, positions = self.population.data, pl.Series(rows.rows, dtype=pl.UInt32)
        if columns is not None:
            data = pick(data, [name for name in data.columns if name in columns])
        numbers = np.arange(first_number, first_number + len(rows.sizes))
        sources = pl.Series(SOURCE_ROW, self.population.source_rows, pl.Int64)
        drawn = side_by_side([sources, *data])[positions]
        made = {
            RESAMPLE: pl.Series(RESAMPLE, np.repeat(numbers, rows.sizes), pl.Int64),
            **{column.name: column for column in drawn},
        }
        for name, values in rows.values.items():
            made[name] = pl.Series(name, values, nan_to_null=True)
        return pl.DataFrame(made)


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
            "with a gap in every column. Drop them first to silence this."
        )
    return np.flatnonzero(~blank)
