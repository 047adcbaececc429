"""What the residual and wild bootstraps share: X stays and the errors are redrawn.

Each resample's response is y* = Xb + e*, where b is the original fit and e* is made
from its residuals. So the resamples are valid only for the model that gave b. To fit
it with other weights or within groups, the errors are drawn again round that fit, from
the same seed. Residuals and errors are held times the roots of their weights.
"""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tidyboot.errors import InputError, listing, warn
from tidyboot.formulas.design import Design
from tidyboot.inputs.frames import pick
from tidyboot.inputs.groups import group_codes
from tidyboot.models.catalog import as_argument
from tidyboot.models.linear.absorbing import dummies_needed
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.ols import least_squares
from tidyboot.models.robust import RobustModel
from tidyboot.models.solver import Model
from tidyboot.resampling.batches import ErrorBatch, Form
from tidyboot.resampling.plan import LEAST_SE_RATIO, Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Draws
from tidyboot.resampling.stream import page_spans
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import Partition, group_codes_of, members

ADJUSTMENTS = ("none", "rescale", "leverage")


class GroupFit(NamedTuple):
    """The fit to one `by` group, and the places of its rows in the plan's data."""

    rows: Ints
    fit: LeastSquares


class FixedXPlan(DrawnPlan):
    """Each response is the fitted value plus a drawn error."""

    form = Form.ERRORS
    _by: Sequence[str] = ()
    # The plan whose rows the user holds, if this one was drawn again from it.
    _shown: Plan | None = None

    def _fit_model(self, adjust: str) -> None:
        """Fit each group. A row that no fit uses keeps its response."""
        if self.design is None:
            raise InputError(
                f"The {self.scheme.name} bootstrap resamples a model's errors, so it "
                "needs the model. Pass formula='y ~ x'."
            )
        self._design = design = self.design
        sample, n = design.sample, self.units.rows
        self._fitted = self.dataset.require_design().sample.y.copy()
        self._root_weights = np.ones(n)
        self._root_weights[design.rows] = np.sqrt(sample.weights)
        self._fits = self._fit_groups()
        for rows, fit in self._fits:
            self._fitted[rows] -= fit.residuals / self._root_weights[rows]
        if self._by or len(design.rows) < n:
            self.form = Form.ROWS  # A batch of errors is for one fit to all the rows.
        if adjust == "none":
            self._warn_of_small_residuals()

    def _fit_groups(self) -> list[GroupFit]:
        """Fit the groups that have more rows than parameters, and so residuals."""
        rows, sample = self._design.rows, self._design.sample
        if not self._by:
            return [GroupFit(rows, least_squares(sample, self._design.basis))]
        codes, first_rows = group_codes(pick(self.data, self._by)[rows])
        fits = [
            GroupFit(rows[own], least_squares(sample.take(own)))
            for own in members(codes, len(first_rows))
        ]
        return [group for group in fits if group.fit.df_resid > 0]

    def _pools(self) -> Units:
        """Sort the rows into the strata of each group, and the unused rows apart."""
        strata = self.units.every_stratum.codes[self.units.of_row]
        if self.form is Form.ERRORS and self.units.clusters is None:
            return self.units
        groups = np.zeros(self.units.rows, np.intp)
        for number, (rows, _) in enumerate(self._fits, 1):
            groups[rows] = number
        cells = group_codes_of(groups * (strata.max() + 1) + strata)
        return Units(self.units.rows, strata=Partition(cells))

    def _warn_of_small_residuals(self) -> None:
        """Many absorbed effects leave residuals much smaller than the errors."""
        sample, clusters = self._design.sample, self.units.cluster_of_row
        if sample.effects is None:
            return
        fitted = 0
        for rows, _ in self._fits:
            own = sample.take(np.searchsorted(self._design.rows, rows))
            codes = None if clusters is None else group_codes_of(clusters[rows])
            fitted += len(self._design.terms) + dummies_needed(own, codes)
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
        return self._with_response(fitted + errors / self._root_weights)

    def unchanged(self) -> Draws:
        return self._with_response(self.dataset.require_design().sample.y[None])

    def _check_kind(self, model: Model) -> None:
        own = self.default_model
        if model == own or (model.is_least_squares and own.is_least_squares):
            return
        advice = "Use method='case'"
        is_plain = self._design.weights is None and self._design.sample.is_plain
        has_residuals = model.is_least_squares or (
            isinstance(model, RobustModel) and is_plain
        )
        if has_residuals and not self.meaning.is_clustered:
            advice += (
                ", or resample the residuals of the fit that you want, with "
                f"method=tb.Residual(model={as_argument(model)})"
            )
        raise InputError(
            f"These resamples come from a fit with model={as_argument(own)}, so they "
            f"are not valid with another `model`. {advice}."
        )

    def for_model(self, regression: Regression) -> Plan:
        (design, model, by), own = regression, self._design
        self._check_kind(model)
        same_model = (
            design.formula.response.label == own.formula.response.label
            and sorted(design.terms) == sorted(own.terms)
            and np.array_equal(design.sample.offset, own.sample.offset[design.rows])
            and {*design.formula.effects} == {*own.formula.effects}
            and not design.formula.instruments
        )
        if not same_model:
            raise InputError(
                f"These resamples were made from the errors of {own.formula.text!r}, "
                f"so they are valid for that model alone, not {design.formula.text!r}. "
                "Give bootstrap the formula that you want to fit, or use method='case'."
            )
        if not _has_same_values(own, design):
            raise InputError(
                f"A variable or function in {design.formula.text!r} has changed since "
                "these resamples were made from that model's errors, so they are not "
                "valid for it now. Call bootstrap again, or leave the formula out here "
                "to fit the model as it was."
            )
        if design.weights == own.weights and not by:
            return self
        redrawn = copy.copy(self)
        redrawn.design, redrawn._by, redrawn._shown = design, by, self
        redrawn._prepare()
        return redrawn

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


def _has_same_values(own: Design, other: Design) -> bool:
    """Compare two designs; only the responses if the errors are to be drawn again."""
    if other.weights != own.weights:
        return bool(np.allclose(own.sample.y[other.rows], other.sample.y, 1e-12, 0))
    return own.has_values_of(other)
