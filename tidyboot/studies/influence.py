"""`row_influence`: how much each row moves an estimate and its standard error.

Bootstrapping again without each row would take n bootstraps. But the case resamples
that happen to lack row i are themselves a bootstrap of the sample without it, so the
standard deviation of their estimates is the standard error without that row. They are a
share s = (1 - 1/n)^n of all the resamples, about 37%. Since they are a part of the
whole, the relative change in the standard error has a Monte Carlo error of about
sqrt(1/s - 1) times the relative Monte Carlo error of the standard error itself.

This is the jackknife-after-bootstrap of Efron (1992), Journal of the Royal Statistical
Society B 54.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from tidyboot.errors import InputTypeError
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.jackknife import leave_out_shifts
from tidyboot.formulas.parser import with_offset
from tidyboot.inference.replicates import Replicates
from tidyboot.inputs.frames import (
    Data,
    as_frame,
    float_column,
    require_columns,
    side_by_side,
)
from tidyboot.models.catalog import ModelArgument, resolve_model
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.stream import Seed
from tidyboot.studies.from_formula import drawn_counts, model_plan
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import IN_MEMORY, how_many
from tidyboot.support.column_names import free_name
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers
from tidyboot.table import as_table


@public_call
def row_influence(
    data: Data,
    formula: str,
    *,
    model: ModelArgument = "ols",
    B: int = 10_000,
    seed: Seed = None,
    label: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Show how each term's estimate and bootstrap SE move without each row.

    The SE without a row comes from the case resamples that happen to lack it, about
    37% of them. Among many rows some changes will be large by chance, so read nothing
    into one of less than about four times its `mc_error`.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        The model's formula.
    model : str, model or callable, default "ols"
        As for `fit_each`. Any but least squares is refitted once without each row.
    B, seed
        As for `bootstrap`.
    label : str, optional
        The column that names the rows. The default is the first text column with a
        different value in each row, if there is one.
    n_jobs, progress
        As for `fit_each`.

    Returns
    -------
    polars.DataFrame
        One row for each term and row of the data, with each term's largest changes in
        SE first: `term, source_row`, the label column, `estimate, estimate_without,
        estimate_change, boot_se, boot_se_without, se_change, mc_error`. `se_change` is
        relative: -0.3 means that the SE is 30% smaller without the row. `mc_error` is
        its approximate Monte Carlo error.

    See Also
    --------
    jackknife : Leave out each row in turn, for any statistic.
    plot_residuals : Draw the residuals, and label the largest.

    References
    ----------
    Efron, B. (1992). Jackknife-after-bootstrap standard errors and influence functions.
    Journal of the Royal Statistical Society B 54, 83-127.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.row_influence(tb.load_crime(), "violent ~ poverty", seed=1)["state"][0]
    'DC'
    """
    workers, B = Workers(n_jobs, progress), resample_count(B, 20)
    chosen = resolve_model(model)
    text = with_offset(formula, chosen.offset_column)
    plan = model_plan(as_frame(data), text, Case(), seed, B)
    labels, n = _labels(plan.data, label), plan.data.height
    estimator = ModelEstimator.of_own_formula(plan, chosen, se=None)
    fits = run(plan, [estimator], workers=workers, jackknife=False)
    original = estimator.original()
    shifts = np.hstack(
        [s for _, s in leave_out_shifts(estimator, original, np.arange(n))]
    )
    estimate = original.estimate
    boot_se, without = _standard_errors(plan, fits.estimate - estimate)
    scale, share = np.where(boot_se > 0, boot_se, np.nan), (1 - 1 / n) ** n
    mc_errors = [Replicates.of(column).mc_error for column in fits.estimate.T]
    numbers = {
        "estimate": estimate,
        "estimate_without": estimate + shifts,
        "estimate_change": shifts,
        "boot_se": boot_se,
        "boot_se_without": without,
        "se_change": without / scale - 1,
        "mc_error": mc_errors / scale * np.sqrt(1 / share - 1),
    }
    ranked = np.argsort(-np.abs(numbers["se_change"].T), axis=1, kind="stable")
    rows, terms = ranked.ravel(), np.repeat(np.arange(len(fits.terms)), n)
    ours = [
        float_column(k, np.broadcast_to(v, shifts.shape)[rows, terms])
        for k, v in numbers.items()
    ]
    names = [
        c.alias(free_name(c.name, [c.name], [*numbers, "term"]))
        for c in (side_by_side(labels)[rows] if labels else [])
    ]
    term = pl.Series("term", fits.terms)[terms]
    source_row = pl.Series("source_row", plan.dataset.source_rows[rows])
    return as_table(
        pl.DataFrame([term, source_row, *names, *ours]), seed=plan.meaning.seed
    )


def _labels(data: pl.DataFrame, label: object) -> list[pl.Series]:
    """Return the column that names the rows in a list, which is empty if none does."""
    if label is None:
        text = [c for c in data if c.dtype in (pl.String, pl.Categorical, pl.Enum)]
        return [c for c in text if c.alias("").n_unique() == data.height][:1]
    if not isinstance(label, str):
        raise InputTypeError(f"`label` must be the name of one column, not {label!r}.")
    require_columns(data, [label], "`label`")
    return [data.get_column(label)]


def _standard_errors(plan: DrawnPlan, deviations: Floats) -> tuple[Floats, Floats]:
    """Return each term's SD over all resamples, and over those that lack each row."""
    known = ~np.isnan(deviations)
    values = np.where(known, deviations, 0)
    powers = np.hstack([known, values, values**2])
    sums = np.zeros((plan.rows_each, powers.shape[1]))
    for resamples, counts in drawn_counts(plan, how_many(len(sums), IN_MEMORY)):
        sums += (counts == 0).T.astype(np.float64) @ powers[resamples]
    count, total, squares = np.hsplit(np.vstack([powers.sum(axis=0), sums]), 3)
    count = np.where(count > 1, count, np.nan)
    spread = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
    return spread[:1], spread[1:]
