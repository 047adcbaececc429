"""`map_each`: any statistic, computed on every resample."""

import polars as pl

from tidyboot.fitting.driver import run
from tidyboot.fitting.estimators.statistic import StatisticEstimator
from tidyboot.inputs.frames import Data
from tidyboot.resampling.given import GivenResamples
from tidyboot.statistics.evaluation import Statistic, Statistics
from tidyboot.support.arguments import Columns, names
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers


@public_call()
def map_each(
    resamples: Data,
    *statistics: Statistic,
    by: Columns = None,
    data: Data | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Compute statistics on each resample.

    Parameters
    ----------
    resamples : frame
        As for `fit_each`.
    *statistics : polars.Expr or callable
        An expression that gives one number, named by its alias; polars evaluates it
        on many resamples at once. Or a function that takes one resample as a polars
        frame and returns a number, a dict, a one-row frame, or a frame with `term`,
        `estimate` and perhaps `std_error`. Results are matched by name. On Bayesian
        resamples a statistic has to use the `resample_weight` column. A function's
        frame has that column and `cluster_draw`, when the resamples do.
    by, data, n_jobs, progress
        As for `fit_each`.

    Returns
    -------
    polars.DataFrame
        A fits frame with one term for each name, and no `ols_se`.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> r = pl.corr("violent", "poverty").alias("r")
    >>> fits = tb.map_each(boots, pl.col("violent").median(), r)
    >>> tb.summarize_terms(fits)["estimate"].round(2).to_list()
    [515.0, 0.51]
    """
    workers, wanted = Workers(n_jobs, progress), Statistics(statistics)
    given, by = GivenResamples(resamples, data), names(by, "by")
    plan = given.plan([*wanted.columns(given.columns), *by])
    return run(plan, StatisticEstimator(wanted, plan), by, workers).frame()
