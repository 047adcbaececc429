"""The residual bootstrap."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tidyboot.errors import InputError, listing, warn
from tidyboot.models.catalog import resolve_model
from tidyboot.models.linear.heteroskedasticity import (
    REJECTION_LEVEL,
    BreuschPagan,
    variance_test,
)
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.ols import least_squares
from tidyboot.models.robust import RobustModel, robust_scale
from tidyboot.models.solver import Model, Problem
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, method_label
from tidyboot.resampling.schemes.case import draw_cases
from tidyboot.resampling.schemes.fixed_x import ADJUSTMENTS, FixedXPlan
from tidyboot.support.arguments import choice, flag
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.meaning import (
    ERROR_BOOTSTRAP,
    Meaning,
)

# In robust standard deviations. Outliers would otherwise decide the variance test.
_LARGEST_TESTED_RESIDUAL = 3


@dataclass(frozen=True)
class Residual(Scheme):
    """Add residuals drawn with replacement to the fitted values. Needs `formula=`.

    It assumes errors of constant variance, and warns when the Breusch-Pagan test
    rejects that at 5%. Residuals are centred, and under `strata=` they are centred
    and drawn within each stratum. Weights must be inverse variances; for sampling
    weights, use `Wild`.

    Parameters
    ----------
    adjust : {"none", "rescale", "leverage"}
        Raw residuals, residuals times sqrt(n / (n - p)), or each divided by
        sqrt(1 - leverage).
    omit : bool, default False
        Draw each resample from the residuals less p chosen at random, as Hesterberg
        suggests. That repairs the intercept's variance if the predictors are centred,
        but never the slopes'; `adjust="rescale"` repairs all of them.
    model : {"ols", "huber", "lad"}, Huber or Quantile, default "ols"
        The fit that gives the fitted values and residuals, and that `fit_each` then
        repeats. A robust fit's residuals are centred by its own measure, not by their
        mean. A quantile fit passes through p rows, whose zeros are not drawn; that
        takes the place of `adjust`.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    Wild : Allows the errors to have unequal variances.
    breusch_pagan : Test for unequal variances.

    References
    ----------
    Fox, J. and Weisberg, S. (2018). Bootstrapping regression models in R. An appendix
    to *An R Companion to Applied Regression*, third edition.

    Freedman, D. A. (1981). Bootstrapping regression models. Annals of Statistics 9,
    1218-1228.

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
    model: str | Model = "ols"
    name: ClassVar[str] = "residual"
    meaning: ClassVar[Meaning] = replace(ERROR_BOOTSTRAP, pools_errors=True)
    takes: ClassVar[tuple[str, ...]] = ("strata",)

    def __post_init__(self) -> None:
        choice(self.adjust, "adjust", ADJUSTMENTS)
        flag(self.omit, "omit")
        if isinstance(self.model, str):
            others = ", or pass tb.Huber(k) or tb.Quantile(q)"
            choice(self.model, "model", ("ols", "huber", "lad"), others)
        elif not isinstance(self.model, RobustModel):
            raise InputError(
                "The residual bootstrap takes model='ols', 'huber', 'lad', tb.Huber(k) "
                "or tb.Quantile(q). For any other model, use method='case'."
            )
        if (robust := self.robust_model) is None:
            return
        if self.omit:
            raise InputError("omit=True is for least squares. Leave it out.")
        if robust.interpolates and self.adjust != "none":
            raise InputError(
                "`adjust` is not for a quantile fit, whose residuals are enlarged by "
                "dropping its exact zeros. Leave it out."
            )

    @property
    def robust_model(self) -> RobustModel | None:
        model = resolve_model(self.model)
        return model if isinstance(model, RobustModel) else None

    def label(self, stratified: bool, clustered: bool) -> str:
        if (robust := self.robust_model) is None:
            return super().label(stratified, clustered)
        options = [robust.label, *[self.adjust] * (self.adjust != "none")]
        return method_label(self.name, options, stratified, clustered)

    def plan_class(self) -> type[DrawnPlan]:
        return _ResidualPlan if self.robust_model is None else _RobustResidualPlan


