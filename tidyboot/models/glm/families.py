"""What the solver needs to know about a statsmodels family.

That is the responses that it allows (`Support`), each row's loss and derivatives (a
`Kernel`), and where to start. Common pairs of family and link have closed forms in
`kernels`. For any other, with mean mu(eta) and variance function V, the score is (y -
mu) mu' / V(mu) and the information is mu'^2 / V(mu).
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from tidyboot.errors import InputError, counted
from tidyboot.models.glm import kernels
from tidyboot.models.glm.kernels import Kernel, Terms
from tidyboot.support.arrays import Floats

_DIFFERENCE_STEP = 1e-7  # Near the root of epsilon, where a difference is at its best.
_SATURATED_SLOPE = 1e-8  # On a flatter link, a mean at the edge got there by rounding.


@dataclass(frozen=True)
class Support:
    """The responses a family allows, and the advice for one outside them."""

    low: float = -np.inf
    high: float = np.inf
    includes_low: bool = True
    allowed: str = ""
    fix: str = ""

    def check(self, y: Floats, family_name: str) -> None:
        """Raise `InputError` if a response is not allowed."""
        too_low = y < self.low if self.includes_low else y <= self.low
        outside = y[too_low | (y > self.high)]
        if outside.size:
            raise InputError(
                f"The {family_name} family needs a response {self.allowed}, but it is "
                f"outside that range in {counted(outside.size, 'row')}, for example "
                f"{float(outside[0])!r}. {self.fix}"
            )

    def sides(self, y: Floats) -> Floats:
        """Return -1 for a response at the lower end, 1 at the upper end, else 0."""
        return np.asarray((y == self.high).astype(np.float64) - (y == self.low))


PROPORTIONS = Support(
    low=0,
    high=1,
    allowed="from 0 to 1",
    fix="Code the outcome as 0 and 1, or divide the successes by the number of "
    "trials and pass the trials as weights.",
)
_NON_NEGATIVE = Support(
    low=0,
    allowed="of 0 or more",
    fix="Correct or drop those rows, or use the Gaussian family.",
)
_POSITIVE = Support(
    low=0,
    includes_low=False,
    allowed="above 0",
    fix="Correct or drop those rows, or use a family that allows them: Tweedie with "
    "var_power=1.5 for zeros, Gaussian for negative values.",
)


class AnyFamily(Kernel):
    """Any family and link, through the methods that statsmodels gives them."""

    def __init__(self, family: Any, support: Support, typical_eta: Floats) -> None:
        self._family = family
        self._support = support
        self._centre = np.mean(typical_eta, keepdims=True)
        self._direction = np.sign(family.link.inverse_deriv(self._centre))
        mean_at_zero = family.link.inverse(np.zeros(1))[0]
        self._zero_is_edge = not support.low < mean_at_zero < support.high
        self._typical_size = float(np.mean(np.abs(typical_eta))) or 1.0

    def terms(self, eta: Floats, y: Floats) -> Terms:
        mean, slope, gain = self._mean_slope_gain(eta)
        score = (y - mean) * gain
        # A difference, because a custom link need not have a second derivative.
        nudge = _DIFFERENCE_STEP * np.copysign(self._unit(eta), self._centre - eta)
        nudged_mean, _, nudged_gain = self._mean_slope_gain(eta + nudge)
        curvature = (score - (y - nudged_mean) * nudged_gain) / nudge

        inside = (self._support.low < mean) & (mean < self._support.high)
        saturated = (mean == y) & (np.abs(slope) < _SATURATED_SLOPE)
        valid = (inside | saturated) & (slope * self._direction >= 0)

        def loss() -> Floats:
            deviance = np.where(mean == y, 0, self._family.resid_dev(y, mean) ** 2)
            return np.where(valid, deviance / 2, np.inf)

        return Terms(loss, np.where(valid, score, np.nan), curvature, slope * gain)

    def relative(self, change: Floats, eta: Floats) -> Floats:
        return change / self._unit(eta)

    def _unit(self, eta: Floats) -> Floats | float:
        """Return the size of a large change in eta: |eta| itself if 0 is off limits."""
        return np.abs(eta) if self._zero_is_edge else self._typical_size

    def _mean_slope_gain(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its derivative in eta, and that over the variance."""
        mean = self._family.link.inverse(eta)
        slope = self._family.link.inverse_deriv(eta)
        return mean, slope, slope / self._family.variance(mean)


