"""The residual bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.errors import InputError, listing, warn
from tidyboot.models.linear.heteroskedasticity import variance_test
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.case import draw_cases
from tidyboot.resampling.schemes.fixed_x import ADJUSTMENTS, FixedXPlan
from tidyboot.support.arguments import choice, flag
from tidyboot.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Residual(Scheme):
    """Add residuals drawn with replacement to the fitted values. Needs `formula=`.

    It assumes errors of constant variance, and warns when the Breusch-Pagan test
    rejects that at 5%. Residuals are centred, and under `strata=` they are centred
    and drawn within each stratum.

    Parameters
    ----------
    adjust : {"none", "rescale", "leverage"}
        Raw residuals, residuals times sqrt(n / (n - p)), or each divided by
        sqrt(1 - leverage).
    omit : bool, default False
        Draw each resample from the residuals less p chosen at random, as Hesterberg
        suggests. That repairs the intercept's variance if the predictors are centred,
        but never the slopes'; `adjust="rescale"` repairs all of them.

    Examples
    --------
    >>> import tidyboot as tb
    >>> method = tb.Residual(adjust="rescale")
    >>> boots = tb.bootstrap(
    ...     tb.load_crime(), 10, method=method, formula="poverty ~ metro", seed=1
    ... )
    >>> tb.fit_each(boots)["method"][0]
    'residual (rescale)'
    """

    adjust: str = "none"
    omit: bool = False
    name: ClassVar[str] = "residual"
    takes: ClassVar[tuple[str, ...]] = ("strata",)

    def __post_init__(self) -> None:
        choice(self.adjust, "adjust", ADJUSTMENTS)
        flag(self.omit, "omit")

    def plan_class(self) -> type[DrawnPlan]:
        return _ResidualPlan


class _ResidualPlan(FixedXPlan):
    scheme: Residual
    pools_errors = True

    def _prepare(self) -> None:
        self._fit_model(self.scheme.adjust)
        if self.scheme.omit and self.dataset.strata:
            raise InputError(
                "omit=True cannot be used with `strata`. Use adjust='rescale' instead."
            )
        strata = self.units.every_stratum
        means = np.bincount(strata.codes, self._residuals) / strata.sizes
        self._residuals = self._residuals - means[strata.codes]
        self._omitted = len(self._design.terms) if self.scheme.omit else 0
        test = variance_test(self._fit)
        if test.rejects:
            warn(
                "The residual bootstrap assumes errors of constant variance, which the "
                f"Breusch-Pagan test rejects (p = {test.p_value:.2g}), so its "
                "intervals may be too narrow. Use method='case' or method='wild'.",
                topic="heteroskedasticity",
            )

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        super().check_columns(numbers, labels)
        if pooled := [name for name in labels if name not in self.dataset.strata]:
            warn(
                "These resamples share residuals among the groups of "
                f"{listing(pooled)}, so each group gets the spread of all, not its "
                f"own. Pass strata={pooled!r} to bootstrap, or use method='case'.",
                topic="pooled",
            )

    def _draw_errors(self, start: int, stop: int, out: Floats) -> Floats:
        if self._omitted:
            rows = self._draw_from_rest(start, stop)
        else:
            rows = draw_cases(self.units, self.stream, start, stop)
        # Given `out`, take is only unbuffered when it need not check the bounds.
        return self._residuals.take(rows, out=out, mode="clip")

    def _draw_from_rest(self, start: int, stop: int) -> Ints:
        n, omitted = self.units.rows, self._omitted
        keys = self.stream.branch("omissions").uniforms(n, start, stop)
        kept = np.ones(keys.shape, bool)
        smallest = np.argpartition(keys, omitted - 1, axis=1)[:, :omitted]
        np.put_along_axis(kept, smallest, False, axis=1)
        rest = np.nonzero(kept)[1].reshape(stop - start, n - omitted)
        places = self.stream.integers(n - omitted, n, start, stop)
        return np.take_along_axis(rest, places, axis=1)