class _ResidualPlan(FixedXPlan):
    scheme: Residual

    def _prepare(self) -> None:
        self._fit_model(self.scheme.adjust)
        if self.scheme.omit and self.dataset.strata:
            raise InputError(
                "omit=True cannot be used with `strata`. Use adjust='rescale' instead."
            )
        if self.scheme.omit and self._by:
            raise InputError(
                "omit=True cannot be used with `by`. Use adjust='rescale' instead."
            )
        residuals = np.zeros(self.units.rows)
        for rows, fit in self._fits:
            residuals[rows] = fit.adjusted_residuals(self.scheme.adjust)
        self._drawn_within = self._pools()
        if self.scheme.omit and self._drawn_within.strata:
            raise InputError(
                "omit=True cannot be used with rows of zero or missing weight. Give "
                "`weights` to bootstrap, or use adjust='rescale' instead."
            )
        if self.dataset.strata:  # The check for small strata must see these.
            self.independent_units = self._drawn_within
        strata = self._drawn_within.every_stratum
        means = np.bincount(strata.codes, residuals) / strata.sizes
        self._residuals = residuals - means[strata.codes]
        self._omitted = len(self._design.terms) if self.scheme.omit else 0
        fits = [group.fit for group in self._fits]
        self._check_variance(fits, "method='case' or method='wild'")

    def _check_variance(self, fits: Sequence[LeastSquares], instead: str) -> None:
        tests = [*map(variance_test, fits)]
        assumed = "errors of constant variance"
        if self._design.weights:
            tests += map(_test_against_weights, fits)
            assumed = "that the weights are the errors' inverse variances"
        found = [test.p_value for test in tests if not np.isnan(test.p_value)]
        # Bonferroni's bound keeps false alarms as rare with many groups as with one.
        if found and (p_value := min(found) * len(found)) < REJECTION_LEVEL:
            warn(
                f"The residual bootstrap assumes {assumed}, which the "
                f"Breusch-Pagan test rejects (p = {p_value:.2g}), so its "
                f"intervals may be too narrow. Use {instead}.",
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
            rows = draw_cases(self._drawn_within, self.stream, start, stop)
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


class _RobustResidualPlan(_ResidualPlan):
    """Draws from a pool of residuals, which is sorted by stratum."""

    def _prepare(self) -> None:
        if self._by or (self.design and self.design.weights):
            raise InputError(
                "A robust fit's residuals are drawn from one unweighted fit to all the "
                "rows, so they cannot be used with `weights` or `by`. Use "
                "method='case', and give those to fit_each."
            )
        self._fit_model("none")
        model, design = self.scheme.robust_model, self._design
        assert model is not None
        self.default_model, sample = model, design.sample
        model.check(sample)
        problem = Problem(model, sample, design.terms, se=None, basis=design.basis)
        solver = model.solver(problem)
        _ = solver.original  # Raises if the fit fails.
        residuals, strata = solver.residuals, self.units.every_stratum.codes
        self._fitted = sample.y - residuals
        kept: Ints = np.arange(len(residuals))
        if model.interpolates:
            kept = _without_zeros(residuals, strata, solver.basis.rank)
        kept = kept[np.argsort(strata[kept], kind="stable")]
        with_leverages = copy.copy(self._fits[0].fit)
        with_leverages.residuals = residuals
        adjusted = with_leverages.adjusted_residuals(self.scheme.adjust)
        self._residuals = model.centred(adjusted[kept], strata[kept])
        sizes = np.bincount(strata[kept])
        self._firsts, self._sizes = (sizes.cumsum() - sizes)[strata], sizes[strata]
        bound = _LARGEST_TESTED_RESIDUAL * robust_scale(self._residuals) or np.inf
        tamed = replace(sample, y=sample.offset + residuals.clip(-bound, bound))
        self._check_variance([least_squares(tamed, design.basis)], "method='case'")

    def _draw_errors(self, start: int, stop: int, out: Floats) -> Floats:
        uniforms = self.stream.uniforms(self.units.rows, start, stop)
        rows = self._firsts + (uniforms * self._sizes).astype(np.intp)
        return self._residuals.take(rows, out=out, mode="clip")


def _test_against_weights(fit: LeastSquares) -> BreuschPagan:
    """Test whether weighted residuals grow with the weights, as with survey weights."""
    weights, squares = fit.sample.weights, fit.residuals**2
    if np.ptp(weights) == 0 or np.ptp(squares) == 0:
        return BreuschPagan(np.nan, 1)
    return BreuschPagan(len(weights) * np.corrcoef(weights, squares)[0, 1] ** 2, 1)


def _without_zeros(residuals: Floats, strata: Ints, zeros: int) -> Ints:
    """List the rows less those that the fit passes through, emptying no stratum."""
    kept = np.ones(len(residuals), bool)
    kept[np.argsort(np.abs(residuals), kind="stable")[:zeros]] = False
    return np.flatnonzero(kept | (np.bincount(strata, kept) == 0)[strata])
