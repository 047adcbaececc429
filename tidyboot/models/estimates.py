"""What a batch of fits gives, whatever the model or statistic, and its p-values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.special import betaln, erfc, stdtr

from tidyboot.errors import InputError, listing
from tidyboot.support.arrays import Floats, Ints

_STEPS_PER_UNIT = 256
_LARGEST_IN_TABLE = 16
_FEWEST_DF_FOR_SERIES = 25
# The coefficients of s², s⁴ and so on in (sinh(s / 2) / (s / 2)) ** -0.5.
_ROOT_OF_SINH = (
    *(-1 / 48, 1 / 2560, -61 / 7741440),
    *(1.6967665791721782e-07, -3.805064191721906e-09, 8.748377596315407e-11),
)


@dataclass
class Estimates:
    """The results of b fits as (b, k) arrays, NaN where there is none.

    `df` is infinite where the statistic is referred to the normal distribution.
    `failures` maps a fit's position to why it failed, worded to follow "the fit".
    `terms` names the k columns. `covariance` is (b, j, j) for the first j of them, if
    it was asked for.
    """

    estimate: Floats
    std_error: Floats
    df: Floats
    failures: dict[int, str] = field(default_factory=dict)
    terms: Sequence[str] = ()
    covariance: Floats | None = None

    @classmethod
    def missing(cls, fits: int, outputs: int) -> "Estimates":
        estimate, std_error, df = np.full((3, fits, outputs), np.nan)
        return cls(estimate, std_error, df)

    def put(self, fits: Ints, other: "Estimates") -> None:
        """Copy `other` into the given fits."""
        self.estimate[fits] = other.estimate
        self.std_error[fits] = other.std_error
        self.df[fits] = other.df
        self.failures.update({int(fits[i]): why for i, why in other.failures.items()})
        if other.covariance is not None:
            if self.covariance is None:
                shape = (len(self.estimate), *other.covariance.shape[1:])
                self.covariance = np.full(shape, np.nan)
            self.covariance[fits] = other.covariance

    def beside(self, estimate: Floats) -> "Estimates":
        """Add more columns of estimates, which have no standard errors."""
        blank = np.full(estimate.shape, np.nan)
        return replace(
            self,
            estimate=np.hstack([self.estimate, estimate]),
            std_error=np.hstack([self.std_error, blank]),
            df=np.hstack([self.df, blank]),
        )

    def matched_to(self, terms: Sequence[str]) -> "Estimates":
        """Arrange the columns as `terms`, with NaN for any term that is absent."""
        if list(terms) == list(self.terms):
            return self
        position = {term: j for j, term in enumerate(self.terms)}
        columns = [position.get(term, -1) for term in terms]
        absent = np.full((len(self.estimate), 1), np.nan)
        estimate, std_error, df = (
            np.hstack([array, absent])[:, columns]
            for array in (self.estimate, self.std_error, self.df)
        )
        return Estimates(estimate, std_error, df, self.failures, terms)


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
    Those of groups or of unequal clusters each have their own, and get a series.
    """
    sizes = np.abs(statistics)
    shared = float(df.flat[0])
    if not (1 <= shared < np.inf and (df == shared).all()):
        return _by_series(sizes, df)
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


@np.errstate(all="ignore")
def _by_series(sizes: Floats, df: Floats) -> Floats:
    """Return P(|T| > size) by DiDonato and Morris's (1992) series, where that is exact.

    With a = df / 2 - 1 / 4, it is the share beyond log(1 + size² / df) of the area
    under exp(-a s) / sqrt(sinh(s / 2)). Each term of that root's expansion integrates
    to an incomplete gamma function, and each of those follows from the one before.
    """
    start, a = np.log1p(sizes * sizes / df), df / 2 - 0.25
    is_exact = (start < 1) & (df >= _FEWEST_DF_FOR_SERIES) & (df < np.inf)
    if not is_exact.any():
        return np.asarray(2 * stdtr(df, -sizes))
    u, step = a * start, 1 / a
    part, whole = erfc(np.sqrt(u)), np.ones(step.shape)
    edge = np.sqrt(u / np.pi) * np.exp(-u)
    beyond, area = part.copy(), whole.copy()
    for k, coefficient in enumerate(_ROOT_OF_SINH):
        for order in (2 * k + 0.5, 2 * k + 1.5):
            part = (order * part + edge) * step
            whole *= order * step
            edge *= start
        beyond += coefficient * part
        area += coefficient * whole
    beyond /= area
    beyond[~is_exact] = 2 * stdtr(df[~is_exact], -sizes[~is_exact])
    return np.asarray(beyond)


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


def require_distinct(terms: Sequence[str]) -> None:
    """Raise if two results have one name."""
    if len(set(terms)) < len(terms):
        repeated = [term for term, count in Counter(terms).items() if count > 1]
        raise InputError(
            f"More than one result is called {listing(repeated)}. Give each its own "
            "name, with a keyword as in map_each(boots, name=statistic), with "
            ".alias('name') on an expression, or by returning a dict from a function."
        )
