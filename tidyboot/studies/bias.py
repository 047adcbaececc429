"""Blankmeyer's test for bias in heteroskedastic least squares."""

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from tidyboot.errors import InputError, warn
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.inference.intervals import compute_interval
from tidyboot.inference.problems import IntervalProblems
from tidyboot.inference.question import Question
from tidyboot.inference.replicates import Replicates
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.catalog import LTS, ModelArgument, Quantile, resolve_model
from tidyboot.models.linear.heteroskedasticity import variance_test
from tidyboot.models.linear.ols import least_squares
from tidyboot.models.solver import Model
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.stream import Seed
from tidyboot.studies.bias_correlations import Correlations
from tidyboot.studies.from_formula import model_plan
from tidyboot.support.arguments import Columns, choice, names, proportion, whole_number
from tidyboot.support.arrays import Floats
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers
from tidyboot.table import as_table


@public_call()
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
    _check_options(robust, choice(se, "se", ("bootstrap", "normal")), clusters)
    B = whole_number(B, "B", 2)
    plan = model_plan(as_frame(data), formula, Case(), seed, B, clusters)
    estimator = Correlations(ModelEstimator.of_own_formula(plan, robust, se=None))
    terms, z = list(estimator.terms), estimator.original().estimate[0]
    n, critical = plan.data.height, -ndtri((1 - level) / 2)
    if se == "normal":
        columns = _normal_theory(z, n, critical)
    else:
        fits = run(plan, [estimator], workers=workers, jackknife=False)
        columns = _from_resamples(z, fits.estimate, terms, level, critical)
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
    n_resamples = columns.pop("n_resamples")
    name = "lts_slope" if isinstance(robust, LTS) else "lad_slope"
    table = {
        "term": terms,
        name: estimator.inner.original().estimate[0, estimator.regressors],
        "ols_slope": ols.original.estimate[0, estimator.regressors],
        "r": np.tanh(z),
        "z": z,
        **columns,
        "bp_p_value": test.p_value,
        "n_resamples": n_resamples,
        "level": level,
        "n_rows": n,
    }
    return as_table(pl.DataFrame(table, nan_to_null=True))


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
        replicates = Replicates.of(values, original)
        limits = compute_interval("percentile", replicates, Question(level))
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
