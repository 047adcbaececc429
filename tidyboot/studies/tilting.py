"""Exponential tilting intervals, from one small set of resamples.

A confidence limit is a value of the parameter under which the observed estimate would
be just too surprising. Tilting looks for it among reweightings of the sample. With U_i
the influence of row i on the estimate, a tilt tau gives that row the probability

    p_i = exp(tau U_i) / sum over j of exp(tau U_j).

The limit is the estimate under the weights p, at the tau for which a resample drawn by
p falls beyond the observed estimate with probability (1 - level) / 2. No resample is
drawn by p. An ordinary one that holds row i M_i times is given the importance weight
prod (n p_i)^M_i, so the same resamples serve for every tau. For a jackboot resample, p
is first rescaled over the n - 1 rows that it could draw.

Sources: Efron (1981), Canadian Journal of Statistics 9; Hesterberg, Smoothed bootstrap
and jackboot sampling.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tidyboot.errors import InputError, listing, warn
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.inputs.frames import Data, as_frame, column_as_table
from tidyboot.lazy import optimize
from tidyboot.models.linear.absorbing import linear_fit
from tidyboot.models.linear.ols import OLS
from tidyboot.resampling.batches import CountBatch
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.catalog import resolve_scheme
from tidyboot.resampling.stream import Seed
from tidyboot.studies.from_formula import drawn_counts, model_plan
from tidyboot.support.arguments import proportion
from tidyboot.support.arrays import Floats
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call
from tidyboot.table import as_table

TILTING_RESAMPLES = 200


@public_call
def tilting_interval(
    data: Data | ArrayLike,
    formula: str | None = None,
    *,
    B: int = TILTING_RESAMPLES,
    method: str | Scheme = "case",
    seed: Seed = None,
    level: float = 0.95,
) -> pl.DataFrame:
    """Give an exponential tilting interval for a mean or least-squares coefficients.

    The rows are reweighted in proportion to exp(tau * influence) until a resample
    would reach the observed estimate with probability (1 - level) / 2. The estimate
    under those weights is the limit. That probability comes from reweighting one set
    of resamples, so about 200 are enough.

    Parameters
    ----------
    data : frame, Series or 1-D array
        The sample.
    formula : str, optional
        A model such as "y ~ x", or a column's name for its mean. It can be left out
        when the data is one column.
    B, seed
        As for `bootstrap`.
    method : {"case", "jackboot"}
        How to draw the resamples.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    polars.DataFrame
        `term, estimate, conf_low, conf_high, n_resamples, method, interval, level,
        n_rows`.

    See Also
    --------
    summarize_terms : The other bootstrap intervals.
    coverage_study : Check this interval, with `intervals="tilting"`.

    References
    ----------
    Efron, B. (1981). Nonparametric standard errors and confidence intervals. Canadian
    Journal of Statistics 9, 139-158.

    Hesterberg, T. C. Smoothed bootstrap and jackboot sampling.

    Examples
    --------
    >>> import tidyboot as tb
    >>> row = tb.tilting_interval(tb.load_crime(), "violent", seed=1).row(0, named=True)
    >>> row["term"], row["conf_low"] < row["estimate"] < row["conf_high"]
    ('violent', True)
    """
    frame, scheme = as_frame(column_as_table(data)), resolve_scheme(method)
    level, B = proportion(level, "level"), resample_count(B, 20)
    require_tiltable(scheme)
    if formula is None and frame.width > 1:
        raise InputError(
            "Say what to estimate: a column's name for its mean, or a formula such as "
            f"'y ~ x'. The columns are {listing(frame.columns)}."
        )
    text = frame.columns[0] if formula is None else formula
    mean_of = text if isinstance(text, str) and "~" not in text else None
    if mean_of is not None:
        text = f"`{text}` ~ 1" if text in frame.columns else f"{text} ~ 1"
    plan = model_plan(frame, text, scheme, seed, B)
    tilting = Tilting(plan)
    terms = tilting.terms if mean_of is None else [mean_of]
    low, high = np.transpose([tilting.limits(j, [level])[0] for j in range(len(terms))])
    if undefined := np.array(terms)[np.isnan(low + high)].tolist():
        warn(
            f"A tilting limit is null for {listing(undefined)}: no reweighting of the "
            "rows makes the estimate unlikely enough. Use more rows or a lower level."
        )
    table = {
        "term": terms,
        "estimate": tilting.estimates,
        "conf_low": low,
        "conf_high": high,
        "n_resamples": (~np.isnan(tilting.resampled)).sum(axis=0),
        "method": plan.meaning.label,
        "interval": "tilting",
        "level": level,
        "n_rows": plan.data.height,
    }
    return as_table(pl.DataFrame(table, nan_to_null=True), seed=plan.meaning.seed)


def require_tiltable(scheme: Scheme) -> None:
    """Refuse a scheme whose resamples cannot be reweighted row by row."""
    if not scheme.is_tiltable:
        raise InputError(
            f"Tilting reweights draws of rows, which the {scheme.name} bootstrap "
            "does not make. Use the 'case' or 'jackboot' method with it."
        )


class Tilting:
    """A least-squares fit and its resamples, which give tilting limits for any term.

    Of each resample it keeps the estimates and the sum of its rows' influences, which
    is all that its importance weight depends on.
    """

    def __init__(self, plan: DrawnPlan) -> None:
        self._model = model = ModelEstimator.of_own_formula(plan, OLS(), se=None)
        fits = run(plan, [model], jackknife=False)
        self.terms, self.resampled = fits.terms, fits.estimate
        self.estimates = fits.original.estimate
        fit = linear_fit(model.problem)
        influence = (fit.Q @ fit.readout.T) * fit.residuals[:, None]
        lengths = np.linalg.norm(influence, axis=0)
        self._influence = influence / np.where(lengths > 0, lengths, np.nan)
        batches = drawn_counts(plan, model.batch_size(plan))
        self._sums = np.vstack([counts @ self._influence for _, counts in batches])
        self._omitted = plan.omitted_units(0, plan.B)

    def limits(self, term: int, levels: Sequence[float]) -> Floats:
        """Return (levels, 2) lower and upper limits, NaN where there is none."""
        tails = [(1 - level) / 2 for level in levels]
        tilts = np.array([self._tilt(term, side, t) for t in tails for side in (-1, 1)])
        limits, found = np.full(len(tilts), np.nan), ~np.isnan(tilts)
        if found.any():
            logs = tilts[found, None] * self._influence[:, term]
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            fits = self._model.estimate(CountBatch(weights, copies=False))
            limits[found] = fits.estimate[:, term]
        return limits.reshape(-1, 2)

    def _tilt(self, term: int, side: int, tail: float) -> float:
        """Return tau for the lower (`side` -1) or upper (1) limit, or NaN if none.

        Under that tilt, a share `tail` of the resamples fall on the other side of the
        observed estimate.
        """
        influence, n = side * self._influence[:, term], len(self._influence)
        distance = side * (self.resampled[:, term] - self.estimates[term])
        known = distance[~np.isnan(distance)]
        if np.isnan(influence).any() or not (known < 0).any():
            return math.nan
        beyond = distance <= 1e-12 * np.abs(known).max()
        sums, peak = side * self._sums[beyond, term], influence.max()
        omitted = None if self._omitted is None else self._omitted[beyond]

        def log_excess(tilt: float) -> float:
            weights = np.exp(tilt * (influence - peak))
            mean = weights.mean()
            if omitted is not None:
                mean = np.maximum(n * mean - weights[omitted], 1e-300) / (n - 1)
            log_ratios = tilt * (sums - n * peak) - n * np.log(mean)
            return float(np.logaddexp.reduce(log_ratios) - math.log(tail * len(known)))

        far = next((2.0**k for k in range(1, 8) if log_excess(2.0**k) < 0), None)
        if far is None or log_excess(0) <= 0:
            return math.nan
        return side * float(optimize.brentq(log_excess, 0, far, xtol=1e-9))
