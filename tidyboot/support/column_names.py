"""The columns that our frames have, which one layer writes and another reads."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

# The columns that a long frame has beside the data's own.
RESAMPLE, SOURCE_ROW = "resample", "source_row"
CLUSTER_DRAW, WEIGHT = "cluster_draw", "resample_weight"
BOOKKEEPING = (RESAMPLE, SOURCE_ROW, CLUSTER_DRAW, WEIGHT)

# The columns of a fits frame.
RESAMPLE_TYPE = "resample_type"
PER_RESAMPLE = ("resample", "term", "estimate", "std_error", "statistic", "p_value")
PER_TERM = (
    *("method", "original_estimate", "ols_se", "model_se", "original_se"),
    *("acceleration", "n_rows", "n_units", "df_resid", RESAMPLE_TYPE, "kind"),
)
_IN_SUMMARY = (
    *("boot_se", "se_ratio", "conf_low", "conf_high", "bias", "mc_error"),
    *("n_resamples", "interval", "level"),
)
OUR_COLUMNS = (*PER_RESAMPLE, *PER_TERM, *_IN_SUMMARY)


class ResampleType(NamedTuple):
    """What the summary must know of a scheme. The fits frame holds it as `text`."""

    is_jackknife: bool = False
    is_clustered: bool = False

    @property
    def text(self) -> str:
        name = "jackknife" if self.is_jackknife else "bootstrap"
        return "cluster " * self.is_clustered + name


RESAMPLE_TYPES = {
    kind.text: kind
    for kind in itertools.starmap(
        ResampleType, itertools.product([False, True], repeat=2)
    )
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
