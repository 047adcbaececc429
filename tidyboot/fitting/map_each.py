"""`map_each`: any statistic, computed on every resample."""

from dataclasses import astuple

import numpy as np
import polars as pl

from tidyboot.errors import warn_once
from tidyboot.fitting.by_groups import ByGroups
from tidyboot.fitting.guards import check_spread
from tidyboot.fitting.opening import open_resamples
from tidyboot.fitting.remap import Remap
from tidyboot.fitting.results import (
    Originals,
    fits_frame,
    output_names,
    p_values,
    report_failures,
)
from tidyboot.inputs.frames import Data
from tidyboot.models.solver import Estimates
from tidyboot.statistics.evaluation import Statistic, Statistics
from tidyboot.support.arguments import Columns, names
from tidyboot.support.blas import single_threaded_blas
from tidyboot.support.workers import Workers


@warn_once()
@single_threaded_blas()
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
    opened, by_columns = open_resamples(resamples, data), names(by, "by")
    source = opened.using([*wanted.columns(opened.columns), *by_columns], None, False)
    source.check_columns(wanted.named_columns, by_columns)
    job = Remap(source, wanted, ByGroups(source.reference, by_columns))
    terms, fits = job.gather(
        workers.run(job, source.count, job.batch_size, in_python=wanted.runs_python)
    )
    originals = job.originals(terms)
    # With `by`, a function may return a name for some groups and never for others.
    occurs = ~(np.isnan(fits.estimate).all(axis=0) & np.isnan(originals.estimate))
    occurs |= not (wanted.runs_python and occurs.any() and not fits.failures)
    outputs = job.by.label(pl.DataFrame({"term": terms})).filter(occurs)
    estimate, std_error = fits.estimate[:, occurs], fits.std_error[:, occurs]
    fits = Estimates(estimate, std_error, fits.df[:, occurs], fits.failures)
    originals = Originals(*(array[occurs] for array in astuple(originals)))
    labels = output_names(outputs, by_columns)
    report_failures(
        fits,
        labels,
        "The statistic was absent, null or infinite, or its group was absent.",
    )
    check_spread(source, fits, originals, labels)
    return fits_frame(source, outputs, fits, p_values(fits), originals, None)
