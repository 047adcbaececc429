"""How a new observation varies round a GLM's mean, where its family says so.

A prediction interval needs a draw from the response's distribution at each resample's
predicted mean, which is that distribution's quantile at a uniform number. Continuous
families take their scale from Pearson's dispersion, sum (y - mu)^2 / V(mu) / (n - p).
Counts have a scale of 1, and get a warning if their dispersion is clearly another.
"""

from functools import partial
from typing import Any

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, warn
from tidyboot.models.solver import NewObservations
from tidyboot.support.arrays import Floats

# A variance within this factor of the family's changes an interval's width by 12%.
_HARMLESS_DISPERSION = 1.25
# Standard errors from 1 that a dispersion must lie; high, as the statistic is skewed.
_CLEAR_DISPERSION = 4.5


def require_known_distribution(family: Any, sample: Sample) -> None:
    """Refuse a fit that gives the mean of a new observation but not its spread."""
    from statsmodels.genmod import families

    name, kind = type(family).__name__, type(family)
    continuous = families.Gaussian, families.Gamma, families.InverseGaussian
    discrete = families.Binomial, families.Poisson, families.NegativeBinomial
    if sample.counts_trials and (sample.weights != 1).any():
        raise InputError(
            "kind='observation' cannot be used with a response of cbind(successes, "
            "failures), because the new row's number of trials is unknown. Use "
            "kind='mean' for the probability of a success."
        )
    if (sample.weights != 1).any():
        why = "the fit has `weights`, and the new row's weight is unknown"
    elif kind not in (*continuous, *discrete):
        why = f"statsmodels cannot draw from the {name} family"
    elif kind is not families.Binomial and not _has_its_variance(family):
        why = f"this {name} family has a variance function of its own"
    elif kind in discrete and (sample.y % 1 != 0).any():
        why = (
            f"the {name} family gives whole numbers, but the response holds fractions, "
            "such as proportions or rates"
        )
    else:
        return
    raise InputError(
        f"kind='observation' needs the distribution of a new observation, which is "
        f"not known here: {why}. Use kind='mean', or predict two quantiles with "
        "model=tb.Quantile(0.025) and tb.Quantile(0.975)."
    )


def observations(family: Any, y: Floats, fitted: Floats, rank: int) -> NewObservations:
    """Describe new observations by the family, with the scale that the fit shows."""
    from statsmodels.genmod import families

    if isinstance(family, families.Binomial):
        return NewObservations(partial(_quantiles, family, 1.0))
    pearson = (y - fitted) ** 2 / family.variance(fitted)
    dispersion = float(pearson.sum() / (len(y) - rank))
    if isinstance(family, families.Poisson | families.NegativeBinomial):
        _check_dispersion(family, dispersion, fitted)
        dispersion = 1.0
    return NewObservations(partial(_quantiles, family, dispersion))


def _has_its_variance(family: Any) -> bool:
    """Tell a true family from a quasi-likelihood made by replacing its variance."""
    means = np.array([0.5, 2.0])
    variances = family.get_distribution(means, scale=1.0).var()
    return bool(np.allclose(family.variance(means), variances))


def _check_dispersion(family: Any, dispersion: float, fitted: Floats) -> None:
    """Warn if the dispersion is far from 1, both in size and in standard errors."""
    kurtosis = family.get_distribution(fitted).stats("k")
    error = np.sqrt(np.mean(2 + kurtosis) / len(fitted))
    is_harmless = 1 / _HARMLESS_DISPERSION < dispersion < _HARMLESS_DISPERSION
    if is_harmless or abs(dispersion - 1) < _CLEAR_DISPERSION * error:
        return
    kind, width = ("over", "narrow") if dispersion > 1 else ("under", "wide")
    warn(
        f"The counts are {kind}dispersed: their variance is {dispersion:.2g} times "
        f"what the {type(family).__name__} family allows, so an interval for a new "
        f"observation is too {width}. Predict two quantiles with model=tb.Quantile(q), "
        "or, if the counts vary more than a Poisson's, estimate alpha with "
        "tb.tidy_fit(data, formula, model=smf.negativebinomial) and use "
        "model=tb.GLM(sm.families.NegativeBinomial(alpha=alpha)).",
        topic="dispersion",
    )


def _quantiles(family: Any, scale: float, means: Floats, uniforms: Floats) -> Floats:
    # SciPy puts the quantile at 0 outside the distribution's range.
    inside = np.maximum(uniforms, np.finfo(float).eps)
    with np.errstate(all="ignore"):
        return np.asarray(family.get_distribution(means, scale=scale).ppf(inside))
