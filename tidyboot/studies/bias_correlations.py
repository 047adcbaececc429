"""The bias test's statistic, for the original sample and batches of resamples."""

from dataclasses import replace

import numpy as np

from tidyboot.errors import InputError
from tidyboot.fitting.estimator import Wrapper
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import fit_afresh
from tidyboot.resampling.batches import Batch, CountBatch
from tidyboot.support.arrays import Floats


class Correlations(Wrapper):
    """Fisher's z between each regressor and the residuals of a robust fit."""

    inner: ModelEstimator

    def __init__(self, robust: ModelEstimator) -> None:
        super().__init__(robust)
        sample = robust.design.sample
        self.regressors = np.flatnonzero(np.ptp(sample.X, axis=0) > 0)
        if len(self.regressors) == 0 or len(sample.y) < 4:
            raise InputError("The bias test needs a regressor and at least four rows.")
        self.terms = [robust.terms[j] for j in self.regressors.tolist()]
        X = sample.X[:, self.regressors]
        self._X = (X - X.mean(axis=0)) / X.std(axis=0)
        self._squares, self._y = self._X**2, sample.y - sample.offset

    def original(self) -> Estimates:
        fitted = self.inner.original().estimate @ self.inner.design.sample.X.T
        z = self._fisher_z(np.ones(fitted.shape), fitted)
        if np.isnan(z).any():
            raise InputError(
                "The model fits exactly, so there are no residuals to test."
            )
        return Estimates(z, z * np.nan, z * np.nan, terms=self.terms)

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        assert isinstance(batch, CountBatch)
        solver, X = self.inner.solver, self.inner.design.sample.X
        fits, counts = self.inner.estimate(batch), solver.row_counts(batch.counts)
        fitted = fits.estimate @ X.T
        # A resample that has lost rank has lost some coefficients, but not its fit.
        for fit in set(np.flatnonzero(np.isnan(fitted[:, 0]))) - set(fits.failures):
            problem = solver.reweighted_problem(batch.counts[fit], True)
            used = counts[fit] > 0
            fitted[fit] = 0
            fitted[fit, used] = fit_afresh(
                replace(problem, combinations=X[used])
            ).estimate
        z = self._fisher_z(counts, fitted)
        return Estimates(z, z * np.nan, z * np.nan, fits.failures, self.terms)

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
