"""Which interval to use instead, where the one that was asked for is too narrow."""

import math
from enum import Enum

from tidyboot.inference.replicates import Replicates

# Below this many effective degrees of freedom, a 95% percentile interval covered less
# than 93% in many of the designs that the manual's page on choosing reports.
FEW_DEGREES_OF_FREEDOM = 30
# A group of up to so many units is often down to one or two in an inner resample,
# which hides its spread from the calibrated interval.
A_HANDFUL = 10
# Residuals that are this correlated make the SE of a smooth term a third too small. By
# chance, the correlation of n independent residuals is about 1 / sqrt(n).
_STRONG_CORRELATION, _BEYOND_CHANCE = 0.4, 3.5


class Advice(Enum):
    """What to use, with the note that says so. A table names "this term"."""

    CALIBRATED = (
        "The interval for this term is probably too narrow, because so few {units} "
        "carry the estimate (df_effective is below {few}). To mend that, fit case "
        "resamples with inner=200, and use summarize_terms(fits, "
        "interval='calibrated')."
    )
    CR3 = (
        "The interval for this term is probably too narrow, because it rests on a "
        "group of only a handful of {units} (df_effective is below {few}). To mend "
        "that, use tidy_fit(data, formula, se='CR3'{cluster})."
    )
    BLOCKS = (
        "Each residual is strongly correlated with the next, so the interval for this "
        "term is probably too narrow. If the rows are in time order, give bootstrap "
        "the formula and method=tb.Block(length='auto'). If they are sorted by group, "
        "pass the group as cluster=. If they are only sorted by the response, ignore "
        "this."
    )

    def note(self, *, is_clustered: bool) -> str:
        return self.value.format(
            units="clusters" if is_clustered else "rows",
            few=FEW_DEGREES_OF_FREEDOM,
            cluster=", cluster=..." * is_clustered,
        )


def advise(
    interval: str,
    replicates: Replicates,
    df_effective: float,
    n_rarest: float,
    serial_correlation: float,
) -> Advice | None:
    """Choose a better way than `interval` for one term, if it needs one."""
    by_chance = _BEYOND_CHANCE / math.sqrt(max(replicates.n_units, 1))
    if serial_correlation > max(_STRONG_CORRELATION, by_chance):
        return Advice.BLOCKS
    if not df_effective < FEW_DEGREES_OF_FREEDOM:
        return None
    if n_rarest <= A_HANDFUL:
        return Advice.CR3
    return None if interval in ("calibrated", "t") else Advice.CALIBRATED
