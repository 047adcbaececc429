"""The length of a block, by Politis and White's (2004) rule, as corrected in 2009.

Longer blocks keep more of a series' dependence, and shorter ones give more blocks to
draw. The rule balances the two for the variance of a mean: the length is the cube root
of 2 G² n / D, where G sums the autocovariances times their lags and D is a multiple of
the square of their sum. Where the papers leave a choice, it is that of
`arch.bootstrap.optimal_block_length`.

It is applied to a model's scores, or else to the data's columns. Each such series has a
value for every row. A row that is not used holds zero, the series' mean, so that a lag
is always a distance in the rows from which blocks are cut.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.polynomial.polynomial import polyvander2d

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import floats
from tidyboot.models.linear.absorbing import linear_fit
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.ols import OLS
from tidyboot.models.solver import Problem
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import group_codes_of

# The rule is noisy: by chance, or on a series whose errors cancel, it can ask for long
# blocks where short ones do no harm. So a warning also needs dependence that multiplies
# the variance of a mean by this much (an AR(1) that needs twice the default has 4.8)...
_LEAST_INFLATION = 3
# ...and that is so many standard errors from none.
_LEAST_Z = 4
_ROUNDING = 1e-10  # A difference this small beside the values is taken as none.
_EXACT_FIT = 1e-13  # Residuals this small beside the response are rounding error.
_LONGEST_SEASON = 366  # The days of a year.
_LINK_DEGREE = 3  # A cubic can follow the logistic curve, or a gentle exponential.


@dataclass(frozen=True)
class Needed:
    """The block length that some series call for, and whether that is beyond doubt."""

    length: int
    is_clear: bool = False


def default_length(n: int) -> int:
    """Give the cube root of n, rounded up."""
    return math.ceil(round(math.pow(n, 1 / 3), 9))


def needed_length(series: Iterable[Floats], n: int, kind: str) -> Needed:
    """Take the longest length that any series needs, and at least the default.

    It is clear if a plainly dependent series needs more than twice the default.
    """
    default = default_length(n)
    longest, is_clear = default, False
    if _longest_allowed(n) <= default:
        return Needed(default)
    for values in series:
        if not np.ptp(values) > 0:
            continue
        dependence = Dependence(values)
        length = math.ceil(dependence.block_length(kind))
        longest = max(longest, length)
        is_clear = is_clear or (length > 2 * default and dependence.is_strong())
    return Needed(longest, is_clear)


class Dependence:
    """The autocorrelations of a series that varies, under a flat-top lag window."""

    def __init__(self, values: Floats) -> None:
        centred = values - values.mean()
        centred /= np.abs(centred).max()
        self._x = centred / np.linalg.norm(centred)
        width = _window_width(self._x)
        self._lags = np.arange(1, width + 1)
        self._window = np.minimum(1, 2 * (1 - self._lags / width))
        self._weighted = self._window * self._lagged_products(self._x)
        self._inflation = 1 + 2 * float(self._weighted.sum())

    def block_length(self, kind: str) -> float:
        """Give the length that best estimates the variance of the series' mean."""
        n, bias = len(self._x), 2 * float(self._lags @ self._weighted)
        noise = (2 if kind == "stationary" else 4 / 3) * self._inflation**2
        cube = 2 * bias**2 * n / noise if noise else math.inf
        return min(math.cbrt(cube), _longest_allowed(n))

    def is_strong(self) -> bool:
        """Tell whether the series is plainly, and positively, autocorrelated."""
        if self._inflation < _LEAST_INFLATION:
            return False
        # This standard error holds even if a few rows have most of the variance.
        variance = self._window**2 @ self._lagged_products(self._x**2)
        return bool(self._weighted.sum() > _LEAST_Z * math.sqrt(variance))

    def _lagged_products(self, x: Floats) -> Floats:
        return np.array([x[lag:] @ x[:-lag] for lag in self._lags])


def _longest_allowed(n: int) -> int:
    return math.ceil(min(3 * math.sqrt(n), n / 3))


def _window_width(x: Floats) -> int:
    """Double the lag at which a run of insignificant autocorrelations begins."""
    n, squares = len(x), np.cumsum(x**2)
    run_needed = max(5, int(math.log10(n)))
    widest = math.ceil(math.sqrt(n)) + run_needed
    critical_square, run = 4 * math.log10(n) / n, 0
    for lag in range(1, widest):
        scale = (squares[-1] - squares[lag]) * squares[-lag - 2]
        is_small = (x[lag:] @ x[:-lag]) ** 2 < critical_square * scale
        run = run + 1 if is_small else 0
        if run == run_needed:
            return min(2 * (lag - run + 1), widest)
    return widest


