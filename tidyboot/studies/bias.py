"""Blankmeyer's test for bias in heteroskedastic least squares.

Least squares is biased when a regressor is correlated with the errors, but its own
residuals cannot show that, as it makes them uncorrelated with every regressor. The
residuals of a robust fit are not so constrained. For each regressor the test takes its
correlation r with those residuals, and then

    z = arctanh(r),    zstat = z / SE(z),

which is compared with the standard normal. SE(z) is the standard deviation of z over
case resamples, each with its own robust fit, or 1 / sqrt(n - 3) by normal theory.

Source: Blankmeyer (2022), A bias test for heteroscedastic linear least squares
regression, MPRA Paper 116605.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from tidyboot.errors import InputError, warn
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimator import Wrapper
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.inference.intervals import compute_interval
from tidyboot.inference.problems import IntervalProblems
from tidyboot.inference.question import Question
from tidyboot.inference.replicates import Replicates
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.catalog import ModelArgument, resolve_model
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.heteroskedasticity import variance_test
from tidyboot.models.linear.ols import least_squares
from tidyboot.models.solver import fit_afresh
from tidyboot.resampling.batches import Batch, CountBatch
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.stream import Seed
from tidyboot.studies.from_formula import model_plan
from tidyboot.support.arguments import Columns, choice, names, proportion
from tidyboot.support.arrays import Floats
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers
from tidyboot.table import as_table


@public_call
def bias_test(
    data: Data,
    formula: str,
    *,
    B: int = 2000,
    seed: Seed = None,
    model: ModelArgument = "lad",
    level: float = 0.95,
    se: str = "bootstrap",
    cluster: Columns = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Test whether OLS is biased, by correlating each regressor with LAD residuals.

    OLS residuals are uncorrelated with the regressors by construction; those of a
    robust fit need not be. Blankmeyer (2022) reads a significant correlation as a sign
    of an omitted variable, measurement error or simultaneity. It gives neither the
    size nor the sign of the bias, and it has two limits:

    - Without heteroskedasticity it has no power, so a small `zstat` then says nothing.
      A warning is given when the Breusch-Pagan test finds none at 5%.
    - It also fires when OLS is unbiased but the errors are skewed and heteroskedastic.
      With x ~ U(1, 5), y = x + x (Exp(1) - 1) and n = 500, `zstat` is about 3.4.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        The least-squares model in question.
    B, seed, cluster
        As for `bootstrap`. The robust fit is redone on each case resample.
    model : {"lad", "lts"} or LTS, default "lad"
        Least absolute deviations, or the high-breakdown least trimmed squares.
    level : float, default 0.95
        The level of the interval; 1 - level is the size of the test.
    se : {"bootstrap", "normal"}
        The standard error of z. "normal" is 1 / sqrt(n - 3) and draws no resamples;
        it assumes that the regressor and residuals are bivariate normal.
    n_jobs, progress
        As for `fit_each`.

    Returns
    -------
    polars.DataFrame
        One row for each regressor: `term`; `lad_slope` (or `lts_slope`); `ols_slope`;
        the correlation `r`; its Fisher transform `z`; `boot_se` (or `normal_se`) of z;
        `zstat` and its `p_value`; `conf_low` and `conf_high` for zstat;
        `false_negative`, the share of resamples whose zstat is not significant;
        `bp_p_value` from the Breusch-Pagan test; `n_resamples, level, n_rows`.

    See Also
    --------
    breusch_pagan : Test for the heteroskedasticity that this test needs.
    Quantile, LTS : The robust fits.

    References
    ----------
    Blankmeyer, E. (2022). A bias test for heteroscedastic linear least squares
    regression. MPRA Paper 116605.

    Examples
    --------
    >>> import tidyboot as tb
    >>> un = tb.load_un().drop_nulls()
    >>> round(tb.bias_test(un, "infant_mortality ~ gdp", seed=1)["r"][0], 3)
    -0.186
    """
    workers, robust = Workers(n_jobs, progress), resolve_model(model)
    level, clusters = proportion(level, "level"), names(cluster, "cluster")
    if (name := robust.centre_name) is None:
        raise InputError(
            "The bias test compares OLS with a robust fit to the centre of the data. "
            "Pass model='lad' or model='lts'."
        )
    if choice(se, "se", ("bootstrap", "normal")) == "normal" and clusters:
        raise InputError(
            "se='normal' assumes independent rows, so it cannot honour `cluster`. "
            "Leave `se` out."
        )
    B = resample_count(B)
    plan = model_plan(as_frame(data), formula, Case(), seed, B, clusters)
    estimator = Correlations(ModelEstimator.of_own_formula(plan, robust, se=None))
    terms, z = list(estimator.terms), estimator.original().estimate[0]
    n, critical = plan.data.height, -ndtri((1 - level) / 2)
    if se == "normal":
        std_error, zstat, n_resamples = 1 / np.sqrt(n - 3), z * np.sqrt(n - 3), 0
        low, high = zstat - critical, zstat + critical
        missed = ndtr(critical - zstat) - ndtr(-critical - zstat)
    else:
        fits = run(plan, [estimator], workers=workers, jackknife=False)
        spread = _from_resamples(z, fits.estimate, terms, level, critical)
        std_error, low, high, missed, count = spread
        zstat, n_resamples = z / std_error, count.astype(np.int64)
    design = estimator.inner.design
    ols = least_squares(design.sample, design.basis)
    test = variance_test(ols)
    if not test.rejects:
        warn(
            "The Breusch-Pagan test finds no sign of heteroskedasticity (p = "
            f"{test.p_value:.2g}). Without it the bias test has no power, so a small "
            "zstat is no evidence that OLS is unbiased. A large one still counts, as "
            "Breusch-Pagan misses a spread that grows on both sides of a regressor.",
            topic="no power",
        )
    table = {
        "term": terms,
        f"{name}_slope": estimator.inner.original().estimate[0, estimator.regressors],
        "ols_slope": ols.original.estimate[0, estimator.regressors],
        "r": np.tanh(z),
        "z": z,
        "normal_se" if se == "normal" else "boot_se": std_error,
        "zstat": zstat,
        "p_value": 2 * ndtr(-np.abs(zstat)),
        "conf_low": low,
        "conf_high": high,
        "false_negative": missed,
        "bp_p_value": test.p_value,
        "n_resamples": n_resamples,
        "level": level,
        "n_rows": n,
    }
    used_seed = plan.meaning.seed if se == "bootstrap" else None
    return as_table(pl.DataFrame(table, nan_to_null=True), seed=used_seed)


def _from_resamples(
    z: Floats, resampled: Floats, terms: list[str], level: float, critical: float
) -> Floats:
    """Return five rows, with a column for each term.

    They hold z's standard error, the two percentile limits of zstat, the share of the
    resamples in which zstat is not significant, and the number of usable resamples.
    """
    rows, problems = [], IntervalProblems()
    for term, original, values in zip(terms, z, resampled.T, strict=True):
        replicates = Replicates.of(values, original)
        limits = compute_interval("percentile", replicates, Question(level))
        problems.note("percentile", term, limits, replicates)
        se, kept = replicates.std_error or np.nan, replicates.values
        missed = np.mean(np.abs(kept) < critical * se) if se > 0 else np.nan
        rows.append((se, limits.low / se, limits.high / se, missed, len(kept)))
    problems.warn(level)
    return np.array(rows, np.float64).T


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
        """Return (resamples, regressors) z, from (resamples, rows) counts and fits."""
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
