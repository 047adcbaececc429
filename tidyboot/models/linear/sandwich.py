"""Heteroskedasticity- and cluster-robust variances for a block of fits.

The covariance is B M B'. The *bread* B is (X'X)^-1, times the combinations wanted. The
*meat* M is sum x_i x_i' e_i^2 for HC0 (White 1980). HC1 multiplies it by n / df, and
HC2 and HC3 divide each term by 1 - h_i and by its square, for leverages h (MacKinnon
and White 1985). With G clusters, M is the sum of s s' over the clusters' totals s of
x_i e_i, times G / (G - 1) times (n - 1) / df as in Stata, and tests have G - 1 degrees
of freedom.
"""

import numpy as np

from tidyboot.algebra.products import indicator
from tidyboot.models.linear.fitted_rows import SharedRows, StackedRows
from tidyboot.support.arrays import Floats, Ints

_LEVERAGE_POWER = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
STANDARD_ERRORS = ("classical", *_LEVERAGE_POWER, "cluster")
FULL_LEVERAGE = 1 - 1e-9  # A row with more is fitted exactly, but for rounding.
_NEGLIGIBLE_SHARE = 1e-9  # A smaller share of a variance is taken to be rounding.

FittedRows = SharedRows | StackedRows


def robust_covariances(
    kind: str, rows: FittedRows, bread: Floats, n: Floats, df: Floats
) -> tuple[Floats, Floats]:
    """Give `bread @ meat` and (b,) degrees of freedom; `bread` is (b, k, p).

    Multiplying the first by the transposed bread gives the covariances.
    """
    if kind == "cluster":
        meat, clusters = rows.cluster_cross()
        clusters = np.where(clusters > 1, clusters, np.nan)
        correction = clusters / (clusters - 1) * (n - 1) / df
        return bread @ meat * correction[:, None, None], clusters - 1
    squares = rows.residuals() ** 2
    if _LEVERAGE_POWER[kind]:
        return _leverage_adjusted(squares, _LEVERAGE_POWER[kind], rows, bread), df
    half = bread @ rows.cross(squares)
    return half * (n / df)[:, None, None] if kind == "HC1" else half, df


def clustered_variances(influence: Floats, clusters: Ints, df: float) -> Floats:
    """Give one fit's variances from each row's (n, k) part in its estimates' errors."""
    count = int(clusters.max()) + 1
    totals = indicator(clusters, count) @ influence
    correction = count / (count - 1) * (len(clusters) - 1) / (df or np.nan)
    return np.asarray((totals * totals).sum(axis=0) * correction)


def _leverage_adjusted(
    squares: Floats, power: int, rows: FittedRows, bread: Floats
) -> Floats:
    """Return `bread @ meat`, with each squared residual divided by (1 - h)^power."""
    slack = 1 - rows.leverages()
    exact = np.abs(slack) < 1 - FULL_LEVERAGE
    half: Floats = bread @ rows.cross(squares / np.where(exact, np.inf, slack) ** power)
    if exact.any():
        # A row fitted exactly gives 0 / 0, so whatever rests on it has no such SE.
        everywhere = np.ones_like(squares)
        share, whole = (
            np.vecdot(bread @ rows.cross(values), bread)
            for values in (exact * everywhere, everywhere)
        )
        half[share > _NEGLIGIBLE_SHARE * whole] = np.nan
    return half
