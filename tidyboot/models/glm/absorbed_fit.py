"""One Poisson regression with fixed effects that are absorbed, and not estimated.

Each step of Newton's method is a weighted least-squares fit, so `algebra.effects` can
take the effects out of it, however many levels they have.

The effect of a level whose responses are all 0 is minus infinity. Its rows are then
fitted exactly and say nothing about the slopes, so they are left out. So are any other
zeros that the terms can single out. See Correia, Guimarães and Zylkin (2020), "Fast
Poisson estimation with high-dimensional fixed effects", Stata Journal 20.
"""

from dataclasses import dataclass, replace

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.effects import Effects, in_empty_levels
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.support.arrays import Flags, Floats
from tidyboot.support.partition import group_codes_of

FINAL_STRIDE = 1e-8  # A fit has converged when no log of a mean moves by more.
_MOST_ROUNDS = 100
_MOST_HALVINGS = 60
_ROUNDING = 1e-13
_LOWEST_LOG = -300.0  # A mean is floored, or its weight could underflow.
# Beside the largest fall in a step, a change this small is none, and this large is one.
_TIE, _FALL = 1e-6, 1e-3


@dataclass(frozen=True)
class AbsorbedFit:
    """The maximum of the likelihood, on the rows marked as `used`.

    `sample` holds those rows, and `predictor` the logs of their means. `axes` is what
    the effects leave of X, in the coordinates of `basis`, for which the information
    matrix is the identity. `slopes` is 0 for a column that the basis leaves out.
    """

    used: Flags
    sample: Sample
    predictor: Floats
    slopes: Floats
    basis: Basis
    axes: Floats


def fit_absorbed(sample: Sample) -> AbsorbedFit:
    """Fit a sample that has `effects`, or raise `FitError`."""
    assert sample.effects is not None
    used = sample.weights > 0
    used &= ~in_empty_levels(sample.effects, sample.weights * sample.y)
    if not used.any():
        raise FitError("The response is 0 in every row, so there is nothing to fit.")
    while True:
        codes = np.array([*map(group_codes_of, sample.effects[used].T)]).T
        with np.errstate(all="ignore"):
            found = _maximize(replace(sample.take(used), effects=codes), used)
        if isinstance(found, AbsorbedFit):
            return found
        used[used] = ~found


def _maximize(sample: Sample, used: Flags) -> AbsorbedFit | Flags:
    """Return the fit, or else mark rows whose means fall towards 0 without end."""
    assert sample.effects is not None
    y, weights = sample.y, sample.weights
    predictor, slopes = sample.offset - sample.offset.max(), np.zeros(sample.X.shape[1])
    for _ in range(_MOST_ROUNDS):
        # Given the rest, each effect has a closed form, which saves many rounds.
        for codes in sample.effects.T:
            expected = np.bincount(codes, weights * _means(predictor))
            predictor += np.log(np.bincount(codes, weights * y) / expected)[codes]
        means = _means(predictor)
        if not np.isfinite(information := weights * means).all():
            break
        errors = y / means - 1
        working = replace(sample, y=errors, weights=information, offset=0 * y)
        left, basis, _ = Effects(sample.effects, information).taken_out_of(working)
        axes = basis.coordinates(left.X)
        coordinates = (information * left.y) @ axes
        change = errors - left.y + axes @ coordinates
        step = np.zeros(len(slopes))
        step[basis.columns] = (basis.coordinates(np.eye(len(step))) @ coordinates)[
            basis.columns
        ]
        if (np.abs(change) < FINAL_STRIDE + _ROUNDING * np.abs(errors)).all():
            predictor, slopes = predictor + change, slopes + step
            return AbsorbedFit(used, sample, predictor, slopes, basis, axes)
        fall = -change.min()
        if max(change.max(), -change[y > 0].min()) < _TIE * fall and fall > _FALL:
            return np.asarray(change < -_FALL * fall)
        fraction = _uphill_fraction(change, weights * y, information)
        predictor, slopes = predictor + fraction * change, slopes + fraction * step
    raise FitError(
        "The Poisson fit did not converge. Look for extreme values of the predictors "
        "or the offset, which must be on the log scale, or use fewer terms."
    )


def _means(predictor: Floats) -> Floats:
    return np.exp(np.maximum(predictor, _LOWEST_LOG))


def _uphill_fraction(change: Floats, observed: Floats, expected: Floats) -> float:
    """Halve a change in the logs of the means until the likelihood does not fall."""
    fraction, slack = 1.0, _ROUNDING * observed.sum()
    for _ in range(_MOST_HALVINGS):
        tried = fraction * change
        if observed @ tried - expected @ np.expm1(tried) > -slack:
            break
        fraction /= 2
    return fraction
