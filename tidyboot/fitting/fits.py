"""What the driver returns, as arrays, and the fits frame made from them.

An output is one term in one `by` group. The frame has a row for each resample and
output. It repeats on each row all that is known of the output and the run, so that it
can be filtered, stacked or saved and still be summarized. A column with one value
throughout is held once, and takes no memory.

The manual's frames page names the columns. Some need more detail:

- `resample_set` hashes the first two resamples, so that `derive_terms` can tell that
  two fits share them.
- `left_out_estimate`, in the row of resample k, is the estimate from the original data
  without its kth unit, centred and scaled within any strata. It is null past the last
  unit, and throughout if there are over 1,000 units or they were left out in groups.
- `jackknife_se` is null if units were left out in groups, or the term moves in jumps.
- `df_effective` of a derived term is the least among the terms that it uses.
- `df_resid` is null for a model that uses z tests, and `serial_correlation` is null
  with clusters or blocks.
- A jackknife or replicate variance is the sum of the squared distances from
  `variance_centre`, each times `variance_scale`.
- `seed_source` also holds an integer seed if the user has a column called `seed`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import listing
from tidyboot.fitting.estimator import Estimator
from tidyboot.frame import recast
from tidyboot.inputs.frames import (
    float_column,
    pick,
    require_columns,
    side_by_side,
    whole_numbers,
)
from tidyboot.inputs.groups import distinct_keys, match_keys
from tidyboot.inputs.misreads import warn_of_misread_levels
from tidyboot.models.estimates import t_statistics
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.column_names import (
    DF_DESIGN,
    DF_EFFECTIVE,
    INNER_RANK,
    JACKKNIFE_DF,
    JACKKNIFE_SE,
    LEFT_OUT,
    N_DRAWN,
    N_INNER,
    N_RAREST,
    PER_RESAMPLE,
    RESAMPLE_SET,
    RESAMPLE_TYPE,
    SERIAL_CORRELATION,
    TERM_FACT_TYPES,
    VARIANCE_CENTRE,
    VARIANCE_SCALE,
    constant_column,
    design_df,
    free_name,
    record_columns,
    run_record,
)
from tidyboot.support.fits_frame import FitsFrame
from tidyboot.support.fixed_sets import units_that_move
from tidyboot.support.meaning import (
    TermFacts,
)
from tidyboot.support.memory import require_memory

# A value for each output, or one for all, and their type.
_Values = tuple[Sequence[object], type[pl.DataType]]
_BYTES_IN_A_FITS_ROW = 200
_WHOLE = ("n_rows", "n_units", "df_resid", "n_strata", N_DRAWN, N_RAREST, N_INNER)
_OF_MODELS = ("model_se", "df_resid", DF_EFFECTIVE, N_RAREST, SERIAL_CORRELATION)
# The columns of format version 2 keep their places, and then the user's own do.
_RELEASED_ORDER = (
    *(*PER_RESAMPLE, "method", "original_estimate", "ols_se", "model_se"),
    *("original_se", "acceleration", "n_rows", "n_units", "df_resid", "n_strata"),
    *(N_DRAWN, RESAMPLE_TYPE, RESAMPLE_SET, DF_EFFECTIVE, N_RAREST),
    *(SERIAL_CORRELATION, N_INNER, INNER_RANK),
)


class GroupKeys:
    """The distinct values of some columns, sorted; one group if there are none."""

    def __init__(self, data: pl.DataFrame, columns: Sequence[str]) -> None:
        require_columns(data, columns, "`by`")
        self.columns = columns
        self._keys = distinct_keys(pick(data, columns)) if columns else None
        self.count = 1 if self._keys is None else self._keys.height
        for column in [] if self._keys is None else self._keys:
            warn_of_misread_levels(column.name, dict.fromkeys(column.to_list()))

    def of(self, rows: pl.DataFrame) -> Ints:
        """Return each row's group, or -1 for a group that the data lacks."""
        if self._keys is None:
            return np.zeros(rows.height, np.intp)
        return match_keys(pick(rows, self.columns), self._keys)

    def label(self, outputs: pl.DataFrame) -> pl.DataFrame:
        """Repeat `outputs` for each group, with the group's values after `term`."""
        if self._keys is None:
            return outputs
        term, *rest = outputs[np.tile(np.arange(outputs.height), self.count)]
        keys = self._keys[np.repeat(np.arange(self.count), outputs.height)]
        return pl.DataFrame(
            [term, *(k.alias(free_name(k.name, self.columns)) for k in keys), *rest]
        )


