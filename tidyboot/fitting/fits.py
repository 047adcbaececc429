"""What the driver returns, as arrays, and the fits frame made from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import FitError, listing
from tidyboot.fitting.by_groups import GroupKeys
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.p_values import t_statistics
from tidyboot.inputs.frames import float_column, integer_column, side_by_side
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import RESAMPLE_TYPE, ResampleType
from tidyboot.support.memory import require_memory

_BYTES_IN_A_FITS_ROW = 200


class OriginalFit(NamedTuple):
    """What the original sample gives for each output; NaN where it is unknown.

    `model_se` is the classical standard error, and `std_error` is of the kind that
    the resamples have.
    """

    estimate: Floats
    model_se: Floats
    std_error: Floats
    acceleration: Floats
    n_rows: Floats
    n_units: Floats
    df_resid: Floats

    @classmethod
    def missing(cls, groups: int, terms: int) -> "OriginalFit":
        return cls(*np.full((len(cls._fields), groups, terms), np.nan))


@dataclass(frozen=True)
class Fits:
    """Every resample's results, as (resamples, outputs) arrays.

    An output is one term in one `by` group. `kept` gives the place of each among all
    pairs of a group and a term.
    """

    plan: Plan
    estimator: Estimator
    keys: GroupKeys
    terms: list[str]
    kept: Ints
    estimate: Floats
    std_error: Floats
    p_value: Floats
    failures: dict[int, str]
    original: OriginalFit

    @classmethod
    def of(
        cls,
        plan: Plan,
        estimator: Estimator,
        keys: GroupKeys,
        terms: list[str],
        resampled: Floats,
        failures: dict[int, str],
        original: OriginalFit,
    ) -> "Fits":
        """Make one axis of the groups and terms, less the pairs that never occur."""
        if not terms and not failures:
            raise FitError("The statistics gave no values. Return at least one number.")
        kept = np.arange(original.estimate.size)
        resampled = resampled.reshape(3, plan.B, len(kept))
        if estimator.names_vary and not failures:
            never = np.isnan(resampled[0]).all(axis=0) & np.isnan(
                original.estimate.flat
            )
            if not never.all():
                kept, resampled = kept[~never], resampled[:, :, ~never]
        original = OriginalFit(*(array.ravel()[kept] for array in original))
        estimate, se, p = resampled
        return cls(
            plan, estimator, keys, terms, kept, estimate, se, p, failures, original
        )

    @cached_property
    def outputs(self) -> pl.DataFrame:
        """A row for each output: its term, its group, and what else describes it."""
        return self.keys.label(self.estimator.describe(self.terms))[self.kept]

    @cached_property
    def names(self) -> list[str]:
        """Each output as a message names it: the term, and its group if any."""
        return [
            f"{term!r} for {listing(group)}" if group else repr(term)
            for term, *group in self.outputs[:, : 1 + len(self.keys.columns)].rows()
        ]

    def frame(self) -> pl.DataFrame:
        """Lay out the fits frame: one row for each resample and output."""
        plan, original, se_column = self.plan, self.original, self.estimator.se_column
        term, *descriptions = self.outputs
        per_output = [
            term,
            float_column("original_estimate", original.estimate),
            *([float_column(se_column, original.model_se)] if se_column else []),
            float_column("original_se", original.std_error),
            float_column("acceleration", original.acceleration),
            integer_column("n_rows", original.n_rows),
            integer_column("n_units", original.n_units),
            *([integer_column("df_resid", original.df_resid)] if se_column else []),
        ]
        B, width = self.estimate.shape
        each_output = pl.Series(np.tile(np.arange(width, dtype=np.uint32), B))
        each_resample = pl.Series(np.repeat(np.arange(B, dtype=np.uint32), width))
        term, *carried = side_by_side([*per_output, *descriptions])[each_output]
        kind = ResampleType(plan.is_jackknife, plan.is_clustered)
        carried.insert(
            len(per_output) - 1, _repeat(RESAMPLE_TYPE, kind.text, B * width)
        )
        return side_by_side(
            [
                plan.resample_ids().to_frame("resample")[each_resample].to_series(),
                term,
                float_column("estimate", self.estimate),
                float_column("std_error", self.std_error),
                float_column("statistic", t_statistics(self.estimate, self.std_error)),
                float_column("p_value", self.p_value),
                _repeat("method", plan.label, B * width),
                *carried,
            ]
        )


def require_room(resamples: int, outputs: int) -> None:
    """Refuse a fits frame that cannot fit in memory."""
    require_memory(
        float(resamples) * outputs * _BYTES_IN_A_FITS_ROW,
        f"The fits of {resamples:,} resamples with {outputs:,} terms each",
        "Use fewer resamples, terms or `by` groups.",
    )


def _repeat(name: str, text: str, count: int) -> pl.Series:
    return pl.repeat(text, count, eager=True).alias(name)
