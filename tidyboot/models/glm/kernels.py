"""Each row's loss and its derivatives, in closed form for the common models.

These are faster than going through a statsmodels family, and they stay accurate in
the tails, where a probability rounds to 1 and statsmodels clips it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from tidyboot.support.arrays import Floats

_LARGEST_EXPONENT = 300.0  # The square of its exponential is still finite.


class Terms(NamedTuple):
    """What each row adds to a fit, as functions of its linear predictor.

    `loss()` is half the deviance up to a constant. It is found on demand, since most
    steps do without it. `score` is minus its derivative, `curvature` its second
    derivative and `information` the expected curvature: the same array for a canonical
    link. The loss and score are not finite where the mean is invalid.
    """

    loss: Callable[[], Floats]
    score: Floats
    curvature: Floats
    information: Floats


class Kernel:
    """A family and link, evaluated on linear predictors (b, n) and a response (n,)."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        """Return each row's loss and derivatives at the linear predictors `eta`."""
        raise NotImplementedError

    def relative(self, change: Floats, eta: Floats) -> Floats:
        """Rescale a change in `eta` so that 1 is large, for tests of convergence."""
        return change


class Logit(Kernel):
    """Binomial with the logit link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        def loss() -> Floats:
            missed = y - ~np.signbit(eta)
            return np.asarray(np.log1p(np.exp(-np.abs(eta))) - missed * eta)

        # In place, and with no 1 - mean, which would lose the upper tail.
        odds = np.minimum(eta, _LARGEST_EXPONENT)
        np.exp(odds, out=odds)
        failure = odds + 1
        np.divide(1.0, failure, out=failure)
        success = np.multiply(odds, failure, out=odds)
        information = success * failure
        score = np.multiply(failure, y, out=failure)
        score -= np.multiply(success, 1 - y, out=success)
        return Terms(loss, score, information, information)


class Probit(Kernel):
    """Binomial with the probit link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        distance = np.abs(eta)
        scaled_tail = erfcx(distance * np.sqrt(0.5)) / 2
        exponent = distance**2 / -2
        tail = scaled_tail * np.exp(exponent)
        tail_hazard = 1 / (np.sqrt(2 * np.pi) * scaled_tail)
        bulk_hazard = tail_hazard * tail / (1 - tail)
        in_tail = np.abs(y - ~np.signbit(eta))
        in_bulk = 1 - in_tail
        inward, outward = in_tail * tail_hazard, in_bulk * bulk_hazard
        return Terms(
            lambda: (
                -in_tail * (np.log(scaled_tail) + exponent) - in_bulk * np.log1p(-tail)
            ),
            (outward - inward) * np.copysign(1.0, eta),
            outward * (bulk_hazard + distance) + inward * (tail_hazard - distance),
            tail_hazard * bulk_hazard,
        )


class CLogLog(Kernel):
    """Binomial with the complementary log-log link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        hazard = np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        mean = -np.expm1(-hazard)
        log_slope = hazard * np.exp(-hazard) / mean
        upward, downward = y * log_slope, (1 - y) * hazard
        return Terms(
            lambda: downward - y * np.log(mean),
            upward - downward,
            downward + upward * (log_slope + hazard - 1),
            log_slope * hazard,
        )


class LogLog(CLogLog):
    """Binomial with the log-log link, the mirror image of its complement."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        mirrored = super().terms(-eta, 1 - y)
        return mirrored._replace(score=-mirrored.score)


class PoissonLog(Kernel):
    """Poisson with the log link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        mean = np.exp(eta)
        return Terms(lambda: mean - y * eta, y - mean, mean, mean)


@dataclass(frozen=True)
class NegativeBinomialLog(Kernel):
    """Variance mean + alpha * mean**2 with the log link."""

    alpha: float

    def terms(self, eta: Floats, y: Floats) -> Terms:
        mean = np.exp(eta)
        excess = self.alpha * mean
        inflation = 1 + excess
        information = mean / inflation
        return Terms(
            lambda: (y + 1 / self.alpha) * np.log1p(excess) - y * eta,
            (y - mean) / inflation,
            information * (1 + self.alpha * y) / inflation,
            information,
        )


@dataclass(frozen=True)
class PowerVarianceLog(Kernel):
    """Variance mean**power with the log link, for a power other than 1."""

    power: float

    def terms(self, eta: Floats, y: Floats) -> Terms:
        upper, lower = 2 - self.power, 1 - self.power
        information = np.exp(upper * eta)
        observed = y * np.exp(np.minimum(lower * eta, _LARGEST_EXPONENT))
        return Terms(
            lambda: (information / upper if upper else eta) - observed / lower,
            observed - information,
            upper * information - lower * observed,
            information,
        )


class GammaInverse(Kernel):
    """Gamma with the inverse link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        mean = np.where(eta > 0, 1 / eta, np.nan)
        information = mean**2
        return Terms(lambda: y * eta - np.log(eta), mean - y, information, information)

    def relative(self, change: Floats, eta: Floats) -> Floats:
        return change / eta
