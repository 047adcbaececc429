"""How much the widened interval allows for a small or uneven sample.

The percentile interval is too narrow for three reasons: the bootstrap's SE is too small
by about sqrt(df / n); that SE is itself an estimate, as in Student's t; and it is least
certain when a few units hold most of the variance. So the allowance is a t interval:

- Its SE is the smaller of the jackknife's and boot_se sqrt(n / df). The jackknife's
  alone is too large where a row has great leverage (Efron and Stein, 1981). Within
  strata it may be too small, by df / n, so there it is first multiplied by n / df.
- Its degrees of freedom are Satterthwaite's (1946), from the kurtosis of the jackknife,
  but at least 6, since in a small sample that kurtosis is largest just when the SE is
  too large already. They are never more than the design has.

The constants were set by simulation; see tests/benchmarks/widened_coverage.py.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tidyboot.inference.replicates import Replicates
from tidyboot.support.meaning import Change

_FEWEST_DF = 6
# Stretching a skewed interval further than this adds width and hardly any coverage.
_MOST_STRETCH = 1.3
# A 95% interval is 3.92 SEs wide. An SE this share of it is due to a few outliers.
_LARGEST_SE_TO_WIDTH = 0.5
# A jackknife SE this far from the bootstrap's belongs to estimates since rescaled.
_OTHER_SCALE = 4


class Allowance(NamedTuple):
    """A t interval's SE and degrees of freedom, and the factor for the other limits."""

    std_error: float
    df: float
    stretch: float


def is_smooth(replicates: Replicates) -> bool:
    """Return True if the term is declared smooth, or its jackknife shows that it is."""
    if replicates.facts.is_smooth is not None:
        return replicates.facts.is_smooth
    return not np.isnan([replicates.jackknife_df, replicates.df_effective]).all()


def allowance(replicates: Replicates) -> Allowance:
    """Return a smooth term's allowance, which is the same at every confidence level."""
    values, design_df = replicates.distribution, replicates.df_design
    width = values.quantile(0.975) - values.quantile(0.025)
    se = min(replicates.std_error, _LARGEST_SE_TO_WIDTH * width or math.inf)
    se *= math.sqrt(replicates.n_units / design_df)
    jackknife_se = replicates.jackknife_se
    if replicates.n_strata > 1:
        jackknife_se *= replicates.n_units / design_df
    # Resamples that keep every row understate a row's leverage, so take the larger.
    choose = min if replicates.meaning.change is Change.ROWS else max
    if 1 / _OTHER_SCALE < jackknife_se / (se or math.inf) < 2 * _OTHER_SCALE:
        se = choose(se, jackknife_se)
    own = replicates.jackknife_df
    own = replicates.df_effective if math.isnan(own) else own
    # A term that rests on a group of two to four units has fewer than the floor.
    bounds = max(own, _FEWEST_DF), design_df, max(2 * replicates.n_rarest - 4, 1)
    df = float(min(each for each in bounds if not math.isnan(each)))
    ratio = 2 * stdtrit(df, 0.975) * se / width if 0 < width < math.inf else 1
    return Allowance(se, df, min(max(float(ratio), 1), _MOST_STRETCH))
