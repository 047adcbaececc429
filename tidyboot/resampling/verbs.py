"""`bootstrap` and `jackknife`: data in, resamples out."""

from __future__ import annotations

from typing import Any, Literal, overload

import polars as pl
from numpy.typing import ArrayLike

from tidyboot.errors import InputError
from tidyboot.formulas.expressions import caller_namespace
from tidyboot.inputs.frames import (
    SAMPLE,
    Data,
    are_samples,
    as_frame,
    column_as_table,
    samples_as_table,
)
from tidyboot.lazy import pd
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.long_frame import eager_frame, lazy_frame
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.catalog import make_plan, resolve_scheme
from tidyboot.resampling.schemes.jackknife import Jackknife, StratifiedJackknife
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.support.arguments import Columns, flag, names
from tidyboot.support.limits import resample_count
from tidyboot.support.meaning import Change
from tidyboot.support.public import public_call


@overload
def bootstrap(
    data: pl.DataFrame | pd.DataFrame,
    B: int = ...,
    *,
    method: str | Scheme = ...,
    seed: Seed = ...,
    strata: Columns = ...,
    cluster: Columns = ...,
    frequency: str | None = ...,
    formula: str | None = ...,
    weights: str | None = ...,
    lazy: Literal[False] = ...,
) -> pl.DataFrame: ...
@overload
def bootstrap(
    data: Data | ArrayLike,
    B: int = ...,
    *,
    method: str | Scheme = ...,
    seed: Seed = ...,
    strata: Columns = ...,
    cluster: Columns = ...,
    frequency: str | None = ...,
    formula: str | None = ...,
    weights: str | None = ...,
    lazy: bool = ...,
) -> Any: ...
@public_call
def bootstrap(
    data: Data | ArrayLike,
    B: int = 2000,
    *,
    method: str | Scheme = "case",
    seed: Seed = None,
    strata: Columns = None,
    cluster: Columns = None,
    frequency: str | None = None,
    formula: str | None = None,
    weights: str | None = None,
    lazy: bool = False,
) -> pl.DataFrame | pl.LazyFrame:
    """Draw B resamples of the data, stacked in one long frame.

    Parameters
    ----------
    data : frame, dict of columns, Series, array or tuple of samples
        The sample. An unnamed Series or array becomes the column `x`, and a 2-D
        array the columns `x0`, `x1` and so on. A tuple of independent samples is
        stacked in `x`, with strata numbered from 0 in the column `sample`.
    B : int, default 2000
        How many resamples to draw.
    method : str or scheme, default "case"
        "case", "residual", "wild", "jackboot", "smoothed", "bayesian", "block" or
        "two-way", or one of these with options, such as `tb.Wild("webb")`; or
        `tb.Parametric(generate)`.
    seed : int, Generator, SeedSequence or `r_seed(n)`, optional
        Makes the resamples reproducible. Resample k does not depend on B, except
        with `r_seed(n, order="boot")`.
    strata : str or list of str, optional
        Resample within these groups, so that each keeps its size.
    cluster : str or list of str, optional
        Draw whole groups with replacement, as many as the data has. Several columns
        define one set of groups, except with method="two-way", which is conservative;
        see `TwoWay`.
    frequency : str, optional
        A column of counts: each row stands for that many individuals, who are
        resampled. The result is that of the table expanded to a row for each
        individual, without this column; `source_row` numbers those rows. They have to
        fit in half of the free memory, at about 100 bytes each for two columns.
    formula : str, optional
        The model. The residual and wild methods need it. With any method, rows that
        are incomplete for it are dropped first, and `fit_each` takes it as default,
        with your own variables and functions in it as they are now.
    weights : str, optional
        For the residual and wild methods, a column of weights for the fit of
        `formula`, which `fit_each` then takes as default. With other methods, give
        the weights to `fit_each` or `map_each`.
    lazy : bool, default False
        Return a LazyFrame, whose rows are made only when asked for. A LazyFrame as
        `data` does the same.

    Returns
    -------
    polars.DataFrame or polars.LazyFrame
        `resample` (1 to B), `source_row` (0-based position in `data`), then the
        data's columns. Clusters add `cluster_draw`, the Bayesian bootstrap adds
        `resample_weight`, and a resampled response such as `log(y)` gets a column of
        that name.

    See Also
    --------
    fit_each : Fit a model to each resample.
    map_each : Compute any statistic on each resample.
    jackknife : Leave out each row or cluster in turn.
    permute : Shuffle a column, for a permutation test.

    References
    ----------
    Efron, B. (1979). Bootstrap methods: another look at the jackknife. Annals of
    Statistics 7, 1-26.

    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and Their Application*.
    Cambridge University Press.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> boots.height, boots.columns[:4]
    (51000, ['resample', 'source_row', 'state', 'violent'])
    """
    B, scheme = resample_count(B), resolve_scheme(method)
    strata = names(strata, "strata")
    if weights is not None and scheme.meaning.change is not Change.RESPONSE:
        raise InputError(
            f"The {scheme.name} bootstrap does not use `weights` to draw resamples. "
            "Give them to fit_each or map_each instead, or pass frequency= here if "
            "they count individuals."
        )
    if are_samples(data):
        if "strata" not in scheme.takes:
            raise InputError(
                f"A tuple of samples becomes strata, which the {scheme.name} bootstrap "
                "cannot honour. Use method='case', or pass one frame with a column "
                "that says which sample each row is from."
            )
        strata = names([SAMPLE, *strata], "strata")
    dataset = Dataset.of(
        as_frame(samples_as_table(data)),
        formula,
        caller_namespace(),
        strata,
        names(cluster, "cluster"),
        frequency,
        weights,
    )
    return long_frame(make_plan(scheme, dataset, as_stream(seed), B), data, lazy)


