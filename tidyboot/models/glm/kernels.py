"""Each row's loss and its derivatives, in closed form for the common models.

These are faster than going through a statsmodels family, and they stay accurate in
the tails, where a probability rounds to 1 and statsmodels clips it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from tidyboot.support.arrays import Floats

_LARGEST_EXPONENT = 300.0  # The square of its exponential is still finite.


class Terms(NamedTuple):
    """What each row adds to a fit, as functions of its linear predictor.

    `loss` is half the deviance up to a constant, and is not finite where the mean is
    invalid. `score` is minus its derivative, `curvature` its second derivative and
    `information` the expected curvature: the same array for a canonical link.
    """

    loss: Floats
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
        odds = np.exp(-np.abs(eta))
        loss = np.log1p(odds)
        total = odds + 1
        tail = np.divide(odds, total, out=odds)
        information = np.divide(tail, total, out=total)
        missed = y - ~np.signbit(eta)
        score = np.copysign(tail, eta, out=tail)
        score += missed
        loss -= np.multiply(missed, eta, out=missed)
        return Terms(loss, score, information, information)


class Probit(Kernel):
    """Binomial with the probit link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        distance = np.abs(eta)
        scaled_tail = erfcx(distance * np.sqrt(0.5)) / 2
        log_tail = np.log(scaled_tail) - distance**2 / 2
        tail = np.exp(log_tail)
        tail_hazard = 1 / (np.sqrt(2 * np.pi) * scaled_tail)
        bulk_hazard = tail_hazard * tail / (1 - tail)
        in_tail = np.abs(y - ~np.signbit(eta))
        in_bulk = 1 - in_tail
        inward, outward = in_tail * tail_hazard, in_bulk * bulk_hazard
        return Terms(
            -in_tail * log_tail - in_bulk * np.log1p(-tail),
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
            downward - y * np.log(mean),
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
        return Terms(mean - y * eta, y - mean, mean, mean)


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
            (y + 1 / self.alpha) * np.log1p(excess) - y * eta,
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
            (information / upper if upper else eta) - observed / lower,
            observed - information,
            upper * information - lower * observed,
            information,
        )


class GammaInverse(Kernel):
    """Gamma with the inverse link."""

    def terms(self, eta: Floats, y: Floats) -> Terms:
        mean = 1 / eta
        information = mean**2
        return Terms(y * eta - np.log(eta), mean - y, information, information)

    def relative(self, change: Floats, eta: Floats) -> Floats:
        return change / eta
