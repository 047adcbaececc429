"""The series whose dependence sets a block length: a model's scores, or data columns.

Each has a value for every row. A row that is not used holds zero, the series' mean, so
that a lag is always a distance in the rows from which blocks are cut.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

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

_ROUNDING = 1e-10  # A difference this small beside the values is taken as none.
_EXACT_FIT = 1e-13  # Residuals this small beside the response are rounding error.
_LONGEST_SEASON = 366  # The days of a year.
_LINK_DEGREE = 3  # A cubic can follow the logistic curve, or a gentle exponential.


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
