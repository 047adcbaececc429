"""`simulate_null`: data and a null hypothesis in, resamples under that null out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, overload

import polars as pl
from numpy.typing import ArrayLike

from tidyboot.errors import InputError, InputTypeError
from tidyboot.inputs.frames import (
    Data,
    as_frame,
    pick,
    require_columns,
    samples_as_table,
)
from tidyboot.inputs.groups import group_codes
from tidyboot.lazy import pd
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.base import Scheme
from tidyboot.resampling.schemes.catalog import make_plan
from tidyboot.resampling.schemes.simulated import GeneratedNull, Hypothesis
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.resampling.verbs import long_frame
from tidyboot.support.arguments import Columns, names
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call


@overload
def simulate_null(
    data: pl.DataFrame | pd.DataFrame,
    null: Hypothesis | Callable[..., Any],
    B: int = ...,
    *,
    seed: Seed = ...,
    strata: Columns = ...,
    cluster: Columns = ...,
    frequency: str | None = ...,
    lazy: Literal[False] = ...,
) -> pl.DataFrame: ...
@overload
def simulate_null(
    data: Data | ArrayLike,
    null: Hypothesis | Callable[..., Any],
    B: int = ...,
    *,
    seed: Seed = ...,
    strata: Columns = ...,
    cluster: Columns = ...,
    frequency: str | None = ...,
    lazy: bool = ...,
) -> Any: ...
@public_call
def simulate_null(
    data: Data | ArrayLike,
    null: Hypothesis | Callable[..., Any],
    B: int = 2000,
    *,
    seed: Seed = None,
    strata: Columns = None,
    cluster: Columns = None,
    frequency: str | None = None,
    lazy: bool = False,
) -> pl.DataFrame | pl.LazyFrame:
    """Simulate B samples in which a null hypothesis is true, in order to test it.

    `fit_each` and `map_each` take the result, and `summarize_terms` gives the observed
    value and its p-value: the share of the samples, counting the data as one, that are
    at least as extreme.

    Parameters
    ----------
    data : frame, dict of columns, Series or array
        The sample. Rows with a missing value in the hypothesis's columns are dropped.
    null : Proportions, Centered, Symmetric or callable
        The null hypothesis. A function `generate(data, rng)` returns one simulated
        sample, as for `Parametric`.
    B, seed, frequency, lazy
        As for `bootstrap`.
    strata : str or list of str, optional
        For `Centered`: resample within these groups.
    cluster : str or list of str, optional
        These groups are the independent units. `Centered` resamples them whole,
        `Symmetric` flips each as one, and `Proportions` draws one value for each.

    Returns
    -------
    polars.DataFrame or polars.LazyFrame
        The columns that `bootstrap` returns, with simulated values in the column that
        the hypothesis names. Then come `unsimulated_value`, its observed value, and
        `simulated_null`, which records the hypothesis. Saved samples from a function
        lack the first, so pass the original sample as `data=` when you fit those.

    See Also
    --------
    permute : Test that a column makes no difference to the others.
    plot_distribution : Draw the null distribution, and shade the p-value.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and Their Application*,
    chapter 4. Cambridge University Press.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> tosses = {"heads": [1] * 28 + [0] * 12}
    >>> null = tb.simulate_null(tosses, tb.Proportions("heads", 0.5), 9999, seed=1)
    >>> summary = tb.summarize_terms(tb.map_each(null, pl.mean("heads")))
    >>> summary["estimate"][0], round(summary["p_value"][0], 2)
    (0.7, 0.02)
    """
    frame, scheme = as_frame(samples_as_table(data)), _as_scheme(null)
    B, strata, cluster = (
        resample_count(B),
        names(strata, "strata"),
        names(cluster, "cluster"),
    )
    for argument, columns in {"strata": strata, "cluster": cluster}.items():
        if columns and argument not in scheme.takes:
            reason = (
                "it already keeps every row in its own group"
                if isinstance(scheme, Hypothesis)
                else "your function makes each sample, and must allow for the design"
            )
            raise InputError(
                f"This null hypothesis has no use for `{argument}`, as {reason}. Leave "
                f"`{argument}` out."
            )
    dataset = Dataset.of(frame, strata=strata, cluster=cluster, frequency=frequency)
    if isinstance(scheme, Hypothesis):
        dataset = _for_hypothesis(dataset, scheme)
    return long_frame(make_plan(scheme, dataset, as_stream(seed), B), data, lazy)


def _as_scheme(null: object) -> Scheme:
    if isinstance(null, Hypothesis):
        return null
    if callable(null) and not isinstance(null, type):
        return GeneratedNull(null)
    raise InputTypeError(
        f"`null` cannot be {null!r}. Pass tb.Proportions('won', 0.5) for shares, "
        "tb.Centered('x', mean=0) for a mean or median, tb.Symmetric('difference') for "
        "pairs, or a function generate(data, rng). To test that two columns are "
        "unrelated, use tb.permute."
    )


def _for_hypothesis(dataset: Dataset, null: Hypothesis) -> Dataset:
    """Drop incomplete rows, and resample within the groups that are compared."""
    used = [null.column, *null.groups]
    require_columns(dataset.data, used, "The null hypothesis")
    if null.column in (*null.groups, *dataset.strata, *dataset.cluster):
        raise InputError(
            f"The null hypothesis is about {null.column!r}, so that cannot also be in "
            "`by`, `strata` or `cluster`. Name a column of groups there."
        )
    dataset = dataset.complete_in(used)
    strata = list(dict.fromkeys([*dataset.strata, *null.groups]))
    if dataset.cluster and null.groups:
        require_columns(dataset.data, dataset.cluster, "`cluster`")
        whole, cut = (
            len(group_codes(pick(dataset.data, columns))[1])
            for columns in (dataset.cluster, {*dataset.cluster, *null.groups})
        )
        if cut > whole:  # Clusters that span the groups, such as pairs, stay whole.
            return dataset
    return replace(dataset, strata=strata)
