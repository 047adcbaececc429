"""`permute`: data in, permutations out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.formulas.expressions import caller_namespace
from tidyboot.inputs.frames import (
    Data,
    as_frame,
    require_columns,
    samples_as_table,
)
from tidyboot.lazy import pd
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.catalog import make_plan
from tidyboot.resampling.schemes.freedman_lane import FreedmanLane
from tidyboot.resampling.schemes.permutation import Permutation
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.resampling.verbs import long_frame
from tidyboot.support.arguments import Columns, names
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call


@overload
def permute(
    data: pl.DataFrame | pd.DataFrame,
    columns: str | Sequence[str],
    B: int = ...,
    *,
    seed: Seed = ...,
    strata: Columns = ...,
    cluster: Columns = ...,
    frequency: str | None = ...,
    formula: str | None = ...,
    weights: str | None = ...,
    lazy: Literal[False] = ...,
) -> pl.DataFrame: ...
@overload
def permute(
    data: Data,
    columns: str | Sequence[str],
    B: int = ...,
    *,
    seed: Seed = ...,
    strata: Columns = ...,
    cluster: Columns = ...,
    frequency: str | None = ...,
    formula: str | None = ...,
    weights: str | None = ...,
    lazy: bool = ...,
) -> Any: ...
@public_call
def permute(
    data: Data,
    columns: str | Sequence[str],
    B: int = 2000,
    *,
    seed: Seed = None,
    strata: Columns = None,
    cluster: Columns = None,
    frequency: str | None = None,
    formula: str | None = None,
    weights: str | None = None,
    lazy: bool = False,
) -> pl.DataFrame | pl.LazyFrame:
    """Shuffle some columns B times, to test that they make no difference.

    `fit_each` and `map_each` take the result, and `summarize_terms` gives the observed
    value and its p-value. `fit_each` leaves out the terms that the shuffle does not
    test, such as the intercept and covariates.

    Parameters
    ----------
    data : frame, dict of columns or tuple of samples
        The sample. A tuple of samples is stacked in `x`, and numbered in `sample`.
    columns : str or list of str
        The columns to shuffle together. Rows with a missing value in them are dropped.
        With `formula`, the predictors to test, or an interaction such as "a:b".
    B : int, default 2000
        How many random permutations to draw.
    seed : int, Generator or SeedSequence, optional
        Makes the permutations reproducible. Permutation k does not depend on B.
    strata : str or list of str, optional
        Shuffle only within these groups, such as pairs or blocks.
    cluster : str or list of str, optional
        Shuffle among these groups whole. `columns` must not vary within them, unless
        `formula` has a column, such as the year, that lines up their rows.
    frequency : str, optional
        A column of counts: each row stands for that many individuals, who are
        shuffled. The result is that of the table expanded to a row for each of them.
    formula : str, optional
        Test `columns` as predictors in this least-squares model, allowing for its
        other terms, by Freedman and Lane's method. The residuals of the model without
        the terms that use `columns` are shuffled and added to its fitted values.
        `fit_each` takes this formula as its default. Clusters must be of equal size.
        It may absorb fixed effects, as in "y ~ x | unit + year". If a unit's errors
        are correlated over time, pass cluster="unit" too.
    weights : str, optional
        With `formula`, a column of precision weights, which `fit_each` then uses too.
        Each residual is multiplied by the root of its weight before it is shuffled.
    lazy : bool, default False
        Return a LazyFrame, whose rows are made only when asked for.

    Returns
    -------
    polars.DataFrame or polars.LazyFrame
        The columns that `bootstrap` returns, then `shuffled_from`, the row of `data`
        that gave the shuffled values, and `shuffled_columns`, which marks the frame as
        a permutation. With `formula`, `unshuffled_response` is the observed response.

    See Also
    --------
    bootstrap : Standard errors and confidence intervals.
    plot_distribution : Draws the permutations, and shades the p-value.

    Notes
    -----
    If b permutations are at least as extreme as the data, the one-sided p-value is
    (b + 1) / (B + 1). The two-sided one is twice the smaller of these, as in SciPy.

    With `formula`, the shuffled residuals are adjusted so that the reduced model keeps
    its fitted values and residual sum of squares. That changes no tested t statistic.
    For one tested term, comparing coefficients then gives the same p-value as comparing
    their classical t statistics.

    Testing "a" in "y ~ a * b" asks whether `a` has any effect at all, and every row of
    the summary tests that. Only "a:b" asks whether the effect of `a` depends on `b`.

    References
    ----------
    Freedman, D. and Lane, D. (1983). A nonstochastic interpretation of reported
    significance levels. Journal of Business and Economic Statistics 1, 292-298.

    Phipson, B. and Smyth, G. K. (2010). Permutation p-values should never be zero.
    Statistical Applications in Genetics and Molecular Biology 9, article 39.

    Examples
    --------
    >>> import tidyboot as tb
    >>> perms = tb.permute(tb.load_crime(), "poverty", 999, seed=1)
    >>> summary = tb.summarize_terms(tb.fit_each(perms, "violent ~ poverty"))
    >>> summary["term"].item(), summary["p_value"].item()
    ('poverty', 0.002)
    """
    frame = as_frame(samples_as_table(data))
    if isinstance(columns, int) or not len(names(columns, "columns")):
        raise InputError(
            "`columns` must name what to shuffle, as in tb.permute(data, 'group', "
            f"B=2000). The data has {listing(frame.columns)}."
        )
    shuffled, B = names(columns, "columns"), resample_count(B)
    strata, cluster = names(strata, "strata"), names(cluster, "cluster")
    _check_roles(frame, shuffled, frequency, formula, weights)
    if both := [name for name in shuffled if name in (*strata, *cluster)]:
        raise InputError(
            f"{listing(both)} is in `columns` and also in `strata` or `cluster`, which "
            "say how to shuffle other columns. Leave it out of one of them."
        )
    if formula is None and {*frame.columns} <= {*shuffled, frequency}:
        raise InputError(
            "Shuffling every column together only reorders the rows. Name just the "
            "groups or the predictor to test, in data that also has the outcome."
        )
    dataset = Dataset.of(
        frame, formula, caller_namespace(), strata, cluster, frequency, weights=weights
    )
    if formula is None:
        dataset = dataset.complete_in(shuffled)
    scheme = (Permutation if formula is None else FreedmanLane)(tuple(shuffled))
    plan = make_plan(scheme, replace(dataset, may_be_alone=True), as_stream(seed), B)
    return long_frame(plan, data, lazy)


def _check_roles(
    frame: pl.DataFrame,
    shuffled: Sequence[str],
    frequency: object,
    formula: object,
    weights: object,
) -> None:
    terms = [name for name in shuffled if ":" in name and name not in frame.columns]
    if terms and formula is None:
        raise InputError(
            f"{terms[0]!r} is not a column. To test it as an interaction, also give "
            f"permute the model, as in formula='y ~ {terms[0].replace(':', ' * ')}'."
        )
    require_columns(frame, [n for n in shuffled if n not in terms], "`columns`")
    if isinstance(frequency, str) and frequency in (*shuffled, weights):
        raise InputError(
            f"{frequency!r} holds the counts, so it cannot also be in `columns` or "
            "`weights`. Pass it only as `frequency`."
        )
    if weights is not None and formula is None:
        raise InputError(
            "permute takes `weights` only with `formula`. Give the weights to fit_each "
            "or map_each, or pass them as frequency= if they count individuals."
        )
