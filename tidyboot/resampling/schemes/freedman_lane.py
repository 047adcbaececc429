"""Freedman and Lane's (1983) test of some terms of a regression, allowing for the rest.

If those terms are 0, the model without them is true, and its residuals are nearly
exchangeable. So each resample's response is that reduced model's fit plus its shuffled
residuals, and the full model is fitted to that.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.products import tiled_product
from tidyboot.errors import InputError, listing
from tidyboot.formulas.design import Design
from tidyboot.models.linear.ols import least_squares
from tidyboot.resampling.batches import Form
from tidyboot.resampling.null_plan import permutation_label, spelt_out, terms_using
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.schemes.permutation import (
    Permutation,
    PermutationPlan,
    shuffle,
)
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import UNSHUFFLED
from tidyboot.support.meaning import (
    PERMUTATION,
    Change,
    Meaning,
)
from tidyboot.support.partition import positions_within

# A share of a sum of squares this small is rounding error.
_NOTHING_LEFT = 1e-12


@dataclass(frozen=True)
class FreedmanLane(Permutation):
    """Test the terms that use `columns`. `permute` makes it, given a formula."""

    name: ClassVar[str] = "freedman-lane"
    meaning: ClassVar[Meaning] = replace(PERMUTATION, change=Change.RESPONSE)

    def plan_class(self) -> type[DrawnPlan]:
        return _FreedmanLanePlan

    def label(self, stratified: bool, clustered: bool) -> str:
        return permutation_label(True, stratified, clustered)


class _FreedmanLanePlan(PermutationPlan):
    def _prepare(self) -> None:
        self._design = design = self.dataset.require_design()
        sample, formula = design.sample, design.formula
        if not sample.is_plain:
            raise InputError(
                "The formula given to permute cannot have instruments or a bar. Write "
                "fixed effects as terms, as in 'y ~ x + C(unit)', or leave `formula` "
                "out and pass the units as strata=."
            )
        predictors = design.columns_of(formula.predictors)
        if others := [name for name in self.scheme.columns if name not in predictors]:
            raise InputError(
                f"With `formula`, `columns` names the predictors to test, but "
                f"{listing(others)} is not a predictor in {formula.text!r}. Choose "
                f"from {listing(predictors)}, or add it to the formula."
            )
        super()._prepare()
        self._require_equal_clusters()
        self.form, self.model = Form.ERRORS, spelt_out(design)
        self._Q, self._residuals = reduced_model(design, self.shuffled)
        self._reduced_fit = sample.y - self._residuals
        self._fitted = sample.y - least_squares(sample, design.basis).residuals

    def donors(self, start: int, stop: int) -> Ints:
        drawn = shuffle(self._strata, self.stream, start, stop)
        if (clusters := self.units.clusters) is None:
            return drawn
        within = positions_within(clusters.sizes)[np.argsort(clusters.order)]
        places = clusters.starts[drawn][:, clusters.codes] + within
        return np.asarray(clusters.order[places])

    def for_model(self, regression: Regression) -> Plan:
        self._check_model(regression)
        design = regression.design
        is_same = sorted(design.terms) == sorted(self._design.terms)
        if not (is_same and self._design.has_values_of(design)):
            raise InputError(
                f"The terms of {design.formula.text!r} are not as they were in "
                "permute. Call permute again, or leave the formula out here."
            )
        return self

    def _responses(self, donors: Ints) -> Floats:
        """Add shuffled residuals, adjusted so that the reduced model fits as before.

        A coefficient then rises with its t statistic, which the adjustment leaves as it
        is. Without that, the test would reject too often if there are many covariates.
        """
        errors, total = self._residuals.take(donors), self._residuals @ self._residuals
        if self._Q.size:
            errors -= tiled_product(tiled_product(errors, self._Q), self._Q.T)
            left = np.vecdot(errors, errors) / (total or 1)
            errors /= np.sqrt(np.where(left > _NOTHING_LEFT, left, 1))[:, None]
        errors += self._reduced_fit
        return errors

    def _errors(self, pages: Iterator[Ints]) -> Iterator[Floats]:
        return (self._responses(donors) - self._fitted for donors in pages)

    def _moved(self, donors: Ints, wanted: Collection[str]) -> list[pl.Series]:
        y, response = self._design.sample.y, self._design.formula.response
        donors = donors.reshape(-1, len(y))
        responses = self._responses(donors)
        responses[(donors == np.arange(len(y))).all(axis=1)] = y
        name = response.columns[0][1] if response.is_column else response.label
        return [
            pl.Series(name, responses.ravel()),
            pl.Series(UNSHUFFLED, np.tile(y, len(donors))),
        ]

    def _require_equal_clusters(self) -> None:
        clusters, strata = self.units.clusters, self._strata
        if clusters is None:
            return
        first_sizes = clusters.sizes[strata.order[strata.starts]]
        if (clusters.sizes != first_sizes[strata.codes]).any():
            raise InputError(
                f"The clusters of {listing(self.dataset.cluster)} differ in size, so "
                "they cannot swap their residuals. Leave `formula` out of permute to "
                f"shuffle {listing(self.shuffled)} among the clusters."
            )


def reduced_model(design: Design, columns: Sequence[str]) -> tuple[Floats, Floats]:
    """Give the basis and residuals of a fit without the terms that use `columns`."""
    sample, ones = design.sample, np.ones(len(design.rows))
    X = sample.X[:, ~terms_using(design, columns)]
    # The dummies of a tested factor may hold the intercept, which must stay.
    constant = replace(sample, y=ones, offset=0 * ones)
    if not design.basis.has_intercept and design.basis.fits_exactly(constant):
        X = np.column_stack([ones, X])
    Q = Basis(replace(sample, X=X)).Q if X.size else X
    target = sample.y - sample.offset
    return Q, target - Q @ (target @ Q)
