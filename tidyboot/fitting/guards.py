"""Catch resamples that do not suit the fit, which would give a false SE."""

import numpy as np

from tidyboot.errors import InputError, warn
from tidyboot.fitting.results import Originals
from tidyboot.fitting.source import Source
from tidyboot.models.solver import Estimates
from tidyboot.support.arrays import Flags, Floats

_RESAMPLES_TO_JUDGE = 20
_RESAMPLES_TO_SEE_MOVEMENT = 2000


def check_spread(
    source: Source, fits: Estimates, originals: Originals, labels: list[str]
) -> None:
    """Refuse or warn of outputs that the resamples cannot move."""
    alone = originals.n_units == 1
    if alone.all():
        raise InputError(
            "The rows of each estimate lie in one cluster, so resampling cannot vary "
            "them. Cluster by a finer column than `by`, or check the gaps."
        )
    unmoved = _unmoved(fits.estimate, originals.model_se)
    is_fixed_x = source.label.startswith("fixed-x")
    if is_fixed_x and unmoved.all():
        raise InputError(
            "These resamples keep every row and change only a response that is not "
            "used here, so every fit is the same. Use the response that bootstrap was "
            "given."
        )
    # A bare statistic, such as a count or a tied median, may rightly stay put.
    stuck = alone | unmoved & (source.keeps_rows | (originals.model_se > 0))
    if stuck.any():
        warn(
            f"{', '.join(np.array(labels)[stuck][:8])} is the same in every resample, "
            f"so its SE of 0 and its p-value mean nothing. {_why_stuck(source)}"
        )
    elif is_fixed_x and source.count >= _RESAMPLES_TO_JUDGE:
        offset = np.abs(fits.estimate.mean(axis=0) - originals.estimate)
        mc_error = fits.estimate.std(axis=0) / np.sqrt(source.count)
        if (offset > 6 * mc_error).any() and not np.isnan(originals.model_se).all():
            warn_of_other_model()


def warn_of_other_model() -> None:
    """Say that plain residual or wild resamples seem to come from another fit."""
    warn(
        "These resamples keep every row and change the response, but they are not "
        "centred on this fit. Residual and wild resamples are valid only for the "
        "formula, rows and unweighted least-squares fit that they were made from; "
        "otherwise use method='case'."
    )


def _unmoved(estimates: Floats, model_se: Floats) -> Flags:
    enough = estimates[:_RESAMPLES_TO_SEE_MOVEMENT]
    highest, lowest = np.fmax.reduce(enough), np.fmin.reduce(enough)
    rounding = np.fmax(1e-13 * np.abs(highest), 1e-9 * model_se)
    return np.asarray(highest - lowest <= rounding)


def _why_stuck(source: Source) -> str:
    causes = [
        "Bayesian resamples differ only in `resample_weight`, so a statistic must use "
        "it: a mean is pl.col('x').dot('resample_weight')."
        if source.label.startswith("bayesian")
        else "Residual and wild resamples differ only in the response."
    ] * source.keeps_rows
    return " ".join(
        [
            *causes,
            "It may rest on a single row or cluster, or on heavily tied values; if so, "
            "merge groups or use finer clusters.",
        ]
    )
