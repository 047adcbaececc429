"""Blankmeyer's test for bias in heteroskedastic least squares."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from tidyboot.arguments import Columns, choice, names, proportion, whole_number
from tidyboot.arrays import Floats
from tidyboot.blas import single_threaded_blas
from tidyboot.caller import caller_namespace
from tidyboot.errors import InputError, warn, warn_once
from tidyboot.fitting.refit import Refit
from tidyboot.fitting.request import RANK_LOSS
from tidyboot.fitting.results import report_failures
from tidyboot.fitting.source import PlanSource
from tidyboot.frames import Data, as_frame
from tidyboot.inference.intervals import compute_interval
from tidyboot.inference.replicates import Replicates
from tidyboot.inference.summary import IntervalProblems
from tidyboot.models.catalog import LTS, ModelArgument, Quantile, resolve_model
from tidyboot.models.heteroskedasticity import least_squares, variance_test
from tidyboot.models.solver import Estimates, Model, fit_afresh
from tidyboot.parallel import Workers
from tidyboot.resampling.case import Case
from tidyboot.resampling.plan import Plan, Population
from tidyboot.resampling.scheme import Reweighting
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.table import as_table


@warn_once()
@single_threaded_blas()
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

    Examples
    --------
    >>> import tidyboot as tb
    >>> un = tb.load_un().drop_nulls()
    >>> round(tb.bias_test(un, "infant_mortality ~ gdp", seed=1)["r"][0], 3)
    -0.186
    """
    workers, robust = Workers(n_jobs, progress), resolve_model(model)
    level, clusters = proportion(level, "level"), names(cluster, "cluster")
    _check_options(robust, choice(se, "se", ("bootstrap", "normal")), clusters)
    population = Population.for_model(
        as_frame(data), formula, caller_namespace(), clusters
    )
    design = population.require_design()
    plan = Plan.of(population, Case(), as_stream(seed), whole_number(B, "B", 2))
    job = _Correlations(Refit(PlanSource(plan), design, robust, se=None))
    terms, z = [design.terms[j] for j in job.regressors], job.original()
    n, critical = population.data.height, -ndtri((1 - level) / 2)
    if se == "normal":
        columns = _normal_theory(z, n, critical)
    else:
        fits = Estimates.concatenate(workers.run(job, plan.B, job.refit.batch_size))
        report_failures(fits, [repr(term) for term in terms], RANK_LOSS)
        columns = _from_resamples(z, fits.estimate, terms, level, critical)
    ols = least_squares(design)
    test = variance_test(ols)
    if not test.rejects:
        warn(
            "The Breusch-Pagan test finds no sign of heteroskedasticity (p = "
            f"{test.p_value:.2g}). Without it the bias test has no power, so a small "
            "zstat is no evidence that OLS is unbiased.",
            topic="no power",
        )
    name = "lts_slope" if isinstance(robust, LTS) else "lad_slope"
    table = {
        "term": terms,
        name: job.solver.original.estimate[0, job.regressors],
        "ols_slope": ols.original.estimate[0, job.regressors],
        "r": np.tanh(z),
        "z": z,
        **{key: value for key, value in columns.items() if key != "n_resamples"},
        "bp_p_value": test.p_value,
        "n_resamples": columns["n_resamples"],
    }
    return as_table(
        pl.DataFrame({**table, "level": level, "n_rows": n}, nan_to_null=True)
    )


class _Correlations:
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


def _check_options(model: Model, se: str, cluster: list[str]) -> None:
    if not isinstance(model, LTS) and model != Quantile(0.5):
        raise InputError(
            "The bias test compares OLS with a robust fit to the centre of the data. "
            "Pass model='lad' or model='lts'."
        )
    if se == "normal" and cluster:
        raise InputError(
            "se='normal' assumes independent rows, so it cannot honour `cluster`. "
            "Leave `se` out."
        )


def _test_columns(zstat: Floats) -> dict[str, Floats]:
    return {"zstat": zstat, "p_value": 2 * ndtr(-np.abs(zstat))}


def _normal_theory(z: Floats, n: int, critical: float) -> dict[str, object]:
    zstat = z * np.sqrt(n - 3)
    return {
        "normal_se": 1 / np.sqrt(n - 3),
        **_test_columns(zstat),
        "conf_low": zstat - critical,
        "conf_high": zstat + critical,
        "false_negative": ndtr(critical - zstat) - ndtr(-critical - zstat),
        "n_resamples": 0,
    }


def _from_resamples(
    z: Floats, resampled: Floats, terms: list[str], level: float, critical: float
) -> dict[str, object]:
    rows, problems = [], IntervalProblems()
    for term, original, values in zip(terms, z, resampled.T, strict=True):
        replicates = Replicates(
            values, values * np.nan, original, np.nan, np.nan, np.nan
        )
        limits = compute_interval("percentile", replicates, level)
        problems.note("percentile", term, limits, replicates)
        se, kept = replicates.std_error or np.nan, replicates.values
        missed = np.mean(np.abs(kept) < critical * se) if se > 0 else np.nan
        rows.append((se, limits.low / se, limits.high / se, missed, len(kept)))
    problems.warn(level)
    ses, low, high, shares, count = np.array(rows, np.float64).T
    return {
        "boot_se": ses,
        **_test_columns(z / ses),
        "conf_low": low,
        "conf_high": high,
        "false_negative": shares,
        "n_resamples": count.astype(np.int64),
    }
