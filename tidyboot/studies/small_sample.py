"""The original fit with CR2 or CR3 standard errors, for the studies that report it."""

from dataclasses import replace

import numpy as np

from tidyboot.errors import InputError
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.models.estimates import Estimates
from tidyboot.models.linear.absorbing import fit_over_units
from tidyboot.models.solver import Model


def small_sample_fit(estimator: ModelEstimator, kind: str) -> Estimates:
    """Give the estimates with "CR2" or "CR3" errors, over the clusters or the rows.

    `df` holds each term's own degrees of freedom, and `std_error` includes CR3's scale.
    """
    problem = estimator.problem
    require_least_squares(problem.model, kind)
    if kind == "CR3" and problem.sample.instruments is not None:
        raise InputError("'CR3' is not available with instruments. Use 'CR2'.")
    fit, groups = estimator.original(), problem.clusters
    if groups is None:
        groups = np.arange(len(problem.sample.y))
    linear = fit_over_units(problem, kind, groups)
    std_error, df = linear.errors(kind, groups)
    return replace(fit, std_error=std_error[None], df=df[None], covariance=None)


def require_least_squares(model: Model, kind: str) -> None:
    """Refuse CR2 and CR3 for any other model."""
    if not model.is_least_squares:
        raise InputError(
            f"{kind!r} standard errors are for least squares. Leave `model` out, or "
            f"leave {kind!r} out and use the bootstrap's case resampling, which suits "
            "any model and takes cluster=."
        )
