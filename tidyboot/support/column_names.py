"""The columns that our frames have, which one layer writes and another reads."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from tidyboot.support.arrays import Floats
from tidyboot.version import __version__

# The columns that a long frame has beside the data's own.
RESAMPLE, SOURCE_ROW = "resample", "source_row"
CLUSTER_DRAW, WEIGHT = "cluster_draw", "resample_weight"
TWO_WAY_DRAWS = ("first_cluster_draw", "second_cluster_draw")
SHUFFLED, SHUFFLED_FROM = "shuffled_columns", "shuffled_from"
UNSHUFFLED = "unshuffled_response"
PERMUTATION_COLUMNS = (SHUFFLED, SHUFFLED_FROM, UNSHUFFLED)
OBSERVED, NULL_MARKER = "unsimulated_value", "simulated_null"
REPLICATE_SCALE, REPLICATE_MARKER = "replicate_scale", "replicate_design"
BOOKKEEPING = (
    *(RESAMPLE, SOURCE_ROW, CLUSTER_DRAW, WEIGHT, *PERMUTATION_COLUMNS),
    *(OBSERVED, NULL_MARKER, REPLICATE_SCALE, REPLICATE_MARKER, *TWO_WAY_DRAWS),
)

# The columns of a fits frame.
RESAMPLE_TYPE, RESAMPLE_SET, N_DRAWN = "resample_type", "resample_set", "n_drawn"
PER_RESAMPLE = ("resample", "term", "estimate", "std_error", "statistic", "p_value")
DF_EFFECTIVE, N_RAREST = "df_effective", "n_rarest"
SERIAL_CORRELATION, N_INNER, INNER_RANK = "serial_correlation", "n_inner", "inner_rank"
VARIANCE_SCALE, VARIANCE_CENTRE = "variance_scale", "variance_centre"
DF_DESIGN, JACKKNIFE_SE, JACKKNIFE_DF = "df_design", "jackknife_se", "jackknife_df"
LEFT_OUT = "left_out_estimate"
TERM_FACT_TYPES: dict[str, type[pl.DataType]] = {
    "natural_tail": pl.Categorical,
    "is_log_scale": pl.Boolean,
    "is_smooth": pl.Boolean,
    "term_minimum": pl.Float64,
    "term_maximum": pl.Float64,
    "fit_note": pl.Categorical,
    "natural_null": pl.Float64,
}
# How a run was made, which a summary repeats.
SEED, SEED_SOURCE, VERSION = "seed", "seed_source", "tidyboot_version"
STRATA_COLUMNS, CLUSTER_COLUMNS = "strata_columns", "cluster_columns"
FORMULA, MODEL, DETAILS = "fit_formula", "fit_model", "fit_details"
WEIGHT_COLUMN, NULL_HYPOTHESIS = "weight_column", "null_hypothesis"
RECORD = (
    *(SEED_SOURCE, STRATA_COLUMNS, CLUSTER_COLUMNS),
    *(FORMULA, MODEL, DETAILS, WEIGHT_COLUMN, NULL_HYPOTHESIS, VERSION),
)
# What a term derived afterwards cannot have, and what it shares with its sources.
OF_THE_MODEL = (
    *("ols_se", "model_se", "original_se", "df_resid"),
    *(DF_EFFECTIVE, N_RAREST, SERIAL_CORRELATION, N_INNER, INNER_RANK),
)
OF_THE_JACKKNIFE = ("acceleration", JACKKNIFE_SE, JACKKNIFE_DF)
OF_THE_DATA = ("n_rows", "n_units", "n_strata", N_DRAWN)
# `seed` is not among these, as users also have columns and labels of that name.
PER_TERM = (
    *("method", "original_estimate", *OF_THE_MODEL, *OF_THE_DATA, *RECORD),
    *(RESAMPLE_TYPE, RESAMPLE_SET, VARIANCE_SCALE, VARIANCE_CENTRE, DF_DESIGN),
    *(*OF_THE_JACKKNIFE, LEFT_OUT, *TERM_FACT_TYPES, "kind"),
)
INTERVAL_NOTE, N_TRIED = "interval_note", "n_tried"
_IN_SUMMARY = (
    *("boot_se", "se_ratio", "conf_low", "conf_high", "bias", "mc_error"),
    *("n_resamples", "interval", "level", "p_is_bound", INTERVAL_NOTE, N_TRIED),
)
# A summary has these only when its arguments are not the defaults.
SUMMARY_OPTIONS = (
    *("null_value", "alternative", "se_scale"),
    *("p_adjusted", "p_adjusted_is_bound", "p_adjustment"),
)
OUR_COLUMNS = (*PER_RESAMPLE, *PER_TERM, *_IN_SUMMARY)


def free_name(
    name: str, others: Collection[str], ours: Collection[str] = OUR_COLUMNS
) -> str:
    """Rename a user's column that would collide with one of ours."""
    if name not in ours:
        return name
    while name in others:
        name += "_value"
    return name


def design_df(n_units: Floats, n_strata: Floats) -> Floats:
    """Return each term's degrees of freedom: its independent units, less its strata."""
    return np.asarray(n_units - np.fmax(n_strata.round(), 1))


def run_record(
    seed: int | str | None,
    strata: Sequence[str],
    cluster: Sequence[str],
    fitted: Mapping[str, object],
    hypothesis: str | None = None,
) -> dict[str, object]:
    """Return the values of the columns that say how a run was made.

    A seed that is not an Int64 is described in `seed_source`.
    """
    is_whole = isinstance(seed, int) and seed < 2**63
    return {
        SEED: seed if is_whole else None,
        SEED_SOURCE: None if is_whole or seed is None else str(seed),
        STRATA_COLUMNS: " + ".join(strata) or None,
        CLUSTER_COLUMNS: " + ".join(cluster) or None,
        **fitted,
        NULL_HYPOTHESIS: hypothesis,
        VERSION: __version__,
    }


def record_columns(
    record: Mapping[str, object], others: Collection[str], text: type[pl.DataType]
) -> dict[str, tuple[Sequence[object], type[pl.DataType]]]:
    """Give the value and type of each column that says how a result was made.

    If the user has a column called `seed` among the `others`, that keeps its name, and
    ours goes in `seed_source`.
    """
    record = dict(record)
    if SEED in others and (seed := record.pop(SEED, None)) is not None:
        record[SEED_SOURCE] = str(seed)
    return {k: ([v], pl.Int64 if k == SEED else text) for k, v in record.items()}


def with_record(frame: pl.DataFrame, record: Mapping[str, object]) -> pl.DataFrame:
    """Add the columns that say how a result was made."""
    columns = record_columns(record, frame.columns, pl.String).items()
    return frame.with_columns(constant_column(k, v[0], t) for k, (v, t) in columns)


@lru_cache(maxsize=512, typed=True)
def constant_column(name: str, value: Any, dtype: type[pl.DataType]) -> pl.Expr:
    """Return a column with one value for all rows, which polars holds only once."""
    return pl.lit(value, dtype).alias(name)
