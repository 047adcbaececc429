"""`predict_each`: a model's predictions for new rows, from every resample."""

from __future__ import annotations

import polars as pl

from tidyboot.errors import InputError
from tidyboot.fitting.driver import run
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.estimators.predictions import (
    MeanPredictions,
    ObservationPredictions,
)
from tidyboot.fitting.estimators.rebuilt import estimator_of
from tidyboot.fitting.formula_arguments import plan_and_design
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.catalog import ModelArgument
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.resampling.units import Units
from tidyboot.support.arguments import Columns, choice, flag, names
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers


@public_call
def predict_each(
    resamples: Data,
    formula: str | None,
    new_data: Data,
    *,
    model: ModelArgument | None = None,
    kind: str = "mean",
    weights: str | None = None,
    se: str = "classical",
    by: Columns = None,
    rebuild: bool = False,
    inner: int | None = None,
    jackknife: bool = True,
    data: Data | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Predict for each row of `new_data` from a fit to each resample.

    A GLM predicts on the scale of the response. A transformed response such as
    `log(y)` stays on its transformed scale. An `offset()` in the formula is read from
    `new_data`; a callable model with an offset or exposure of its own is refused.

    Parameters
    ----------
    resamples : frame
        As for `fit_each`.
    formula : str or None
        The model; None takes the formula given to `bootstrap`.
    new_data : frame
        The rows to predict for. Its columns are copied into the fits and summary.
    model, weights, se, by, inner, jackknife, data, n_jobs, progress
        As for `fit_each`. Each `by` group predicts for every row of `new_data`.
    rebuild : bool, default False
        As for `fit_each`: `new_data` is coded with each resample's own means and
        knots. It is for `kind="mean"`.
    kind : {"mean", "observation"}
        Predict the mean, or one new observation. The latter adds a drawn,
        leverage-adjusted residual, or for a GLM draws from the fitted family. That
        needs a response that the family can give: 0 or 1 for the binomial, and whole
        numbers for the Poisson and negative binomial. Tweedie is not supported.
    seed : int, default 0
        Seeds the draws of `kind="observation"`.

    Returns
    -------
    polars.DataFrame
        A fits frame whose terms are "row 0", "row 1" and so on.

    See Also
    --------
    summarize_terms : Turn the fits into confidence or prediction intervals.
    plot_predictions : Draw those intervals as a band.
    derive_terms : Compare two predictions.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and Their Application*,
    section 6.3. Cambridge University Press.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.predict_each(boots, "violent ~ poverty", {"poverty": [10, 20]})
    >>> tb.summarize_terms(fits)["estimate"].round().to_list()
    [404.0, 894.0]
    """
    workers, by = Workers(n_jobs, progress), names(by, "by")
    is_mean = choice(kind, "kind", ("mean", "observation")) == "mean"
    if inner is not None and not is_mean:
        raise InputError("`inner` is for kind='mean', not 'observation'. Leave it out.")
    if flag(rebuild, "rebuild") and not is_mean:
        raise InputError(
            "rebuild=True is for kind='mean', since a new observation's error comes "
            "from the original fit, whose terms and scale it must share. Leave it out."
        )
    new_rows, stream = as_frame(new_data, "new_data"), as_stream(seed)
    plan, design, chosen = plan_and_design(
        resamples, formula, model, weights, se, by, data, predicts=True, rebuild=rebuild
    )

    def make(design: Design, rows: pl.DataFrame, units: Units) -> Estimator:
        new = design.encode_new(new_rows)
        linear = ModelEstimator(design, rows, units, chosen, se, new.X)
        if is_mean:
            return MeanPredictions(linear, new_rows, new.offset)
        return ObservationPredictions(linear, new_rows, new.offset, stream)

    return run(
        plan,
        [estimator_of(make, design, plan)],
        by,
        workers,
        jackknife=flag(jackknife, "jackknife") and is_mean,
        inner=inner,
    ).frame()
