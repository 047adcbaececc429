"""Which interval to use instead, where the one that was asked for is too narrow."""

import math
from enum import Enum

from tidyboot.inference.replicates import Replicates

# At 20 effective degrees of freedom a 95% percentile interval covered 92% to 94%, and
# from 30 on it covered 93% or more unless the errors were very skewed.
FEW_DEGREES_OF_FREEDOM = 30
# A group of up to so many units is often down to one or two in an inner resample,
# which hides its spread from the calibrated interval.
A_HANDFUL = 10
# Residuals that are this correlated make the SE of a smooth term a third too small. By
# chance, the correlation of n independent residuals is about 1 / sqrt(n).
_STRONG_CORRELATION, _BEYOND_CHANCE = 0.4, 3.5
# The expanded and t intervals allow for few units, if those share the work evenly.
# With a normal predictor, the effective degrees of freedom are a third of the units.
_EVEN_SHARE = 1 / 4
# With fewer, a resample keeps too little of a stratum to be resampled again.
_FEWEST_IN_A_STRATUM = 4


class Advice(Enum):
    """What to use, with the note that says so. A table names "this term"."""

    CALIBRATED = (
        "The interval for this term is probably too narrow, because few {units} carry "
        "the estimate (df_effective is below {few}). To mend that, fit {scheme} "
        "resamples with inner=200, and use summarize_terms(fits, "
        "interval='calibrated')."
    )
    CR3 = (
        "The interval for this term is probably too narrow, because it rests on a "
        "group of only a handful of {units}. To mend that, use tidy_fit(data, formula, "
        "se='CR3'{cluster})."
    )
    EXPANDED = (
        "The interval for this term is probably too narrow, because few {units} carry "
        "the estimate (df_effective is below {few}). With such small strata, use "
        "method='jackboot' and summarize_terms(fits, interval='expanded')."
    )
    BLOCKS = (
        "Each residual is strongly correlated with the next, so the interval for this "
        "term is probably too narrow. For a panel, or rows sorted by group, pass the "
        "unit or group to bootstrap as cluster=. For one time series, give bootstrap "
        "the formula and method=tb.Block(length='auto'). If the rows are only sorted "
        "by the response, ignore this."
    )

    def note(self, replicates: Replicates) -> str:
        kind = replicates.meaning
        are_blocks = _are_blocks(replicates)
        return self.value.format(
            units="clusters"
            if kind.is_clustered
            else "blocks"
            if are_blocks
            else "rows",
            few=FEW_DEGREES_OF_FREEDOM,
            scheme="the same" if are_blocks or kind.is_corrected else "case",
            cluster=", cluster=..." * kind.is_clustered,
        )


def advise(interval: str, replicates: Replicates) -> Advice | None:
    """Choose a better way than `interval` for one term, if it needs one."""
    by_chance = _BEYOND_CHANCE / math.sqrt(max(replicates.n_rows, 1))
    if replicates.serial_correlation > max(_STRONG_CORRELATION, by_chance):
        return Advice.BLOCKS
    # Nothing mends a term that rests on one unit, and it has a warning that says so.
    if not replicates.df_effective < FEW_DEGREES_OF_FREEDOM or replicates.n_rarest == 1:
        return None
    if replicates.n_rarest <= A_HANDFUL and not _are_blocks(replicates):
        return Advice.CR3
    if replicates.n_units < _FEWEST_IN_A_STRATUM * replicates.n_strata:
        return None if interval in ("expanded", "t") else Advice.EXPANDED
    is_even = replicates.df_effective > _EVEN_SHARE * replicates.df_design
    if interval == "calibrated" or (interval in ("expanded", "t") and is_even):
        return None
    return Advice.CALIBRATED


def _are_blocks(replicates: Replicates) -> bool:
    is_clustered = replicates.meaning.is_clustered
    return not is_clustered and replicates.n_units < replicates.n_rows