def group_codes(data: pl.DataFrame, by: Sequence[str]) -> Ints:
    """Give each row the number of its group, counted from 0."""
    codes: Ints = np.zeros(data.height, np.intp)
    for name in by:
        ranks = data.get_column(name).rank("dense").fill_null(0).to_numpy()
        codes = group_codes_of(codes * (data.height + 1) + ranks)
    return codes


def column_series(columns: Iterable[pl.Series], groups: Ints) -> Iterator[Floats]:
    """Centre each column of measurements within groups, and skip the other columns."""
    for column in columns:
        if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
            continue
        values = floats(column)
        known = np.isfinite(values)
        values, codes = values[known], groups[known]
        if _is_counter(values) or _repeats_exactly(values):
            continue
        means = np.bincount(codes, values) / np.maximum(np.bincount(codes), 1)
        series = np.zeros(len(known))
        series[known] = values - means[codes]
        yield series


def score_series(design: Design, groups: Ints, *, has_link: bool) -> Iterator[Floats]:
    """Give each row's influence on each term of a least-squares fit to its group.

    With `has_link`, least squares is standing in for a model whose mean may be curved.
    """
    scores, codes = np.zeros((len(design.terms), len(groups))), groups[design.rows]
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        if len(rows) == len(codes):
            scores[:, design.rows] = _scores(design.sample, design.basis, has_link)
        elif len(rows) > len(design.terms):
            sample = design.sample.take(rows)
            scores[:, design.rows[rows]] = _scores(sample, None, has_link)
    yield from scores


def is_binomial(sample: Sample) -> bool:
    """Tell whether the response is binary, or a share of trials."""
    return sample.counts_trials or bool(np.isin(sample.y, (0, 1)).all())


def _scores(sample: Sample, basis: Basis | None, has_link: bool) -> Floats | float:
    has_link, y = has_link and sample.is_plain, sample.y
    versions = [sample]
    if has_link and y.min() >= 0 and y.any() and not is_binomial(sample):
        versions.append(replace(sample, y=np.log(y + y[y > 0].min() / 2)))
    try:
        fits = [_fit(version, basis, has_link) for version in versions]
    except FitError:  # The real fit will say why.
        return 0.0
    # The link is not known here, and the wrong one adds to the autocorrelation.
    fit, residuals = min(fits, key=lambda each: _first_autocorrelation(each[1]))
    size = np.linalg.norm(fit.sample.y * np.sqrt(sample.weights))
    if np.linalg.norm(residuals) <= _EXACT_FIT * size:
        return 0.0
    return np.asarray(np.nan_to_num(fit.readout) @ fit.Q.T * residuals)


def _fit(
    sample: Sample, basis: Basis | None, has_link: bool
) -> tuple[LeastSquares, Floats]:
    linear = replace(sample, offset=np.zeros(len(sample.y))) if has_link else sample
    terms = [f"column {j}" for j in range(sample.X.shape[1])]
    fit = linear_fit(Problem(OLS(), linear, terms, basis=basis))
    return fit, _less_curvature(sample, fit.residuals) if has_link else fit.residuals


def _first_autocorrelation(residuals: Floats) -> float:
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1))


def _less_curvature(sample: Sample, residuals: Floats) -> Floats:
    """Take out what a link would explain, which along a trend looks like dependence."""
    root = np.sqrt(sample.weights)
    fitted = sample.y - residuals / root
    axes = [_standardized(fitted), _standardized(sample.offset)]
    degrees = [_LINK_DEGREE * bool(axis.any()) for axis in axes]
    curves = polyvander2d(axes[0], axes[1], degrees) * root[:, None]
    return np.asarray(residuals - curves @ np.linalg.lstsq(curves, residuals)[0])


def _standardized(values: Floats) -> Floats:
    spread = values.std()
    if spread <= _ROUNDING * np.abs(values).max():
        return np.zeros(len(values))
    return np.asarray((values - values.mean()) / spread)


def _is_counter(values: Floats) -> bool:
    """Tell whether values run one way, like years, or only wrap round, like months."""
    steps = np.diff(values)
    for backward in (-steps[steps < 0], steps[steps > 0]):
        if not len(backward):
            return True
        # Any binary column would pass for one that wraps round.
        if backward.min() > np.ptp(values) / 2 and len(np.unique(values)) > 2:
            return True
    return False


def _repeats_exactly(values: Floats) -> bool:
    """Tell whether values have a fixed period, like a season's dummy or a sine wave."""
    tolerance = _ROUNDING * np.ptp(values)
    later = values[1 : min(len(values) // 2, _LONGEST_SEASON) + 1]
    periods = np.flatnonzero(np.abs(later - values[0]) <= tolerance) + 1
    # Trying the first rows first keeps this quick on a long column of few values.
    parts = values[: 2 * _LONGEST_SEASON], values
    return any(
        all(np.abs(part[period:] - part[:-period]).max() <= tolerance for part in parts)
        for period in periods
    )
