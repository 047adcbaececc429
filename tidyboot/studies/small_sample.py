"""The original fit with standard errors that stay honest with few rows or clusters.

Least-squares residuals are smaller than the errors, most of all where leverage is high,
so the usual sandwich is too small. With H_g the block of the hat matrix for cluster (or
row) g, both remedies enlarge that cluster's residuals e_g before they enter

    V = (X'X)^-1 [sum over g of X_g' u_g u_g' X_g] (X'X)^-1.

CR2 takes u_g = (I - H_g)^(-1/2) e_g, which makes V unbiased when the errors are
independent and of equal variance. CR3 takes u_g = (I - H_g)^-1 e_g, which is the
jackknife, and is then rescaled. Each term's t has its own degrees of freedom, from
Satterthwaite's approximation. The algebra is in `models/linear/satterthwaite.py`.

Sources: Bell and McCaffrey (2002), Survey Methodology 28, for CR2; Hansen (2025),
Journal of Applied Econometrics 40, for CR3's scale and degrees of freedom.
"""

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


def require_least_squares(model: Model, kind: str, refusal: str = "") -> None:
    """Refuse `kind` of standard error or interval for any model but least squares.

    The message is `refusal`, or else one that suits "CR2" and "CR3".
    """
    if not model.is_least_squares:
        raise InputError(
            refusal
            or f"{kind!r} standard errors are for least squares. Leave `model` out, or "
            f"leave {kind!r} out and use the bootstrap's case resampling, which suits "
            "any model and takes cluster=."
        )
