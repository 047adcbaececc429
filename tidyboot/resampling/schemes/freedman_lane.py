"""Freedman and Lane's (1983) test of some terms of a regression, allowing for the rest.

If those terms are 0, the model without them is true, and its residuals are nearly
exchangeable. So each resample's response is that reduced model's fit plus its shuffled
residuals, and the full model is fitted to that. With weights, it is the residuals times
the roots of their weights that have one variance, so those are shuffled.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.effects import Effects
from tidyboot.algebra.products import tiled_product
from tidyboot.errors import InputError, listing
from tidyboot.formulas.design import Design
from tidyboot.models.linear.ols import least_squares, refuse_instruments
from tidyboot.resampling.batches import Form
from tidyboot.resampling.null_plan import (
    columns_in,
    permutation_label,
    spelt_out,
    terms_using,
)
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
from tidyboot.support.partition import Partition, positions_within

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
        sample, self.model = design.sample, spelt_out(design)
        refuse_instruments(sample)
        self._require_terms()
        super()._prepare()
        self._require_equal_clusters()
        self.form = Form.ERRORS
        self._reduced = ReducedModel(design, self.shuffled)
        residuals = least_squares(sample, design.basis).residuals
        self._fitted = sample.y - residuals / self._reduced.root_weights

    def _require_terms(self) -> None:
        design = self._design
        named = self.scheme.columns
        if others := [name for name in named if not terms_using(design, [name]).any()]:
            choices = [name for own in design.term_columns for name in own]
            choices += [":".join(own) for own in design.term_columns if len(own) > 1]
            known = listing(dict.fromkeys(choices))
            fix = f"Choose from {known}, or add" if choices else "Add"
            raise InputError(
                f"With `formula`, `columns` names what to test, but {listing(others)} "
                f"is not a predictor or interaction in {design.formula.text!r}"
                f"{', or is absorbed' * bool(design.left_out)}. {fix} it to the "
                "formula."
            )

    def _cluster_level_columns(self) -> Collection[str]:
        """List none if another column, such as the year, lines up clusters' rows."""
        if (clusters := self.units.clusters) is None:
            return ()
        formula, places = self._design.formula, _places_within(clusters)
        for name in formula.columns:
            is_other = name in self.data.columns and name not in self.shuffled
            if (
                is_other
                and self._is_constant_within(name, places)
                and not self._is_constant_within(name, clusters.codes)
            ):
                return ()
        parts = {part for name in self.shuffled for part in (name, *columns_in(name))}
        return [name for name in self.data.columns if name in parts]

    def donors(self, start: int, stop: int) -> Ints:
        drawn = shuffle(self._strata, self.stream, start, stop)
        if (clusters := self.units.clusters) is None:
            return drawn
        places = clusters.starts[drawn][:, clusters.codes] + _places_within(clusters)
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

    def _errors(self, pages: Iterator[Ints]) -> Iterator[Floats]:
        for donors in pages:
            errors = self._reduced.responses(donors)
            errors -= self._fitted
            errors *= self._reduced.root_weights
            yield errors

    def _moved(self, donors: Ints, wanted: Collection[str]) -> list[pl.Series]:
        y, response = self._design.sample.y, self._design.formula.response
        donors = donors.reshape(-1, len(y))
        responses = self._reduced.responses(donors)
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


class ReducedModel:
    """The least-squares fit without the `tested` columns or interactions."""

    def __init__(self, design: Design, tested: Sequence[str]) -> None:
        sample, ones = design.sample, np.ones(len(design.rows))
        self.root_weights = np.sqrt(sample.weights)
        X = sample.X[:, ~terms_using(design, tested)]
        target, self._effects = sample.y - sample.offset, None
        constant = replace(sample, y=ones, offset=0 * ones)
        if sample.effects is not None:
            self._effects = Effects(sample.effects, sample.weights)
            left = self._effects.remove(np.column_stack([target, X]))
            target, X = left[:, 0], left[:, 1:]
        # The dummies of a tested factor may hold the intercept, which must stay.
        elif not design.basis.has_intercept and design.basis.fits_exactly(constant):
            X = np.column_stack([ones, X])
        self._Q = Basis(replace(sample, X=X)).Q if X.size else X
        target = target * self.root_weights
        self._residuals = target - self._Q @ (target @ self._Q)
        self._fitted = sample.y - self._residuals / self.root_weights

    def responses(self, donors: Ints) -> Floats:
        """Add shuffled residuals, adjusted so that the reduced model fits as before.

        A coefficient then rises with its t statistic, which the adjustment leaves as it
        is. Without that, the test would reject too often if there are many covariates.
        """
        errors, total = self._residuals.take(donors), self._residuals @ self._residuals
        if self._effects is not None:
            within = self._effects.remove((errors / self.root_weights).T)
            errors = np.ascontiguousarray(within.T) * self.root_weights
        if self._Q.size:
            errors -= tiled_product(tiled_product(errors, self._Q), self._Q.T)
        if self._Q.size or self._effects is not None:
            left = np.vecdot(errors, errors) / (total or 1)
            errors /= np.sqrt(np.where(left > _NOTHING_LEFT, left, 1))[:, None]
        errors /= self.root_weights
        errors += self._fitted
        return errors


def _places_within(clusters: Partition) -> Ints:
    """Give each row its place in its cluster, from 0."""
    return positions_within(clusters.sizes)[np.argsort(clusters.order)]
