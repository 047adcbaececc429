"""`marginal_each`: a model's average marginal effects, in every resample."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from tidyboot.fitting.driver import run
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.estimators.derived import Derived
from tidyboot.fitting.estimators.marginal import AverageEffects
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.estimators.rebuilt import estimator_of
from tidyboot.fitting.formula_arguments import plan_and_design
from tidyboot.formulas.counterfactuals import Counterfactuals
from tidyboot.formulas.design import Design
from tidyboot.inputs.among import read_among
from tidyboot.inputs.frames import Data
from tidyboot.models.catalog import ModelArgument
from tidyboot.resampling.units import Units
from tidyboot.support.arguments import Columns, choice, flag, names
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers


@public_call
def marginal_each(
    resamples: Data,
    formula: str | None = None,
    variables: Columns = None,
    *,
    model: ModelArgument | None = None,
    contrast: str = "difference",
    at: Mapping[str, Any] | None = None,
    among: pl.Expr | str | Mapping[str, Any] | None = None,
    weights: str | None = None,
    se: str = "classical",
    by: Columns = None,
    derive: Mapping[str, pl.Expr] | None = None,
    rebuild: bool = False,
    inner: int | None = None,
    jackknife: bool = True,
    data: Data | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Compute a model's average marginal effects in each resample.

    A number gets its average slope. A factor or a 0/1 column gets the average
    prediction with every row set to a level, compared with that at the baseline: the
    g-formula. Each resample averages over its own rows, with their weights. Effects
    are on the scale of the response, such as a probability for a logit, and follow a
    variable through every term that uses it.

    Parameters
    ----------
    resamples, formula
        As for `fit_each`.
    variables : str or list of str, optional
        The columns whose effects you want. The default is every predictor, or for a
        ratio every factor and 0/1 column.
    model, weights, se, by, derive, rebuild, inner, jackknife, data, n_jobs, progress
        As for `fit_each`. The weights apply to the fit and to the average.
    contrast : {"difference", "ratio"}
        How a level is compared with the baseline. A ratio is tested against 1.
    at : dict, optional
        Give every row these values, as in `{"age": [20, 40]}`; each combination gets
        its own terms. Without `variables`, the terms are the average predictions there.
    among : expression, str or dict, optional
        Average only over these rows, as with `pl.col("treated") == 1` or
        `{"treated": 1}` for the effect on the treated. The fit uses all the rows.

    Returns
    -------
    polars.DataFrame
        A fits frame, with terms such as "age", "race[T.b]", "smoke at age=20" or "mean
        at age=20". It has the columns of `at`.
        `ols_se` or `model_se` is the delta method's, which holds the covariates fixed;
        it is null for a model given as a callable.

    See Also
    --------
    summarize_terms : Turn the fits into standard errors and confidence intervals.
    predict_each : Predict for particular rows.

    References
    ----------
    Hernán, M. A. and Robins, J. M. (2020). *Causal Inference: What If*, chapter 13.
    Chapman & Hall.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_cps().head(2000), 200, seed=1)
    >>> formula = "I(parttime == 'yes') ~ education + smsa"
    >>> fits = tb.marginal_each(boots, formula, model="logit")
    >>> tb.summarize_terms(fits)["term"].to_list()
    ['education', 'smsa[T.yes]']
    """
    workers, by = Workers(n_jobs, progress), names(by, "by")
    variables, jackknife = names(variables, "variables"), flag(jackknife, "jackknife")
    choice(contrast, "contrast", ("difference", "ratio"))
    chosen_rows = read_among(among)
    read = [] if chosen_rows is None else chosen_rows.meta.root_names()
    plan, design, chosen = plan_and_design(
        resamples,
        formula,
        model,
        weights,
        se,
        by,
        data,
        read,
        predicts=True,
        rebuild=flag(rebuild, "rebuild"),
    )

    def make(own: Design, rows: pl.DataFrame, units: Units) -> Estimator:
        fit = ModelEstimator(own, rows, units, chosen, se, with_covariance=True)
        wanted = Counterfactuals(own, variables, at, contrast, by, design)
        return AverageEffects(fit, wanted, chosen_rows)

    estimator = estimator_of(make, design, plan)
    if derive is not None:
        estimator = Derived(estimator, derive)
    return run(plan, [estimator], by, workers, jackknife=jackknife, inner=inner).frame()
