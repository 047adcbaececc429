"""Huber's M-estimator, with the scale taken afresh from the residuals at each step.

The coefficients and the scale s solve

    sum_i clip(r_i, -ks, ks) x_i = 0,   s = median |r_i| / 0.6745,

so a residual r counts in full near the fit, and as only ks beyond that. The usual
algorithm repeats least squares with the weights min(1, ks / |r_i|). See Huber (1981),
"Robust Statistics", whose chapter 7 also gives the covariance.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from tidyboot.algebra.batched import (
    EPSILON,
    combine,
    invert,
    project,
    rough_order,
    solve_each,
)
from tidyboot.algebra.coordinates import Centred, orthonormalizer, typical_size
from tidyboot.algebra.products import weighted_grams
from tidyboot.algebra.sample import Sample
from tidyboot.models.engine import Solution
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import IN_CACHE, blocks

NORMAL_MAD = float(ndtri(0.75))
_TOLERANCE = 1e-9  # In standard errors, roughly.
_ROUNDING = 1e-14  # Of a residual, as a share of a typical response.
_ZERO_SCALE = 1e3  # A scale of this many rounding errors means an exact fit.
_ZERO_SLOPE = 100  # How far, in such scales, an exact fit may stop from its limit.
_SAME = 1e-7  # Exact solutions whose scales are this close are one solution.
_STEPS_IN_A_ROUND = 4  # Reweightings between tries at the exact solution.
_MOST_ROUNDS = 1000  # Nearly all fits take under 10, and stragglers cost little.
_ROUNDS_BEFORE_ZERO = 25  # A scale still heading for zero by then will not turn back.
_LARGEST_INVERSE = 1e8  # Beyond it, the rows near the fit do not fix every term.


class _Fits(NamedTuple):
    """A block of trial fits: coefficients on the axes, residuals and scales.

    `order` sorts each fit's rows by absolute residual. `shares` gives their weights in
    the median, in that order, and is 0 for all but the middle rows.
    """

    position: Floats
    residuals: Floats
    scale: Floats
    order: Ints
    shares: Floats


class HuberEngine:
    """Reweighted least squares from the least-squares fit, as in statsmodels' RLM.

    Reweighting converges slowly, but soon shows which rows are far from the fit and
    which give the median. The equations are then linear, and are solved exactly.
    Rows are scaled by the roots of their precision weights. A fit has the same bits
    whichever others share its block.
    """

    def __init__(self, sample: Sample, k: float) -> None:
        self._k = k
        y = sample.y - sample.offset
        self._shares = np.ones(len(y)) if sample.shares is None else sample.shares
        precisions = sample.weights / np.where(self._shares > 0, self._shares, 1)
        self._roots = np.sqrt(precisions / precisions.max())
        self._centred = Centred(sample.X, y)
        columns = self._centred.columns * self._roots
        self._directions = orthonormalizer(columns)
        self._axes = self._directions.T @ columns
        self._y = (self._centred.y * self._roots)[None]
        self._rounding = _ROUNDING * float(typical_size(self._y)[0])
        stored = 4 * EPSILON * float(np.median(np.abs(y * self._roots)))
        self._zero = _ZERO_SCALE * self._rounding + stored
        self._reach = np.abs(sample.X).max(axis=0)

    def with_changes(self, changes: Floats) -> Self:
        """Return an engine whose fits each add a row of `changes` to the response."""
        twin = copy.copy(self)
        twin._y = self._y + changes * self._roots
        return twin

    def solve(self, counts: Floats, *, covariance: bool) -> Solution:
        p, n = self._axes.shape
        responses = np.broadcast_to(self._y, counts.shape)
        coefficients = np.empty((len(counts), p))
        covariances = np.empty((len(counts), p, p)) if covariance else None
        for part in blocks(len(counts), n, IN_CACHE):
            block = np.ascontiguousarray(counts[part] * self._shares)
            y = np.ascontiguousarray(responses[part])
            with np.errstate(all="ignore"):
                fits = self._at(self._iterate(y, block), y, block)
                coefficients[part] = self._coefficients(fits)
                if covariances is not None:
                    covariances[part] = self._covariance(fits, block)
        failed = np.flatnonzero(np.isnan(coefficients).any(axis=1)).tolist()
        failures = dict.fromkeys(failed, "did not converge")
        return Solution(coefficients, covariances, failures)

    def _iterate(self, y: Floats, counts: Floats) -> Floats:
        """Return each fit's solution on the axes, or NaN if none is reached."""
        solutions = np.full((len(y), len(self._axes)), np.nan)
        pending = np.arange(len(y))
        fits = self._at(self._least_squares(y, counts), y, counts)
        earlier = np.full(len(y), np.nan)
        for rounds in range(_MOST_ROUNDS):
            for _ in range(_STEPS_IN_A_ROUND):
                fits = self._at(self._reweighted(fits, counts), y, counts)
            exact = self._at(self._exact(fits, counts), y, counts)
            # There can be several solutions, and reweighting may only be passing by
            # this one, so it must be pointed to twice running.
            is_exact = np.abs(exact.scale - earlier) <= _SAME * earlier + self._zero
            is_exact &= self._is_solved(exact, counts)
            if rounds < _ROUNDS_BEFORE_ZERO:
                is_exact &= exact.scale > self._zero
            done = is_exact | self._is_solved(fits, counts) | ~(fits.scale > self._zero)
            best = np.where(is_exact[:, None], exact.position, fits.position)
            solutions[pending[done]] = best[done]
            if done.all():
                break
            pending, y, counts = pending[~done], y[~done], counts[~done]
            fits, earlier = _Fits(*(each[~done] for each in fits)), exact.scale[~done]
        return solutions

    def _at(self, position: Floats, y: Floats, counts: Floats) -> _Fits:
        """Return the residuals and scale of the fits with coefficients `position`."""
        residuals = y - combine(position, self._axes)
        sizes = np.abs(residuals)
        order = rough_order(sizes)
        flat = order + y.shape[1] * np.arange(len(y))[:, None]
        # Averaging over the middle unit of the counts gives the usual median when
        # they are whole, and moves smoothly when they are not.
        ranks = counts.take(flat).cumsum(axis=1)
        ranks -= (ranks[:, -1:] - 1) / 2
        np.clip(ranks, 0, 1, out=ranks)
        shares = ranks.copy()
        shares[:, 1:] -= ranks[:, :-1]
        scale = np.vecdot(shares, sizes.take(flat)) / NORMAL_MAD
        return _Fits(position, residuals, scale, order, shares)

    def _least_squares(self, y: Floats, weights: Floats) -> Floats:
        grams = weighted_grams(self._axes, weights)
        return solve_each(grams, project(weights * y, self._axes))

    def _reweighted(self, fits: _Fits, counts: Floats) -> Floats:
        """Return the coefficients after one step of reweighted least squares."""
        bound = self._k * fits.scale[:, None]
        weights = counts * bound / np.maximum(np.abs(fits.residuals), bound)
        step = self._least_squares(fits.residuals, weights)
        return fits.position + np.where(fits.scale[:, None] <= self._zero, 0, step)

    def _exact(self, fits: _Fits, counts: Floats) -> Floats:
        """Return the coefficients that solve the equations if no row changes its role.

        With the clipped rows, their signs and the median's rows held fixed, the
        equations are linear in the coefficients and the scale. A fit with no stable
        solution gets NaN.
        """
        axes, residuals = self._axes, fits.residuals
        near = counts * (np.abs(residuals) <= self._k * fits.scale[:, None])
        signs = np.sign(residuals)
        inverse = invert(weighted_grams(axes, near))
        # At a scale of s the step is `fixed + s * pull`.
        sums = [near * residuals, self._k * (counts - near) * signs]
        fixed, pull = ((inverse @ project(v, axes)[:, :, None])[:, :, 0] for v in sums)
        in_median = np.empty_like(residuals)
        np.put_along_axis(in_median, fits.order, fits.shares, axis=1)
        gradient = project(in_median * signs, axes) / NORMAL_MAD
        damping = 1 + np.vecdot(gradient, pull)
        scale = (fits.scale - np.vecdot(gradient, fixed)) / damping
        # Without damping it is a solution that reweighting would move away from.
        usable = (damping > 0) & (np.abs(inverse).max(axis=(1, 2)) < _LARGEST_INVERSE)
        scale = np.where(usable, scale, np.nan)
        return np.asarray(fits.position + fixed + scale[:, None] * pull)

    def _is_solved(self, fits: _Fits, counts: Floats) -> Flags:
        """Mark the fits whose estimating equations are 0, within the tolerance."""
        bound = self._k * fits.scale[:, None]
        scores = project(counts * fits.residuals.clip(-bound, bound), self._axes)
        allowed = _TOLERANCE * fits.scale + self._rounding
        return np.asarray(np.abs(scores).max(axis=1) <= allowed)

    def _coefficients(self, fits: _Fits) -> Floats:
        values = self._centred.uncentre(combine(fits.position, self._directions.T))
        # An exact fit to tied data has slopes of 0, which rounding must not hide.
        is_zero = np.abs(values) * self._reach <= _ZERO_SLOPE * self._zero
        return np.where(is_zero & (fits.scale[:, None] <= self._zero), 0, values)

    def _covariance(self, fits: _Fits, counts: Floats) -> Floats:
        """Return Huber's covariance, which statsmodels calls H1; NaN for an exact fit.

        It is (K / m)^2 sum clip(r)^2 / (n - p) times (X'X)^-1, where m is the share of
        rows not clipped, and K = 1 + (p / n) (1 - m) / m corrects for a small sample.
        """
        p, n = len(self._axes), counts.sum(axis=1)
        bound = self._k * fits.scale[:, None]
        near = (counts * (np.abs(fits.residuals) <= bound)).sum(axis=1) / n
        squares = np.vecdot(counts, fits.residuals.clip(-bound, bound) ** 2)
        correction = 1 + p / n * (1 - near) / near
        variance = (correction / near) ** 2 * squares / (n - p)
        variance[~(np.isfinite(variance) & (fits.scale > self._zero))] = np.nan
        directions = self._centred.uncentre_directions(self._directions)
        bread = directions @ invert(weighted_grams(self._axes, counts)) @ directions.T
        return np.asarray(bread * variance[:, None, None])
