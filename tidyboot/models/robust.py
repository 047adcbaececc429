"""Robust fits whose residuals can be redrawn, and their refits to new errors.

The residual bootstrap keeps X, and adds redrawn residuals to the fitted values. For the
original fit to be the truth in those resamples, the residuals must be centred as the
model itself measures a centre: by Huber's location or by a quantile, and not by their
mean.
"""

import copy
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from tidyboot.models.estimates import Estimates
from tidyboot.models.huber import NORMAL_MAD, HuberEngine
from tidyboot.models.iterative import IterativeSolver
from tidyboot.models.solver import Model, Problem, fit_afresh
from tidyboot.support.arrays import Floats, Ints

_MOST_CENTRING_STEPS = 500  # Each step removes most of what is left.
_CENTRED = 1e-10  # As a share of the scale.


class RobustSolver(IterativeSolver):
    """Also fits the original X to new errors, one response at a time."""

    @cached_property
    def residuals(self) -> Floats:
        sample = self.sample
        fit = self._engine.solve(np.ones((1, len(sample.y))), covariance=False)
        fitted = sample.X[:, self.basis.columns] @ fit.coefficients[0]
        return np.asarray(sample.y - sample.offset - fitted)

    def perturbed(self, pieces: Iterable[Floats]) -> Estimates:
        return self._refit(np.vstack([piece - self.residuals for piece in pieces]))

    def _refit(self, changes: Floats) -> Estimates:
        """Fit the sample with each row of (b, n) `changes` added to its response."""
        estimates = Estimates.missing(len(changes), self.problem.width)
        for fit, change in enumerate(changes):
            sample = replace(self.sample, y=self.sample.y + change)
            problem = replace(self.problem, sample=sample, basis=self.basis)
            estimates.put(np.array([fit]), fit_afresh(problem))
        return estimates


class HuberSolver(RobustSolver):
    """Fits a whole block of new responses at once."""

    _engine: HuberEngine

    def _refit(self, changes: Floats) -> Estimates:
        twin = copy.copy(self)
        twin._built = self._engine.with_changes(changes)
        return twin._solve(np.ones_like(changes))


class RobustModel(Model):
    """A model that the residual bootstrap can take its errors from.

    Attributes
    ----------
    interpolates
        Its fit passes through as many rows as it has terms.
    """

    interpolates: ClassVar[bool] = False

    @abstractmethod
    def solver(self, problem: Problem) -> RobustSolver: ...

    @abstractmethod
    def centred(self, residuals: Floats, groups: Ints) -> Floats:
        """Shift each group's residuals so that this model puts their centre at 0."""


def robust_scale(residuals: Floats) -> float:
    """Estimate the errors' standard deviation from the median absolute residual."""
    return float(np.median(np.abs(residuals))) / NORMAL_MAD


def huber_centred(residuals: Floats, groups: Ints, k: float) -> Floats:
    """Take away each group's Huber estimate of location, on a common scale."""
    sizes = np.bincount(groups)
    for _ in range(_MOST_CENTRING_STEPS):
        bound = k * robust_scale(residuals)
        shifts = np.bincount(groups, residuals.clip(-bound, bound)) / sizes
        if np.abs(shifts).max() <= _CENTRED * bound:
            break
        residuals = residuals - shifts[groups]
    return residuals


def quantile_centred(residuals: Floats, groups: Ints, q: float) -> Floats:
    """Subtract from each group's residuals their own q quantile.

    Hazen's rule puts it at rank nq + 1/2, about where the quantiles of resamples
    centre.
    """
    sizes = np.bincount(groups)
    ordered = residuals[np.lexsort((residuals, groups))]
    places = sizes.cumsum() - sizes + np.clip(q * sizes - 0.5, 0, sizes - 1)
    centres = np.interp(places, np.arange(len(ordered)), ordered)
    return np.asarray(residuals - centres[groups])
