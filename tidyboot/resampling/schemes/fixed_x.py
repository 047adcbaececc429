"""What the residual and wild bootstraps share: X stays and the errors are redrawn.

Each resample's response is y* = Xb + e*, where b is the original fit and e* is made
from its residuals. So the resamples are valid only for the model that gave b.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from tidyboot.errors import InputError, listing, warn
from tidyboot.models.catalog import as_argument
from tidyboot.models.linear.absorbing import dummies_needed
from tidyboot.models.linear.ols import least_squares
from tidyboot.models.robust import RobustModel
from tidyboot.models.solver import Model
from tidyboot.resampling.batches import ErrorBatch, Form
from tidyboot.resampling.plan import LEAST_SE_RATIO, Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Draws
from tidyboot.resampling.stream import page_spans
from tidyboot.support.arrays import Floats

ADJUSTMENTS = ("none", "rescale", "leverage")


class FixedXPlan(DrawnPlan):
    """Each response is the fitted value plus a drawn error."""

    form = Form.ERRORS

    def _fit_model(self, adjust: str) -> None:
        if self.design is None:
            raise InputError(
                f"The {self.scheme.name} bootstrap resamples a model's errors, so it "
                "needs the model. Pass formula='y ~ x'."
            )
        self._design = self.design
        self._fit = least_squares(self._design.sample, self._design.basis)
        self._residuals = self._fit.adjusted_residuals(adjust)
        self._fitted = self._design.sample.y - self._fit.residuals
        if adjust == "none":
            self._warn_of_small_residuals()

    def _warn_of_small_residuals(self) -> None:
        """Many absorbed effects leave residuals much smaller than the errors."""
        sample, clusters = self._design.sample, self.units.cluster_of_row
        if sample.effects is None:
            return
        fitted = len(self._design.terms) + dummies_needed(sample, clusters)
        if (ratio := np.sqrt(max(1 - fitted / len(sample.y), 0))) < LEAST_SE_RATIO:
            warn(
                "The fixed effects take up so many degrees of freedom that the "
                "residuals are smaller than the errors, and the SEs about "
                f"{1 - ratio:.0%} too small. Use "
                f"method=tb.{type(self.scheme).__name__}(adjust='rescale'), or "
                "method='case' with the units as cluster=.",
                topic="small residuals",
            )

    @abstractmethod
    def _draw_errors(self, start: int, stop: int, out: Floats) -> Floats: ...

    def batch(self, start: int, stop: int) -> ErrorBatch:
        pages = list(page_spans(self.units.rows, start, stop))
        room = np.empty((max(last - first for first, last in pages), self.units.rows))
        pieces = (self._draw_errors(a, b, room[: b - a]) for a, b in pages)
        return ErrorBatch(pieces, start)

    def draws(self, start: int, stop: int) -> Draws:
        fitted = self._fitted
        errors = self._draw_errors(start, stop, np.empty((stop - start, len(fitted))))
        return self._with_response(fitted + errors)

    def unchanged(self) -> Draws:
        return self._with_response(self._design.sample.y[None])

    def _check_kind(self, model: Model) -> None:
        own = self.default_model
        if model == own or (model.is_least_squares and own.is_least_squares):
            return
        advice = "Use method='case'"
        if model.is_least_squares or isinstance(model, RobustModel):
            advice += (
                ", or resample the residuals of the fit that you want, with "
                f"method=tb.Residual(model={as_argument(model)})"
            )
        raise InputError(
            "These resamples come from one unweighted fit with "
            f"model={as_argument(own)}, so they are not valid with another `model`, "
            f"`weights` or `by`. {advice}."
        )

    def for_model(self, regression: Regression) -> Plan:
        (design, model, by), own = regression, self._design
        self._check_kind(model)
        same_model = (
            design.formula.response.label == own.formula.response.label
            and sorted(design.terms) == sorted(own.terms)
            and np.array_equal(design.sample.offset, own.sample.offset)
            and {*design.formula.effects} == {*own.formula.effects}
            and not design.formula.instruments
        )
        if not same_model:
            raise InputError(
                f"These resamples were made from the errors of {own.formula.text!r}, "
                f"so they are valid for that model alone, not {design.formula.text!r}. "
                "Give bootstrap the formula that you want to fit, or use method='case'."
            )
        if design.weights or by:
            raise InputError(
                "Residual and wild resamples come from one unweighted fit, "
                "so they are not valid with another `model`, `weights` or `by`. "
                "Use method='case'."
            )
        if not own.has_values_of(design):
            raise InputError(
                f"A variable or function in {design.formula.text!r} has changed since "
                "these resamples were made from that model's errors, so they are not "
                "valid for it now. Call bootstrap again, or leave the formula out here "
                "to fit the model as it was."
            )
        return self

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        if absent := [n for n in labels if n not in self._design.formula.columns]:
            warn(
                f"These resamples come from {self._design.formula.text!r}, which "
                f"leaves out {listing(absent)}, so they lack any difference between "
                "its groups. Add it to the formula given to bootstrap, or use "
                "method='case'.",
                topic="pooled",
            )

    def _with_response(self, responses: Floats) -> Draws:
        draws = self._every_row(len(responses))
        response = self._design.formula.response
        name = response.columns[0][1] if response.is_column else response.label
        draws.values[name] = responses.ravel()
        return draws
