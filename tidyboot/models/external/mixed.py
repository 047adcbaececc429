"""Standard errors of a mixed model's variances and covariances, in their own units.

statsmodels estimates their ratios g to the residual variance s, which it profiles out
of the likelihood, so its covariance C is that of g. Its summary multiplies the standard
errors by the root of s, which gives them the wrong units. The variances are s g, and
the inverse of their observed information is

    J C J' + 2 s^2 g g' / df,   J = s I + g (ds/dg)',

where the last term is the error that s would have if g were known.
"""

from typing import Any

import numpy as np

from tidyboot.support.arrays import Floats

_STEP = 1e-5  # In standard errors.


def variance_std_errors(results: Any) -> Floats:
    """Return the standard error of each parameter after the fixed effects, or NaN."""
    model, scale = results.model, results.scale
    ratios = np.asarray(results.params)[model.k_fe :]
    try:
        covariance = np.asarray(results.cov_params())[model.k_fe :, model.k_fe :]
        # This raises unless the fit is at a peak; with a variance of 0 it may not be.
        root = np.linalg.cholesky(covariance)
        moved = [_scale_at(results, ratios + _STEP * axis) for axis in root.T]
        slopes = (np.array(moved) - _scale_at(results, ratios)) / _STEP
    except (AttributeError, ValueError):
        return np.full(len(ratios), np.nan)
    spread = scale * root + np.outer(ratios, slopes)
    df = model.n_totobs - model.k_fe * model.reml
    return np.asarray(np.sqrt((spread**2).sum(axis=1) + 2 * (scale * ratios) ** 2 / df))


def _scale_at(results: Any, ratios: Floats) -> float:
    """Return the residual variance that is most likely for these ratios."""
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    model = results.model
    own = MixedLMParams.from_packed(
        ratios, model.k_fe, model.k_re, use_sqrt=False, has_fe=False
    )
    return float(model.get_scale(np.asarray(results.fe_params), own.cov_re, own.vcomp))