class OriginalFit(NamedTuple):
    """What the original sample gives for each output; NaN where it is unknown.

    `model_se` is the classical standard error, and `std_error` is of the kind that
    the resamples have. The last seven are as in `Jackknifed` and `Evidence`.
    """

    estimate: Floats
    model_se: Floats
    std_error: Floats
    acceleration: Floats
    n_rows: Floats
    n_units: Floats
    df_resid: Floats
    n_strata: Floats
    df_design: Floats
    rests_on_one: Floats
    variance_share: Floats
    jackknife_se: Floats
    jackknife_df: Floats
    df_effective: Floats
    n_rarest: Floats
    serial_correlation: Floats

    @classmethod
    def missing(cls, outputs: int) -> "OriginalFit":
        return cls(*np.full((len(cls._fields), outputs), np.nan))


@dataclass(frozen=True)
class Fits:
    """Every resample's results, as (resamples, outputs) arrays.

    `facts` has an entry for each term. `numbers` stacks the estimates, standard errors
    and p-values, and with `inner` resamples the original's rank among them.
    `left_out` has the estimates without each of the plan's units, or no rows at all.
    `kept` marks the outputs that remain, if some were dropped. The estimators are
    all of one kind, so the first speaks for them.
    """

    plan: Plan
    estimators: Sequence[Estimator]
    keys: GroupKeys
    facts: Mapping[str, TermFacts]
    numbers: Floats
    failures: dict[int, str]
    original: OriginalFit
    left_out: Floats
    kept: Flags | None = None
    inner: int | None = None

    @property
    def terms(self) -> list[str]:
        return list(self.facts)

    def without_absent_outputs(self) -> "Fits":
        """Drop the terms that a group never gave, if there are others."""
        kept = ~(np.isnan(self.estimate).all(axis=0) & np.isnan(self.original.estimate))
        return self if self.failures or not kept.any() else self.keeping(kept)

    def without(self, terms: Collection[str]) -> "Fits":
        """Drop some terms from every group."""
        wanted = np.tile([term not in terms for term in self.terms], self.keys.count)
        return self.keeping(wanted if self.kept is None else wanted[self.kept])

    def keeping(self, outputs: Flags) -> "Fits":
        """Keep only the marked outputs."""
        kept = np.ones(len(outputs), bool) if self.kept is None else self.kept.copy()
        kept[np.flatnonzero(kept)] = outputs
        original = OriginalFit(*(values[outputs] for values in self.original))
        numbers, left_out = self.numbers[:, :, outputs], self.left_out[:, outputs]
        return replace(
            self, numbers=numbers, original=original, left_out=left_out, kept=kept
        )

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

    def of_each_output(self) -> dict[str, Floats]:
        """Return what is known of each output, under the frame's names for it."""
        plan, original = self.plan, self.original
        se_column, unknown = self.estimators[0].se_column, original.estimate * np.nan
        ones = np.ones(len(unknown))
        n_units = original.n_units
        if not (plan.meaning.is_random or plan.meaning.is_weighted):
            # A group's total moves when any unit is left out, as the rest are scaled
            # up.
            moving = units_that_move(self.estimate, original.estimate)
            n_units = np.maximum(n_units, moving)
        df = design_df(n_units, original.n_strata)
        numbers = {
            "original_estimate": original.estimate,
            se_column or "model_se": original.model_se,
            "original_se": original.std_error,
            "acceleration": original.acceleration,
            "n_rows": original.n_rows,
            "n_units": n_units,
            "df_resid": original.df_resid,
            "n_strata": original.n_strata,
            # Only a fixed set needs all its resamples; other fits must not depend on B.
            N_DRAWN: unknown if plan.meaning.is_random else plan.B * ones,
            DF_EFFECTIVE: original.df_effective,
            N_RAREST: original.n_rarest,
            SERIAL_CORRELATION: original.serial_correlation,
            **({N_INNER: self.inner * ones} if self.inner else {}),
            JACKKNIFE_SE: original.jackknife_se,
            JACKKNIFE_DF: original.jackknife_df,
            LEFT_OUT: unknown,
            DF_DESIGN: np.where(np.isnan(original.df_design), df, original.df_design),
            VARIANCE_SCALE: unknown if plan.meaning.is_random else 1 - 1 / n_units,
        }
        return {k: v for k, v in numbers.items() if se_column or k not in _OF_MODELS}

    def frame(self) -> pl.DataFrame:
        """Lay out the fits frame: one row for each resample and output."""
        plan, meaning, (B, width) = self.plan, self.plan.meaning, self.estimate.shape
        term, *descriptions = self.outputs
        facts = zip(*(self.facts[name] for name in term), strict=True)
        per_output: dict[str, _Values] = {
            "method": ([meaning.label], pl.String),
            **{
                name: _numbers(values, is_whole=name in _WHOLE)
                for name, values in self.of_each_output().items()
            },
            RESAMPLE_TYPE: ([meaning.resample_type], pl.String),
            RESAMPLE_SET: ([plan.fingerprint()], pl.String),
            VARIANCE_CENTRE: ([meaning.centre], pl.Categorical),
            **{
                name: (values, dtype)
                for (name, dtype), values in zip(
                    TERM_FACT_TYPES.items(), facts, strict=True
                )
            },
        }
        ids = plan.resample_ids().alias("resample")
        each_resample = np.repeat(np.arange(B, dtype=np.uint32), width)
        per_row = [
            ids if width == 1 else ids.gather(pl.Series(each_resample)),
            float_column("estimate", self.estimate),
            float_column("std_error", self.std_error),
            float_column("statistic", t_statistics(self.estimate, self.std_error)),
            float_column("p_value", self.numbers[2]),
            *([float_column(INNER_RANK, self.numbers[3])] if self.inner else []),
            *([self._left_out_column()] if len(self.left_out) else []),
        ]
        if (scales := plan.variance_scales()) is not None:
            per_row.append(pl.Series(VARIANCE_SCALE, scales[each_resample]))
        names = dict.fromkeys(["term", *(c.name for c in per_row), *per_output])
        order = [name for name in _RELEASED_ORDER if name in names]
        order += [column.name for column in descriptions]
        order += [name for name in per_output if name not in order]
        record = record_columns(self._record(), order, pl.Categorical)
        frame = _repeated(per_output | record, [term, *descriptions], per_row)
        # Selecting by position keeps a name such as "^a$" from being read as a pattern.
        places = [*map(frame.get_column_index, [*order, *record])]
        return recast(frame.select(pl.nth(places)), FitsFrame)

    def _left_out_column(self) -> pl.Series:
        """Put the estimates without unit k in the rows of the resample numbered k."""
        ids, width = self.plan.resample_ids(), self.left_out.shape[1]
        numbers = ids.to_numpy() if ids.dtype.is_integer() else np.zeros(len(ids), int)
        rows = np.flatnonzero((numbers >= 1) & (numbers <= len(self.left_out)))
        values = np.full((rows.max(initial=0) + 1, width), np.nan)
        values[rows] = self.left_out[numbers[rows] - 1]
        rest = len(ids) * width - values.size
        return float_column(LEFT_OUT, values).extend_constant(None, rest).rechunk()

    def _record(self) -> dict[str, object]:
        """Return the columns that say how the run was made."""
        records = [estimator.record for estimator in self.estimators]
        fitted = {k: next((r[k] for r in records if r[k]), None) for k in records[0]}
        meaning = self.plan.meaning
        return run_record(
            meaning.seed, meaning.strata, meaning.cluster, fitted, meaning.hypothesis
        )


