"""The bias test's statistic, for the original sample and batches of resamples."""

from dataclasses import replace

import numpy as np

from tidyboot.errors import InputError
from tidyboot.fitting.refit import Refit
from tidyboot.models.solver import Estimates, fit_afresh
from tidyboot.resampling.scheme import Reweighting
from tidyboot.support.arrays import Floats


class Correlations:
    """Fisher's z between each regressor and the residuals of a robust fit."""

    def __init__(self, refit: Refit) -> None:
        self.refit, self.solver = refit, refit.groups[0].solver
        sample = self.solver.sample
        self.regressors = np.flatnonzero(np.ptp(sample.X, axis=0) > 0)
        if len(self.regressors) == 0 or len(sample.y) < 4:
            raise InputError("The bias test needs a regressor and at least four rows.")
        X = sample.X[:, self.regressors]
        self._X = (X - X.mean(axis=0)) / X.std(axis=0)
        self._squares, self._y = self._X**2, sample.y - sample.offset

    def original(self) -> Floats:
        """Return z for each regressor in the original sample."""
        ones = np.ones((1, len(self._y)))
        z = self._fisher_z(
            ones, self.solver.original.estimate @ self.solver.sample.X.T
        )[0]
        if np.isnan(z).any():
            raise InputError(
                "The model fits exactly, so there are no residuals to test."
            )
        return np.asarray(z)

    def __call__(self, start: int, stop: int) -> Estimates:
        drawn, sample = self.refit.source.shortcut(start, stop), self.solver.sample
        assert isinstance(drawn, Reweighting)
        fits, counts = (
            self.solver.reweighted(drawn.counts),
            self.solver.row_counts(drawn.counts),
        )
        fitted = fits.estimate @ sample.X.T
        # A resample that has lost rank has lost some coefficients, but not its fit.
        for fit in set(np.flatnonzero(np.isnan(fitted[:, 0]))) - set(fits.failures):
            problem, used = (
                self.solver.reweighted_problem(drawn.counts[fit], True),
                counts[fit] > 0,
            )
            fitted[fit] = 0
            fitted[fit, used] = fit_afresh(
                replace(problem, combinations=sample.X[used])
            ).estimate
        z = self._fisher_z(counts, fitted)
        return Estimates(z, z * np.nan, z * np.nan, fits.failures)

    def _fisher_z(self, counts: Floats, fitted: Floats) -> Floats:
        shares = counts / counts.sum(axis=1, keepdims=True)
        residuals = self._y - fitted
        residuals -= np.einsum("bi,bi->b", shares, residuals)[:, None]
        weighted = shares * residuals
        variance = np.einsum("bi,bi->b", weighted, residuals)[:, None]
        variance[variance <= 1e-26 * self._y.var()] = np.nan
        x_variance = shares @ self._squares - (shares @ self._X) ** 2
        x_variance[x_variance < 1e-12] = np.nan
        with np.errstate(all="ignore"):
            z = np.arctanh(weighted @ self._X / np.sqrt(variance * x_variance))
        return np.where(np.isfinite(z), z, np.nan)
