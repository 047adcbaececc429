"""Two-sided p-values of Student's t, quickly enough for millions of fits."""

from functools import lru_cache

import numpy as np
from scipy.special import betaln, stdtr

from tidyboot.models.estimates import Estimates
from tidyboot.support.arrays import Floats

_STEPS_PER_UNIT = 256
_LARGEST_IN_TABLE = 16


def t_statistics(estimates: Floats, std_errors: Floats) -> Floats:
    """Divide the estimates by their standard errors."""
    with np.errstate(all="ignore"):
        return estimates / std_errors


def p_values(fits: Estimates) -> Floats:
    """Return the two-sided p-value of each fit's own t or z statistic."""
    if np.isnan(fits.std_error).all():
        return fits.std_error
    return two_sided_p(t_statistics(fits.estimate, fits.std_error), fits.df)


def two_sided_p(statistics: Floats, df: Floats) -> Floats:
    """Return P(|T| > |statistic|), to about twelve significant digits.

    SciPy's function takes 13 times as long, which would double the time of a small
    bootstrap. Fits mostly share one df, so log p is tabulated for it and interpolated.
    """
    sizes = np.abs(statistics)
    shared = float(df.flat[0])
    if not (1 <= shared < np.inf and (df == shared).all()):
        return np.asarray(2 * stdtr(df, -sizes))
    beyond = ~(sizes < _LARGEST_IN_TABLE)
    places = np.where(beyond, 0, sizes) * _STEPS_PER_UNIT
    steps = places.astype(np.intp)
    places -= steps
    logs = np.zeros(places.shape)
    for coefficients in _cubic_pieces(shared):
        logs *= places
        logs += coefficients.take(steps)
    p_values = np.exp(logs)
    p_values[beyond] = 2 * stdtr(shared, -sizes[beyond])
    return p_values


@lru_cache(maxsize=32)
def _cubic_pieces(df: float) -> Floats:
    """Match log p and its slope at both ends of each step; highest power first."""
    t = np.arange(_LARGEST_IN_TABLE * _STEPS_PER_UNIT + 1) / _STEPS_PER_UNIT
    logs = np.log(2 * stdtr(df, -t))
    log_density = -(df + 1) / 2 * np.log1p(t * t / df) - betaln(df / 2, 0.5)
    slopes = -2 / np.sqrt(df) * np.exp(log_density - logs) / _STEPS_PER_UNIT
    rise, left, right = np.diff(logs), slopes[:-1], slopes[1:]
    return np.stack(
        [left + right - 2 * rise, 3 * rise - 2 * left - right, left, logs[:-1]]
    )
