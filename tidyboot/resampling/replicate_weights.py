"""`replicate_weights`: a survey's own columns of weights, as resamples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tidyboot.errors import InputError, InputTypeError, counted, listing, warn
from tidyboot.formulas.usable_rows import usable_rows, weight_columns
from tidyboot.inputs.frames import Data, as_frame, floats, pick, require_columns
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.reweighted import GivenWeights
from tidyboot.resampling.stream import as_stream
from tidyboot.resampling.verbs import long_frame
from tidyboot.support.arguments import choice, names, proportion
from tidyboot.support.arrays import Floats
from tidyboot.support.public import public_call

_METHODS = {
    "jk1": "JK1",
    "jkn": "JKn",
    "brr": "BRR",
    "fay": "Fay",
    "sdr": "successive difference",
    "bootstrap": "bootstrap",
}
_ROWS_TO_JUDGE = 5000
# Calibration and finite population corrections move a variance by less than this
# factor.
_PLAUSIBLE = 1.7


@public_call
def replicate_weights(
    data: Data,
    columns: str | Sequence[str] | pl.Expr,
    *,
    weights: str,
    method: str,
    rho: float | None = None,
    scale: ArrayLike | None = None,
    center: str | None = None,
    df: float | None = None,
    lazy: bool = True,
) -> pl.DataFrame | pl.LazyFrame:
    """Turn a survey's columns of replicate weights into resamples.

    `fit_each` and `map_each` then use the main weights for the estimate, and each
    replicate in turn for its standard error. If replicate r gives t_r, the variance is
    the sum of scale (t_r - center)², and `summarize_terms` gives a t interval.

    Parameters
    ----------
    data : frame or dict of columns
        The survey. Filter it here for a subpopulation.
    columns : list of str, polars selector or str
        The R columns of replicate weights, or a regular expression that their names
        contain, such as "^PWGTP[0-9]+$". They are whole weights, and not multipliers of
        the main ones. Zeros are allowed. So are negative weights, for sums, means,
        variances, correlations and least squares.
    weights : str
        The column of main weights.
    method : {"jk1", "jkn", "brr", "fay", "sdr", "bootstrap"}
        How the replicates were made, as the survey's documentation says: a jackknife
        without or with strata, balanced repeated replication, Fay's method, successive
        differences, or a bootstrap.
    rho : float, optional
        Fay's coefficient, such as 0.5 for PISA. "fay" needs it.
    scale : float or list of float, optional
        The multiplier of every replicate, or of each; R's `scale` times `rscales`. The
        default is (R - 1)/R for "jk1", 1/R for "brr", 1/(R(1 - rho)²) for "fay", 4/R
        for "sdr" and 1/(R - 1) for "bootstrap". For "jkn" it is (m - 1)/m in a stratum
        of m clusters, if the weights show m.
    center : {"mean", "estimate"}, optional
        The mean of the replicates, which is the default, or the full-sample estimate,
        which is R's `mse=TRUE`.
    df : float, optional
        The degrees of freedom. The default is the rank of the replicate weights less
        1, among the rows that an estimate uses.
    lazy : bool, default True
        Pass False to make the rows of every replicate, which the other verbs never
        need.

    Returns
    -------
    polars.LazyFrame or polars.DataFrame
        `resample` (1 to R), `source_row`, the data's other columns, the replicate's
        weight in `resample_weight`, and `replicate_scale` and `replicate_design`, which
        keep these arguments. A replicate lacks the rows to which it gives no weight.

    See Also
    --------
    jackknife, bootstrap : For a survey that names its strata and clusters.

    References
    ----------
    Wolter, K. M. (2007). *Introduction to Variance Estimation*, 2nd ed. Springer.

    Lumley, T. (2004). Analysis of complex survey samples. Journal of Statistical
    Software 9(8), 1-19.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> survey = {
    ...     "y": [1, 2, 6],
    ...     "w": [10, 10, 10],
    ...     "w1": [0, 15, 15],
    ...     "w2": [15, 0, 15],
    ...     "w3": [15, 15, 0],
    ... }
    >>> replicates = tb.replicate_weights(survey, "w[0-9]", weights="w", method="jk1")
    >>> summary = tb.summarize_terms(tb.map_each(replicates, pl.sum("y")))
    >>> summary["estimate"][0], round(summary["boot_se"][0], 2)
    (90.0, 45.83)
    """
    method = choice(
        method.lower() if isinstance(method, str) else method, "method", _METHODS
    )
    if not weight_columns(weights):
        raise InputTypeError("`weights` must name the column of the main weights.")
    if (rho is None) == (method == "fay"):
        raise InputError(
            "method='fay' needs `rho`, Fay's coefficient, such as 0.5 for PISA. No "
            "other method takes it."
        )
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise InputError(f"`df` must be a positive number, not {df!r}.")
    frame = as_frame(data)
    require_columns(frame, [weights], "`weights`")
    chosen = _chosen(frame, columns, weights)
    replicates = pick(frame, chosen)
    for column in pick(frame, [weights, *chosen]):
        _require_numbers(column)
    usable_rows(frame, [], weights, tell=True)
    factors = _some_factors(replicates, frame.get_column(weights))
    if scale is None:
        scales = _default_scales(method, rho, replicates, frame.get_column(weights))
        _warn_of_another_method(factors, scales, method)
    else:
        scales = _stated_scales(scale, len(chosen))
    scheme = GivenWeights(
        replicates,
        scales,
        weights,
        f"{_METHODS[method]} replicates",
        choice("mean" if center is None else center, "center", ["mean", "estimate"]),
        None if df is None else float(df),
    )
    dataset = Dataset.of(pick(frame, [n for n in frame.columns if n not in chosen]))
    plan = scheme.plan_class()(scheme, dataset, as_stream(0), len(chosen))
    return long_frame(plan, None, lazy)


def _chosen(frame: pl.DataFrame, columns: object, weights: str) -> list[str]:
    """List the replicate columns; a pattern may also catch the main weights."""
    if isinstance(columns, pl.Expr):
        try:
            found = frame.clear().select(columns).columns
        except pl.exceptions.PolarsError as error:
            raise InputError(f"`columns` does not suit the data: {error}") from None
    elif isinstance(columns, str):
        try:
            found = [*filter(re.compile(columns).search, frame.columns)]
        except re.error as error:
            raise InputError(
                f"`columns` is not a regular expression ({error}). Write one such as "
                "'^repwt[0-9]+$', or pass a list of names."
            ) from None
    else:
        found = names(columns, "columns")
    require_columns(frame, found, "`columns`")
    found = [name for name in found if name != weights]
    if len(found) < 2:
        raise InputError(
            f"`columns` gives {counted(len(found), 'column')} of replicate weights, "
            "but at least two are needed. Pass their names, or a pattern such as "
            f"'^repwt[0-9]+$'; capitals matter. The data ends with "
            f"{listing(frame.columns[-3:])}."
        )
    return found


def _require_numbers(column: pl.Series) -> None:
    if column.dtype == pl.String:
        refuse_misread_text(column, could_be_factor=False)
    if not column.dtype.is_numeric():
        raise InputTypeError(
            f"The weights in {column.name!r} are {column.dtype}. Name only numeric "
            "columns in `columns` and `weights`."
        )
    if column.has_nulls() or (column.dtype.is_float() and not column.is_finite().all()):
        raise InputError(
            f"The weights in {column.name!r} have missing or infinite values. Drop the "
            "rows that are not part of the sample, or fill their weights with 0."
        )


def _some_factors(replicates: pl.DataFrame, main: pl.Series) -> Floats:
    """Return the replicates over the main weights, for rows spread through the data."""
    rows = np.flatnonzero(floats(main) > 0)
    rows = rows[:: len(rows) // _ROWS_TO_JUDGE + 1]
    some, weights = replicates[rows].cast(pl.Float64).to_numpy(), floats(main[rows])
    totals = some.sum(axis=0) / weights.sum()
    typical = float(np.median(totals))
    if not 1 / _PLAUSIBLE < typical < _PLAUSIBLE:
        raise InputError(
            f"The replicate weights add up to {typical:.3g} times the main weights in "
            f"{main.name!r}, where the two should be about equal. Check `columns` and "
            "`weights`. If the replicates are multipliers, first make them weights "
            f"with data.with_columns(pl.col(columns) * pl.col({main.name!r}))."
        )
    # With few clusters a replicate's total may stray far, so judge it by the others.
    usual = np.quantile(np.abs(totals - 1), 0.75)
    if (odd := np.abs(totals - 1) > 0.5 + 10 * usual).any():
        warn(
            f"{listing(np.array(replicates.columns)[odd].tolist())} adds up to far "
            "more or less than the other replicate weights. If it is not one of them, "
            "the SEs are wrong: leave it out of `columns`."
        )
    return np.asarray(some / weights[:, None])


def _default_scales(
    method: str, rho: float | None, replicates: pl.DataFrame, main: pl.Series
) -> Floats:
    if method == "jkn":
        return np.array([_jkn_scale(column, floats(main)) for column in replicates])
    R = replicates.width
    kept = 1 - (proportion(rho, "rho") if rho else 0)
    others = {"jk1": (R - 1) / R, "sdr": 4 / R, "bootstrap": 1 / (R - 1)}
    return np.full(R, others.get(method, 1 / (R * kept**2)))


def _jkn_scale(replicate: pl.Series, main: Floats) -> float:
    """Read (m - 1) / m off a replicate that multiplies a stratum by m / (m - 1)."""
    factors = floats(replicate)[main > 0] / main[main > 0]
    raised = factors[(factors != 0) & (np.abs(factors - 1) > 1e-5)]
    scale = 1 / raised.mean() if len(raised) else 0
    m = round(1 / (1 - scale)) if 0 < scale < 1 else 0
    if m < 2 or not np.allclose(raised, m / (m - 1), rtol=1e-4):
        raise InputError(
            "method='jkn' needs `scale`, as these weights do not show the size of each "
            "stratum. Pass the multipliers from the survey's documentation, one for "
            "each replicate. They are (m - 1)/m for a stratum of m clusters, or 1 if a "
            "stratum of two has only one replicate (JK2)."
        )
    return (m - 1) / m


def _stated_scales(scale: ArrayLike, count: int) -> Floats:
    try:
        scales = np.broadcast_to(np.asarray(scale, float), count).copy()
    except (TypeError, ValueError):
        scales = np.zeros(count)
    if not (np.isfinite(scales).all() and scales.min() >= 0 and scales.any()):
        raise InputError(
            f"`scale` must be one positive number, or {count} of them: one for each "
            "column of replicate weights."
        )
    return scales


def _warn_of_another_method(factors: Floats, scales: Floats, method: str) -> None:
    """Check that the scale suits the weights, whatever the method.

    If only one row has a value, the estimated variance of the total is its square. So
    for each row, the sum of scale (factor - 1)² should be about 1.
    """
    sums = np.square(factors - 1) @ scales
    ratio = float(np.median(sums[sums > 1e-3])) if (sums > 1e-3).any() else 0
    if not 1 / _PLAUSIBLE < ratio < _PLAUSIBLE:
        warn(
            f"These replicate weights do not vary as those of method={method!r} do, so "
            f"the SEs may be about {ratio**0.5:.2g} times the right ones. Check "
            "`method`, `rho` and `columns` against the survey's documentation. If they "
            "are right, pass its multiplier as `scale`."
        )