@public_call
def jackknife(
    data: Data | ArrayLike,
    *,
    strata: Columns = None,
    cluster: Columns = None,
    frequency: str | None = None,
    lazy: bool = False,
) -> pl.DataFrame | pl.LazyFrame:
    """Leave out each row or cluster in turn, stacked in one long frame.

    `summarize_terms` uses the jackknife's own formulas for the standard error and
    bias of the fits, and gives a t interval. A total is scaled up to make up for the
    unit left out.

    Parameters
    ----------
    data : frame, dict of columns, Series or 1-D array
        The sample.
    strata : str or list of str, optional
        The groups within which the sample was drawn. The rest of a unit's stratum then
        takes over its weight, in `resample_weight`; surveys call this JKn.
    cluster : str or list of str, optional
        Leave out these groups whole, in order of first appearance.
    frequency : str, optional
        A column of counts, as for `bootstrap`. Each individual is left out in turn.
    lazy : bool, default False
        Return a LazyFrame, whose rows are made only when asked for.

    Returns
    -------
    polars.DataFrame or polars.LazyFrame
        The columns that `bootstrap` returns; resample k lacks the k-th unit.

    See Also
    --------
    bootstrap : Draw random resamples instead.
    replicate_weights : Use the replicates that come with a survey.
    row_influence : Show how much each row moves the estimates.

    References
    ----------
    Efron, B. (1982). *The Jackknife, the Bootstrap and Other Resampling Plans*. SIAM.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.jackknife([10, 20, 30])["x"].to_list()
    [20, 30, 10, 30, 10, 20]
    """
    frame = as_frame(column_as_table(data))
    strata, cluster = names(strata, "strata"), names(cluster, "cluster")
    dataset = Dataset.of(frame, strata=strata, cluster=cluster, frequency=frequency)
    scheme = StratifiedJackknife() if strata else Jackknife()
    plan = make_plan(scheme, dataset, as_stream(0), dataset.units.count)
    return long_frame(plan, data, lazy)


def long_frame(
    plan: DrawnPlan, data: object, lazy: bool
) -> pl.DataFrame | pl.LazyFrame:
    """Return a plan's rows, lazily if that is asked for or `data` is lazy."""
    is_lazy = flag(lazy, "lazy") or isinstance(data, pl.LazyFrame)
    return lazy_frame(plan) if is_lazy else eager_frame(plan)
