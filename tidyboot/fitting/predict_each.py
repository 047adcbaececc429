"""`predict_each`: a model's predictions for new rows, from every resample."""

from dataclasses import replace

import numpy as np
import polars as pl

from tidyboot.errors import InputError, warn, warn_once
from tidyboot.fitting.guards import check_spread
from tidyboot.fitting.refit import Refit
from tidyboot.fitting.request import likely_cause, read_request
from tidyboot.fitting.results import (
    Originals,
    fits_frame,
    output_names,
    p_values,
    report_failures,
    require_room,
)
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.catalog import ModelArgument, resolve_model
from tidyboot.models.linear.heteroskedasticity import variance_test
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.sandwich import STANDARD_ERRORS
from tidyboot.models.solver import Estimates, Model
from tidyboot.resampling.stream import Seed, Stream, as_stream
from tidyboot.support.arguments import Columns, choice
from tidyboot.support.arrays import Floats
from tidyboot.support.blas import single_threaded_blas
from tidyboot.support.column_names import free_name
from tidyboot.support.workers import Workers


@warn_once()
@single_threaded_blas()
def predict_each(
    resamples: Data,
    formula: str | None,
    new_data: Data,
    *,
    model: ModelArgument = "ols",
    kind: str = "mean",
    weights: str | None = None,
    se: str = "classical",
    by: Columns = None,
    data: Data | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Predict for each row of `new_data` from a fit to each resample.

    A GLM predicts on the scale of the response. A transformed response such as
    `log(y)` stays on its transformed scale.

    Parameters
    ----------
    resamples : frame
        As for `fit_each`.
    formula : str or None
        The model; None takes the formula given to `bootstrap`.
    new_data : frame
        The rows to predict for. Its columns are carried into the fits and summary.
    model, weights, se, by, data, n_jobs, progress
        As for `fit_each`. Each `by` group predicts for every row of `new_data`.
    kind : {"mean", "observation"}
        Predict the mean, or one new observation. The latter adds a drawn,
        leverage-adjusted residual, or for a GLM draws from the fitted family.
    seed : int, default 0
        Seeds the draws of `kind="observation"`.

    Returns
    -------
    polars.DataFrame
        A fits frame whose terms are "row 0", "row 1" and so on.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.predict_each(boots, "violent ~ poverty", {"poverty": [10, 20]})
    >>> tb.summarize_terms(fits)["estimate"].round().to_list()
    [404.0, 894.0]
    """
    workers, chosen = Workers(n_jobs, progress), resolve_model(model)
    choice(kind, "kind", ("mean", "observation"))
    choice(se, "se", STANDARD_ERRORS)
    new_rows, stream = as_frame(new_data, "new_data"), as_stream(seed)
    source, design, groups = read_request(
        resamples, formula, chosen, weights, se, by, data
    )
    for name in set(groups.columns).intersection(new_rows.columns):
        raise InputError(
            f"Each `by` group predicts for every row of `new_data`, so `new_data` "
            f"cannot have its own {name!r}. Drop that column."
        )
    new = design.encode_new(new_rows)
    require_room(source.count, len(new.X) * groups.count)
    job = Refit(source, design, chosen, se, groups, new.X)
    fits = Estimates.concatenate(
        workers.run(job, source.count, job.batch_size, in_python=chosen.runs_python)
    )
    outputs = groups.label(_outputs(new_rows, kind))
    labels = output_names(outputs, groups.columns)
    report_failures(fits, labels, likely_cause(job))
    originals = job.originals(accelerate=kind == "mean")
    check_spread(source, fits, originals, labels)
    offset = np.tile(new.offset, groups.count)
    fits, originals = _on_response_scale(chosen, fits, originals, offset)
    if kind == "observation":
        _draw_observations(job, fits, originals, stream)
    return fits_frame(
        source, outputs, fits, p_values(fits), originals, chosen.se_column
    )


def _outputs(new_rows: pl.DataFrame, kind: str) -> pl.DataFrame:
    return pl.DataFrame(
        [
            pl.Series("term", [f"row {i}" for i in range(new_rows.height)]),
            *(
                column.alias(free_name(column.name, new_rows.columns))
                for column in new_rows
            ),
            pl.Series("kind", [kind] * new_rows.height),
        ]
    )


def _on_response_scale(
    model: Model, fits: Estimates, originals: Originals, offset: Floats
) -> tuple[Estimates, Originals]:
    """Apply the inverse link; standard errors follow by the delta method."""
    means, slopes = model.mean(fits.estimate + offset)
    mean, slope = model.mean(originals.estimate + offset)
    return replace(
        fits, estimate=means, std_error=fits.std_error * abs(slopes)
    ), replace(
        originals,
        estimate=mean,
        model_se=originals.model_se * abs(slope),
        std_error=originals.std_error * abs(slope),
        acceleration=originals.acceleration * np.sign(slope),
    )


def _draw_observations(
    job: Refit, fits: Estimates, originals: Originals, stream: Stream
) -> None:
    if not job.source.has_original or job.source.is_jackknife:
        raise InputError(
            "kind='observation' needs bootstrap resamples and the original sample's "
            "residuals. Use tb.bootstrap, and with a plain frame pass data=."
        )
    # One draw serves every row of a resample, so that a band has smooth edges.
    uniforms = stream.branch("observations").uniforms(1, 0, job.source.count)
    fits.std_error[:] = originals.std_error[:] = np.nan
    for group in job.groups:
        at, solver = group.outputs, group.solver
        fits.estimate[:, at] = job.model.observe(
            solver.problem, fits.estimate[:, at], uniforms
        )
        variance = job.model.observation_variance(solver.problem)
        originals.model_se[at] = np.sqrt(originals.model_se[at] ** 2 + variance)
        if isinstance(solver, LeastSquares) and (test := variance_test(solver)).rejects:
            warn(
                "An interval for a new observation assumes errors of constant "
                f"variance, which the Breusch-Pagan test rejects (p = "
                f"{test.p_value:.2g}), so it is too wide for some rows and too narrow "
                "for others. Transform the response, or predict two quantiles with "
                "model=tb.Quantile(q).",
                topic="heteroskedasticity",
            )
