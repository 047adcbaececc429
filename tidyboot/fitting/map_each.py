"""`map_each`: any statistic, computed on every resample."""

from __future__ import annotations

import polars as pl

from tidyboot.errors import InputError
from tidyboot.fitting.driver import run
from tidyboot.fitting.statistic_arguments import Statistic, Statistics
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import Data
from tidyboot.resampling.given import GivenResamples
from tidyboot.support.arguments import Columns, flag, names
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers


@public_call
def map_each(
    resamples: Data,
    *statistics: Statistic,
    weights: str | None = None,
    by: Columns = None,
    out_of_bag: bool = False,
    inner: int | None = None,
    jackknife: bool = True,
    data: Data | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **named: Statistic,
) -> pl.DataFrame:
    """Compute statistics on each resample.

    A statistic sees the data as a formula does: NaN is a missing value, and numbers do
    not overflow. Each statistic has its own count of rows.

    Parameters
    ----------
    resamples : frame
        As for `fit_each`.
    *statistics : polars.Expr or callable
        An expression that gives one number, named by its alias. Or a function that
        takes one resample as a polars frame; on data of one column, functions of an
        array such as `np.mean` work too. A function returns a number, an array, a dict,
        a pair (estimate, standard error), statsmodels results, a one-row frame, or a
        frame with `term`, `estimate` and perhaps `std_error`. If it has a parameter
        named `rng`, it gets a Generator that depends on the seed and the resample. Its
        frame has `resample_weight` and `cluster_draw` when the resamples do.
    weights : str, optional
        A column of weights. These, and those of Bayesian resamples, are applied to
        sums, means, variances, correlations and quantiles written as expressions. Any
        other statistic must read them itself.
    out_of_bag : bool, default False
        Also give each function the rows that its resample left out, as a second frame.
        If it cannot be computed with none left out, its original estimate is null.
    by, inner, jackknife, data, n_jobs, progress
        As for `fit_each`.
    **named : polars.Expr or callable
        Statistics named by their keywords.

    Returns
    -------
    polars.DataFrame
        A fits frame with one term for each name, and no `ols_se`.

    See Also
    --------
    summarize_terms : Turn the fits into standard errors and confidence intervals.
    fit_each : Fit a model from a formula.
    derive_terms : Combine the statistics afterwards.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.map_each(boots, pl.median("violent"), r=pl.corr("violent", "poverty"))
    >>> tb.summarize_terms(fits)["estimate"].round(2).to_list()
    [515.0, 0.51]
    """
    workers, wanted = Workers(n_jobs, progress), Statistics(statistics, named)
    given, by = GivenResamples(resamples, data), names(by, "by")
    weights = given.own_weights(weights)
    plan = given.plan([*wanted.columns(given.columns), *by, *weight_columns(weights)])
    if out_of_bag and inner is not None:
        raise InputError("`inner` cannot be used with out_of_bag=True. Leave one out.")
    estimators = wanted.estimators(plan, by, weights, flag(out_of_bag, "out_of_bag"))
    jackknife = flag(jackknife, "jackknife")
    return run(plan, estimators, by, workers, jackknife=jackknife, inner=inner).frame()