@dataclass(frozen=True)
class Likelihood:
    """A family and link, with linear predictors to start a fit from.

    `rough_eta` follows each response part of the way; `null_eta` fits their mean.
    """

    kernel: Kernel
    support: Support
    fixed_scale: bool
    rough_eta: Floats
    null_eta: float


def likelihood_of(family: Any, y: Floats) -> Likelihood:
    """Check the response against a statsmodels family and choose its kernel."""
    from statsmodels.genmod import families

    support = _support_of(family)
    support.check(y, type(family).__name__)
    average = float(y.mean())
    if support is PROPORTIONS:
        # statsmodels leaves the trials of its last fit on the family.
        family = copy.copy(family)
        family.n = 1
        rough_mean = (y + 0.5) / 2
        average = (average * len(y) + 0.5) / (len(y) + 1)
    else:
        average = average or 1.0
        rough_mean = average * (np.maximum(y / average, 0) + 1) / 2
    rough_eta = family.link(rough_mean)
    kernel = _closed_form(family) or AnyFamily(family, support, rough_eta)
    discrete = families.Binomial, families.Poisson, families.NegativeBinomial
    null_eta = float(family.link(np.array([average]))[0])
    fixed_scale = isinstance(family, discrete)
    return Likelihood(kernel, support, fixed_scale, rough_eta, null_eta)


def infinite_ends(family: Any, y: Floats) -> Floats:
    """Give the sign of the infinite predictor whose mean is each response, or 0."""
    with np.errstate(all="ignore"):
        low, high = family.link.inverse(np.array([-1e15, 1e15]))
    signs = np.select([np.abs(y - high) < 1e-12, np.abs(y - low) < 1e-12], [1.0, -1.0])
    return np.asarray(signs * np.abs(_support_of(family).sides(y)))


def _support_of(family: Any) -> Support:
    from statsmodels.genmod import families

    if isinstance(family, families.Binomial):
        return PROPORTIONS
    if isinstance(family, families.Poisson | families.NegativeBinomial):
        return _NON_NEGATIVE
    if isinstance(family, families.Gamma | families.InverseGaussian):
        return _POSITIVE
    if isinstance(family, families.Tweedie) and family.var_power > 0:
        return _NON_NEGATIVE if family.var_power < 2 else _POSITIVE
    return Support()


def _closed_form(family: Any) -> Kernel | None:
    """Return the quick kernel for this family and link, or None if there is none."""
    from statsmodels.genmod import families
    from statsmodels.genmod.families import links

    # Exact types, since a subclass may change any formula.
    pair = type(family), type(family.link)
    if pair == (families.NegativeBinomial, links.Log):
        return kernels.NegativeBinomialLog(family.alpha)
    if pair == (families.Tweedie, links.Log):
        power = family.var_power
        return kernels.PoissonLog() if power == 1 else kernels.PowerVarianceLog(power)
    return {
        (families.Binomial, links.Logit): kernels.Logit(),
        (families.Binomial, links.Probit): kernels.Probit(),
        (families.Binomial, links.CLogLog): kernels.CLogLog(),
        (families.Binomial, links.LogLog): kernels.LogLog(),
        (families.Poisson, links.Log): kernels.PoissonLog(),
        (families.Gaussian, links.Log): kernels.PowerVarianceLog(0),
        (families.Gamma, links.Log): kernels.PowerVarianceLog(2),
        (families.InverseGaussian, links.Log): kernels.PowerVarianceLog(3),
        (families.Gamma, links.InversePower): kernels.GammaInverse(),
    }.get(pair)
