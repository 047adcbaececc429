"""What the residual and wild bootstraps share: X stays and the errors are redrawn."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from tidyboot.errors import InputError
from tidyboot.formulas.design import Design
from tidyboot.models.linear.heteroskedasticity import least_squares
from tidyboot.resampling.scheme import NewErrors, Rows, Sampler, Setting
from tidyboot.resampling.stream import page_spans
from tidyboot.support.arrays import Floats

ADJUSTMENTS = ("none", "rescale", "leverage")


class FixedXSampler(Sampler):
    """Each response is the least-squares fitted value plus a drawn error."""

    keeps_rows = True

    def __init__(self, setting: Setting, design: Design, adjust: str) -> None:
        super().__init__(setting)
        self._design = design
        self._fit = least_squares(design)
        self._residuals = self._fit.adjusted_residuals(adjust)

    @abstractmethod
    def _draw_errors(self, start: int, stop: int, out: Floats) -> Floats: ...

    def shortcut(self, start: int, stop: int) -> NewErrors:
        pages = list(page_spans(self.units.rows, start, stop))
        room = np.empty((max(last - first for first, last in pages), self.units.rows))
        return NewErrors(
            self._draw_errors(first, last, room[: last - first])
            for first, last in pages
        )

    def rows(self, start: int, stop: int) -> Rows:
        fitted = self._design.sample.y - self._fit.residuals
        errors = self._draw_errors(start, stop, np.empty((stop - start, len(fitted))))
        return self._with_response(fitted + errors)

    def unchanged(self) -> Rows:
        return self._with_response(self._design.sample.y[None])

    def check_fit(
        self, design: Design, by: Sequence[str], *, plain_least_squares: bool
    ) -> None:
        own = self._design
        same_model = (
            design.formula.response.label == own.formula.response.label
            and sorted(design.terms) == sorted(own.terms)
            and np.array_equal(design.sample.offset, own.sample.offset)
        )
        if not same_model:
            raise InputError(
                f"These resamples were made from the errors of {own.formula.text!r}, "
                f"so they are valid for that model alone, not {design.formula.text!r}. "
                "Give bootstrap the formula that you want to fit, or use method='case'."
            )
        if not plain_least_squares:
            raise InputError(
                "Residual and wild resamples come from one unweighted least-squares "
                "fit, so they are not valid with another `model`, `weights` or `by`. "
                "Use method='case'."
            )

    def _with_response(self, responses: Floats) -> Rows:
        rows = self._every_row(len(responses))
        response = self._design.formula.response
        name = response.columns[0][1] if response.is_column else response.label
        rows.values[name] = responses.ravel()
        return rows
