"""The wild bootstrap."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.fixed_x import ADJUSTMENTS, FixedXPlan
from tidyboot.resampling.stream import Stream
from tidyboot.support.arguments import choice
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.meaning import (
    ERROR_BOOTSTRAP,
    Meaning,
)
from tidyboot.support.partition import group_codes_of

_ROOT5 = np.sqrt(5.0)
_MAMMEN = np.array([1 - _ROOT5, 1 + _ROOT5]) / 2
_WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]


def _rademacher(stream: Stream, width: int, start: int, stop: int) -> Ints:
    return stream.bits(width, start, stop).view(np.int8) * 2 - 1


def _mammen(stream: Stream, width: int, start: int, stop: int) -> Floats:
    is_high = stream.uniforms(width, start, stop) > (_ROOT5 + 1) / (2 * _ROOT5)
    return np.asarray(_MAMMEN[is_high.astype(np.intp)])


def _webb(stream: Stream, width: int, start: int, stop: int) -> Floats:
    return np.asarray(_WEBB[stream.integers(6, width, start, stop).astype(np.intp)])


MULTIPLIERS: dict[str, Callable[[Stream, int, int, int], Floats | Ints]] = {
    "rademacher": _rademacher,
    "mammen": _mammen,
    "webb": _webb,
}


def sign_patterns(width: int, start: int, stop: int) -> Floats:
    """List some of the 2^width rows of Rademacher multipliers, each of them once."""
    bits = np.arange(start, stop)[:, None] >> np.arange(width) & 1
    return np.asarray(1.0 - 2 * bits)


@dataclass(frozen=True)
class Wild(Scheme):
    """Multiply each row's own residual by a random number. Needs `formula=`.

    It allows each row its own variance. Under `cluster=` the rows of a cluster share
    one multiplier, and under `strata=` the residuals are centred in each stratum. To
    test a coefficient with the null imposed, use `wild_test`.

    Parameters
    ----------
    multipliers : {"rademacher", "mammen", "webb"}
        Plus or minus 1; Mammen's two skewed values; or Webb's six values, for when
        there are fewer than about twelve clusters.
    adjust : {"none", "rescale", "leverage"}
        Raw residuals, residuals times sqrt(n / (n - p)), or each divided by
        sqrt(1 - leverage). These give the HC0, HC1 and HC2 standard errors.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    wild_test : The wild bootstrap test, with the null imposed.
    Residual : For errors of constant variance.

    References
    ----------
    Wu, C. F. J. (1986). Jackknife, bootstrap and other resampling methods in regression
    analysis. Annals of Statistics 14, 1261-1295.

    Mammen, E. (1993). Bootstrap and wild bootstrap for high dimensional linear models.
    Annals of Statistics 21, 255-285.

    Webb, M. D. (2023). Reworking wild bootstrap-based inference for clustered errors.
    Canadian Journal of Economics 56, 839-858.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(
    ...     tb.load_crime(), 10, method=tb.Wild("webb"), formula="log(violent) ~ metro"
    ... )
    >>> boots.columns[-1]
    'log(violent)'
    """

    multipliers: str = "rademacher"
    adjust: str = "none"
    name: ClassVar[str] = "wild"
    meaning: ClassVar[Meaning] = ERROR_BOOTSTRAP

    def __post_init__(self) -> None:
        choice(self.multipliers, "multipliers", MULTIPLIERS)
        choice(self.adjust, "adjust", ADJUSTMENTS)

    def plan_class(self) -> type[DrawnPlan]:
        return _WildPlan


class _WildPlan(FixedXPlan):
    scheme: Wild

    def _prepare(self) -> None:
        self._fit_model(self.scheme.adjust)
        self._residuals = np.zeros(self.units.rows)
        strata = self._pools().every_stratum.codes if self.dataset.strata else None
        for rows, fit in self._fits:
            centred = copy.copy(fit)
            if strata is not None:
                roots, codes = self._root_weights[rows], group_codes_of(strata[rows])
                sums = np.bincount(codes, roots * fit.residuals)
                means = sums / np.bincount(codes, roots**2)
                centred.residuals = fit.residuals - roots * means[codes]
            self._residuals[rows] = centred.adjusted_residuals(self.scheme.adjust)

    def fingerprint(self) -> str:
        # Fits with any weights or groups share the multipliers, so they can be paired.
        return self._shown.fingerprint() if self._shown else super().fingerprint()

    def _draw_errors(self, start: int, stop: int, out: Floats) -> Floats:
        draw = MULTIPLIERS[self.scheme.multipliers]
        multipliers = draw(self.stream, self.units.count, start, stop)
        if self.units.clusters is not None:
            multipliers = multipliers.take(self.units.of_row, axis=1)
        np.multiply(multipliers, self._residuals, out=out)
        return out
