"""What the driver returns, as arrays, and the fits frame made from them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import listing
from tidyboot.fitting.by_groups import GroupKeys
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.p_values import t_statistics
from tidyboot.frame import recast
from tidyboot.inputs.frames import float_column, integer_column, side_by_side
from tidyboot.resampling.fingerprint import fingerprint
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Flags, Floats
from tidyboot.support.column_names import (
    DF_EFFECTIVE,
    INNER_RANK,
    N_DRAWN,
    N_INNER,
    N_RAREST,
    RESAMPLE_SET,
    RESAMPLE_TYPE,
    SERIAL_CORRELATION,
)
from tidyboot.support.fits_frame import FitsFrame
from tidyboot.support.memory import require_memory

_BYTES_IN_A_FITS_ROW = 200


class OriginalFit(NamedTuple):
    """What the original sample gives for each output; NaN where it is unknown.

    `model_se` is the classical standard error, and `std_error` is of the kind that
    the resamples have. The last five are as in `Jackknifed` and `Evidence`.
    """

    estimate: Floats
    model_se: Floats
    std_error: Floats
    acceleration: Floats
    n_rows: Floats
    n_units: Floats
    df_resid: Floats
    n_strata: Floats
    rests_on_one: Floats
    variance_share: Floats
    df_effective: Floats
    n_rarest: Floats
    serial_correlation: Floats

    @classmethod
    def missing(cls, outputs: int) -> "OriginalFit":
        return cls(*np.full((len(cls._fields), outputs), np.nan))


@dataclass(frozen=True)
class Fits:
    """Every resample's results, as (resamples, outputs) arrays.

    An output is one term in one `by` group. `numbers` stacks the estimates, standard
    errors and p-values, and with `inner` resamples the original's rank among them.
    `kept` marks the outputs that remain, if some were dropped. The estimators are
    all of one kind, so the first speaks for them.
    """

    plan: Plan
    estimators: Sequence[Estimator]
    keys: GroupKeys
    terms: list[str]
    numbers: Floats
    failures: dict[int, str]
    original: OriginalFit
    kept: Flags | None = None
    inner: int | None = None

    def without_absent_outputs(self) -> "Fits":
        """Drop the terms that a group never gave, if there are others."""
        kept = ~(np.isnan(self.estimate).all(axis=0) & np.isnan(self.original.estimate))
        return self if self.failures or not kept.any() else self._keeping(kept)

    def without(self, terms: Collection[str]) -> "Fits":
        """Drop some terms from every group."""
        wanted = np.tile([term not in terms for term in self.terms], self.keys.count)
        return self._keeping(wanted if self.kept is None else wanted[self.kept])

    def _keeping(self, outputs: Flags) -> "Fits":
        kept = np.ones(len(outputs), bool) if self.kept is None else self.kept.copy()
        kept[np.flatnonzero(kept)] = outputs
        original = OriginalFit(*(values[outputs] for values in self.original))
        numbers = self.numbers[:, :, outputs]
        return replace(self, numbers=numbers, original=original, kept=kept)

    @property
    def estimate(self) -> Floats:
        return self.numbers[0, :, :]

    @property
    def std_error(self) -> Floats:
        return self.numbers[1, :, :]

    @cached_property
    def outputs(self) -> pl.DataFrame:
        """A row for each output: its term, its group, and what else describes it."""
        outputs = self.keys.label(self.estimators[0].describe(self.terms))
        return outputs if self.kept is None else outputs.filter(self.kept)

    @cached_property
    def names(self) -> list[str]:
        """Each output as a message names it: the term, and its group if any."""
        return [
            f"{term!r} for {listing(group)}" if group else repr(term)
            for term, *group in self.outputs[:, : 1 + len(self.keys.columns)].rows()
        ]

    def frame(self) -> pl.DataFrame:
        """Lay out the fits frame: one row for each resample and output."""
        plan, original = self.plan, self.original
        se_column = self.estimators[0].se_column
        B, width = self.estimate.shape
        # Only a jackknife needs all its resamples; other fits must not depend on B.
        drawn = np.full(width, plan.B if plan.is_jackknife else np.nan)
        term, *descriptions = self.outputs
        per_output = [
            term,
            _repeat("method", plan.label, width),
            float_column("original_estimate", original.estimate),
            *([float_column(se_column, original.model_se)] if se_column else []),
            float_column("original_se", original.std_error),
            float_column("acceleration", original.acceleration),
            integer_column("n_rows", original.n_rows),
            integer_column("n_units", original.n_units),
            *([integer_column("df_resid", original.df_resid)] if se_column else []),
            integer_column("n_strata", original.n_strata),
            integer_column(N_DRAWN, drawn),
            _repeat(RESAMPLE_TYPE, plan.resample_type.text, width),
            _repeat(RESAMPLE_SET, fingerprint(plan), width),
        ]
        if se_column:
            per_output += [
                float_column(DF_EFFECTIVE, original.df_effective),
                integer_column(N_RAREST, original.n_rarest),
                float_column(SERIAL_CORRELATION, original.serial_correlation),
            ]
        of_inner = []
        if self.inner:
            per_output.append(integer_column(N_INNER, np.full(width, self.inner * 1.0)))
            of_inner = [float_column(INNER_RANK, self.numbers[3])]
        each_output = pl.Series(np.tile(np.arange(width, dtype=np.uint32), B))
        each_resample = pl.Series(np.repeat(np.arange(B, dtype=np.uint32), width))
        term, *carried = side_by_side([*per_output, *descriptions])[each_output]
        carried[len(per_output) - 1 : len(per_output) - 1] = of_inner
        frame = side_by_side(
            [
                plan.resample_ids().to_frame("resample")[each_resample].to_series(),
                term,
                float_column("estimate", self.estimate),
                float_column("std_error", self.std_error),
                float_column("statistic", t_statistics(self.estimate, self.std_error)),
                float_column("p_value", self.numbers[2]),
                *carried,
            ]
        )
        return recast(frame, FitsFrame)


def require_room(resamples: int, outputs: int) -> None:
    """Refuse a fits frame that cannot fit in memory."""
    require_memory(
        float(resamples) * outputs * _BYTES_IN_A_FITS_ROW,
        f"The fits of {resamples:,} resamples with {outputs:,} terms each",
        "Use fewer resamples, terms or `by` groups.",
    )


def _repeat(name: str, text: str, count: int) -> pl.Series:
    return pl.repeat(text, count, eager=True).alias(name)