def require_room(resamples: int, outputs: int) -> None:
    """Refuse a fits frame that cannot fit in memory."""
    require_memory(
        float(resamples) * outputs * _BYTES_IN_A_FITS_ROW,
        f"The fits of {resamples:,} resamples with {outputs:,} terms each",
        "Use fewer resamples, terms or `by` groups.",
    )


def _numbers(values: Floats, *, is_whole: bool) -> _Values:
    if is_whole:
        return whole_numbers(values), pl.Int64
    return [None if v != v else v for v in values.tolist()], pl.Float64


def _repeated(
    per_output: Mapping[str, _Values], labels: list[pl.Series], per_row: list[pl.Series]
) -> pl.DataFrame:
    """Put what is known of each output beside the rows, repeated for every resample."""
    width, taken = len(labels[0]), {column.name for column in per_row}
    single, varying = [], list(labels)
    for name, (values, dtype) in per_output.items():
        if name in taken:
            continue
        if len(set(values)) == 1:
            single.append(constant_column(name, values[0], dtype))
        else:
            varying.append(pl.Series(name, values, dtype))
    places = np.tile(np.arange(width, dtype=np.uint32), len(per_row[0]) // width)
    repeated = side_by_side(varying)[pl.Series(places)]
    return side_by_side([*per_row, *repeated]).with_columns(single)
