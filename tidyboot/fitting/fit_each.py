"""`fit_each`: one model, fitted to every resample."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import polars as pl

from tidyboot.fitting.driver import run
from tidyboot.fitting.estimators.derived import Derived
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.estimators.rebuilt import estimator_of
from tidyboot.fitting.formula_arguments import plan_and_design
from tidyboot.inputs.frames import Data
from tidyboot.models.catalog import ModelArgument
from tidyboot.support.arguments import Columns, flag, names
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers


@public_call
def fit_each(
    resamples: Data,
    formula: str | None = None,
    *,
    model: ModelArgument | None = None,
    weights: str | None = None,
    se: str = "classical",
    by: Columns = None,
    derive: Mapping[str, pl.Expr] | None = None,
    glance: bool = False,
    rebuild: bool = False,
    inner: int | None = None,
    jackknife: bool = True,
    data: Data | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Fit a model to each resample.

    By default the design is built once from the original sample, so a term means the
    same in every resample. A term that a resample cannot estimate is null there, as is
    a fit that fails, and one warning counts them.

    Parameters
    ----------
    resamples : frame
        What `bootstrap`, `jackknife` or `permute` returned, or any long frame with a
        `resample` column.
    formula : str, optional
        Such as "y ~ x + C(g)". Least squares can absorb fixed effects, as in
        "y ~ x | unit + year", and take instruments, as in "y ~ x + [educ ~ z]". The
        default is the formula given to `bootstrap`.
    model : str, model or callable, optional
        The default is "ols", or the model given to `Residual`. The others are "huber",
        "lad", "lts", "logit", "probit" and "poisson"; `Huber`, `Quantile`, `LTS` or
        `GLM` for options; or a callable `(formula, data)` that returns a statsmodels
        model or its results, such as `statsmodels.formula.api.rlm`. Wrap one that
        needs more: `lambda f, d: smf.mixedlm(f, d, groups="cluster_draw")`. The
        manual's page "Choosing a model" lists the statsmodels models that are tested.
    weights : str, optional
        A column of weights, as in weighted least squares. Rows of weight zero are left
        out. With a survey's sampling weights, report `boot_se` and not `ols_se`.
    se : str, default "classical"
        Each resample's own standard error, which the studentized interval uses:
        "classical", or for least squares "HC0" to "HC3" or "cluster".
    by : str or list of str, optional
        Fit separately within these groups.
    derive : dict, optional
        More terms, each a polars expression in which the model's terms are columns, as
        in `{"ratio": pl.col("a") / pl.col("b")}`. They get the delta method's standard
        errors, and every interval works for them.
    glance : bool, default False
        Add the terms `r_squared`, `adj_r_squared` and `sigma`, or a GLM's `deviance`.
    rebuild : bool, default False
        Evaluate the formula afresh in each resample, which is slower. Use it when a
        term is itself an estimate, as `scale(x)` or a first stage's residual is.
        Factors keep their levels and baselines, but a spline's knots move, and its
        coefficients' meaning with them. With `by`, the formula sees only the group's
        rows, in the original fit too. An intercept that centring makes 0 in every
        resample is left out. It is not for residual, wild or Bayesian resamples, or
        replicate weights.
    inner : int, optional
        Resample each resample this many times, by the same design: the double
        bootstrap. It is needed for `interval="calibrated"`, and gives a standard error
        to any term that lacks one. 200 is usual, and takes about 200 times as long.
    jackknife : bool, default True
        Also leave out each row or cluster in turn, which the BCa interval needs and
        which finds terms that rest on one of them. For your own Python code that takes
        up to B more calls; pass False to save them.
    data : frame, optional
        The original sample, for edited or saved resamples from which it cannot be
        rebuilt.
    n_jobs : int, optional
        Workers for joblib; -1 is every core. By default large jobs use every core
        and small ones use one. The results are the same either way.
    progress : bool, optional
        Show or hide the progress bar. By default it appears for slow work in a
        terminal or notebook.

    Returns
    -------
    polars.DataFrame
        One row for each resample and term: `resample, term, estimate, std_error,
        statistic, p_value`, then what `summarize_terms` needs: `method,
        original_estimate, ols_se` (or `model_se`), `original_se, acceleration, n_rows,
        n_units, df_resid, n_strata, n_drawn, resample_type, resample_set, df_effective,
        n_rarest, serial_correlation`. `inner` adds `n_inner` and `inner_rank`, and `by`
        adds its columns. The frames page of the manual explains each one.

    See Also
    --------
    summarize_terms : Turn the fits into standard errors and confidence intervals.
    map_each : Compute any statistic instead of a model.
    predict_each : Predict from each resample's fit.
    tidy_fit : Fit the model once, without resampling.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and Their Application*,
    chapters 6 and 7. Cambridge University Press.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.fit_each(boots, "violent ~ poverty + single")
    >>> fits.height, fits["term"].head(3).to_list()
    (3000, ['Intercept', 'poverty', 'single'])
    """
    workers = Workers(n_jobs, progress)
    by, jackknife = names(by, "by"), flag(jackknife, "jackknife")
    plan, design, chosen = plan_and_design(
        resamples, formula, model, weights, se, by, data, rebuild=rebuild
    )
    make = partial(
        ModelEstimator,
        model=chosen,
        se=se,
        with_glance=flag(glance, "glance"),
        with_covariance=derive is not None,
    )
    estimator = estimator_of(make, design, plan)
    if derive is not None:
        estimator = Derived(estimator, derive)
    return run(plan, [estimator], by, workers, jackknife=jackknife, inner=inner).frame()
