"""The columns that our frames have, which one layer writes and another reads."""

import itertools
from collections.abc import Collection
from enum import Enum
from typing import NamedTuple

# The columns that a long frame has beside the data's own.
RESAMPLE, SOURCE_ROW = "resample", "source_row"
CLUSTER_DRAW, WEIGHT = "cluster_draw", "resample_weight"
SHUFFLED, SHUFFLED_FROM = "shuffled_columns", "shuffled_from"
UNSHUFFLED = "unshuffled_response"
PERMUTATION_COLUMNS = (SHUFFLED, SHUFFLED_FROM, UNSHUFFLED)
BOOKKEEPING = (RESAMPLE, SOURCE_ROW, CLUSTER_DRAW, WEIGHT, *PERMUTATION_COLUMNS)

# The columns of a fits frame.
RESAMPLE_TYPE, RESAMPLE_SET, N_DRAWN = "resample_type", "resample_set", "n_drawn"
PER_RESAMPLE = ("resample", "term", "estimate", "std_error", "statistic", "p_value")
DF_EFFECTIVE, N_RAREST = "df_effective", "n_rarest"
SERIAL_CORRELATION, N_INNER, INNER_RANK = "serial_correlation", "n_inner", "inner_rank"
# What a term derived afterwards cannot have, and what it shares with its sources.
OF_THE_MODEL = (
    *("ols_se", "model_se", "original_se", "acceleration", "df_resid"),
    *(DF_EFFECTIVE, N_RAREST, SERIAL_CORRELATION, N_INNER, INNER_RANK),
)
OF_THE_DATA = ("n_rows", "n_units", "n_strata", N_DRAWN)
PER_TERM = (
    *("method", "original_estimate", *OF_THE_MODEL, *OF_THE_DATA),
    *(RESAMPLE_TYPE, RESAMPLE_SET, "kind"),
)
# The terms that `glance=True` may add.
GLANCE_TERMS = ("r_squared", "adj_r_squared", "sigma", "deviance")
INTERVAL_NOTE = "interval_note"
_IN_SUMMARY = (
    *("boot_se", "se_ratio", "conf_low", "conf_high", "bias", "mc_error"),
    *("n_resamples", "interval", "level", "p_is_bound", INTERVAL_NOTE),
)
# A summary has these only when its arguments are not the defaults.
SUMMARY_OPTIONS = ("null_value", "alternative", "se_scale")
OUR_COLUMNS = (*PER_RESAMPLE, *PER_TERM, *_IN_SUMMARY)


class Family(Enum):
    """The kinds of resampling that the summary must treat differently."""

    UNITS = "bootstrap"
    # Makes up for the variance that drawing within strata loses, as the jackboot does.
    CORRECTED = "corrected bootstrap"
    ERRORS = "error bootstrap"
    WEIGHTS = "Bayesian bootstrap"
    PARAMETRIC = "parametric bootstrap"
    JACKKNIFE = "jackknife"
    PERMUTATION = "permutation"


class ResampleType(NamedTuple):
    """What the summary must know of a scheme. The fits frame holds it as `text`."""

    family: Family = Family.UNITS
    is_clustered: bool = False

    @property
    def is_jackknife(self) -> bool:
        return self.family is Family.JACKKNIFE

    @property
    def text(self) -> str:
        return "cluster " * self.is_clustered + self.family.value


RESAMPLE_TYPES = {
    kind.text: kind
    for kind in map(ResampleType._make, itertools.product(Family, [False, True]))
}


def free_name(
    name: str, others: Collection[str], ours: Collection[str] = OUR_COLUMNS
) -> str:
    """Rename a user's column that would collide with one of ours."""
    if name not in ours:
        return name
    while name in others:
        name += "_value"
    return name
