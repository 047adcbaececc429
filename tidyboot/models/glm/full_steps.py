"""Newton's method without safeguards, which is all that most resamples need.

A resample's maximum is near the original fit, so whole steps from there shrink quickly.
While they do, the loss need not be found, and a round is one pass over the rows. A fit
whose steps stop shrinking is given up, and `newton` starts it again with every
safeguard. So nothing is decided here but that a fit has converged.

A Newton step d overshoots by about H^-1 T[d, d] / 2, where H and T hold the second and
third derivatives of the loss. Taking that off is Chebyshev's method. The original fit's
H and T serve for every resample, so the correction needs no pass over the rows, and it
often saves a round. It changes the path, but not the maximum.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tidyboot.algebra.batched import invert, solve_each
from tidyboot.models.glm.newton import FINAL_STRIDE, Objective, well_conditioned
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import IN_CACHE, blocks

_MOST_ROUNDS = 10
_SLOWEST_SHRINKING = 0.75  # The steps of a separated fit stay about the same length.
_FINEST_STRIDE = 1e-8  # A step changes the Hessian by about its stride, relatively.
_NUDGE = 1e-4  # The change in a linear predictor that measures its third derivative.
_LARGEST_CORRECTION = 0.5  # Beside its step. A larger one is beyond the expansion.
_MOST_TERMS_CORRECTED = 40  # T costs as much as one Hessian for each term.
_TILE = IN_CACHE // 2  # A kernel keeps several arrays of this size at once.
_FITS_IN_TILE = 32  # Enough to repay loading the rows' products of columns.


class Approach(NamedTuple):
    """Where whole steps led: (b, p) coordinates less the start, for the `converged`.

    `hessians` is (b, p, p), from just before each fit's last step.
    """

    shifts: Floats
    hessians: Floats
    converged: Flags


class FullSteps:
    """Refits an objective whose start is its maximum under the given row weights."""

    def __init__(self, objective: Objective, weights: Floats) -> None:
        self._objective, self._weights = objective, weights
        kernel, eta = objective.kernel, objective.start_eta
        # All fits start at one point, so their first round shares these derivatives.
        start = kernel.terms(eta, objective.y)
        self._scores = (objective.axes.vectors * start.score).T
        self._curvature = start.curvature
        self.is_canonical = start.information is start.curvature
        # The longest stride that a step of length 1 can have.
        lengths = np.linalg.norm(objective.axes.vectors, axis=0)
        self._reach = np.abs(kernel.relative(lengths, eta)).max()

    def maximize(self, weights: Floats, *, exact_hessians: bool) -> Approach:
        """Maximise the likelihood under each row of (b, n) weights, if that is easy.

        With `exact_hessians`, go on until the last ones are good for covariances.
        """
        final_stride = _FINEST_STRIDE if exact_hessians else FINAL_STRIDE
        b, p = len(weights), len(self._objective.start)
        shifts, last_hessians = np.zeros((b, p)), np.full((b, p, p), np.nan)
        converged = np.zeros(b, dtype=bool)
        gradients = weights @ self._scores
        hessians = self._objective.axes.grams(weights * self._curvature)
        fits, last_strides = np.arange(b), np.full(b, np.inf)
        for _ in range(_MOST_ROUNDS):
            steps = solve_each(hessians, gradients)
            shifts[fits] += steps
            strides = self._reach * np.linalg.norm(steps, axis=1)
            strides[~np.isfinite(hessians).all(axis=(1, 2))] = np.nan
            if (settled := strides < final_stride).any():
                converged[fits[settled]] = well_conditioned(hessians[settled])
                last_hessians[fits[settled]] = hessians[settled]
            going = ~settled & (strides < _SLOWEST_SHRINKING * last_strides)
            if not going.any():
                break
            fits, last_strides = fits[going], strides[going]
            if p <= _MOST_TERMS_CORRECTED:
                shifts[fits] -= self._overshoots(steps[going])
            gradients, hessians = self._derivatives(shifts[fits], weights, fits)
        return Approach(shifts, last_hessians, converged)

    def _derivatives(
        self, shifts: Floats, weights: Floats, fits: Ints
    ) -> tuple[Floats, Floats]:
        """Return the gradients and Hessians at `shifts`, under the weights of `fits`.

        They are summed over tiles of several fits by some rows, which stay in cache.
        """
        (b, p), objective, axes = shifts.shape, self._objective, self._objective.axes
        gradients, hessians = np.zeros((b, p)), np.zeros((b, p, p))
        for rows in blocks(len(objective.y), min(b, _FITS_IN_TILE), _TILE):
            vectors, y = axes.vectors[:, rows], objective.y[rows]
            for part in blocks(b, len(y), _TILE):
                eta = shifts[part] @ vectors
                eta += objective.start_eta[rows]
                _, score, curvature, _ = objective.kernel.terms(eta, y)
                own = weights[fits[part], rows]
                gradients[part] += np.multiply(score, own, out=score) @ vectors.T
                hessians[part] += axes.grams(np.multiply(own, curvature, out=own), rows)
        return gradients, hessians

    def _overshoots(self, steps: Floats) -> Floats:
        """Estimate how far (b, p) Newton steps pass the maximum, or give 0."""
        b, p = steps.shape
        squares = (steps[:, :, None] * steps[:, None, :]).reshape(b, p * p)
        overshoots = squares @ self._bend
        limits = _LARGEST_CORRECTION * np.linalg.norm(steps, axis=1, keepdims=True)
        is_small = np.linalg.norm(overshoots, axis=1, keepdims=True) < limits
        return np.where(is_small, overshoots, 0)

    @cached_property
    def _bend(self) -> Floats:
        """H^-1 T / 2 at the original fit, as (p * p, p)."""
        objective, axes = self._objective, self._objective.axes
        kernel, eta = objective.kernel, objective.start_eta
        nudges = _NUDGE / kernel.relative(np.ones_like(eta), eta)
        nudged = kernel.terms(eta + nudges, objective.y).curvature
        slopes = self._weights * (nudged - self._curvature) / nudges
        third = axes.grams(axes.vectors * slopes).reshape(-1, len(axes.vectors))
        hessian = axes.grams((self._weights * self._curvature)[None])
        return np.asarray(third @ invert(hessian)[0] / 2)
