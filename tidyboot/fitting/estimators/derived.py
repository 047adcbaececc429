"""Functions of a model's coefficients, as a wrapper that adds them to its terms.

Each resample's value is the function g of that resample's coefficients. Its standard
error is the delta method's, the root of g' V g for the gradient g' and the
coefficients' covariance V. Its jackknife is g of the coefficients without each unit, so
it needs no more fits than the model's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from tidyboot.errors import FitError, InputError, InputTypeError, listing
from tidyboot.fitting.estimator import Estimator, Evidence, Wrapper
from tidyboot.inputs.derivations import Derivations
from tidyboot.inputs.ranges import derived_facts
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import Batch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints, finite_or_nan
from tidyboot.support.meaning import (
    TermFacts,
)


class Derived(Wrapper):
    """Adds derived terms. Given covariances, they get the delta method's SEs."""

    def __init__(self, inner: Estimator, derive: object) -> None:
        super().__init__(inner)
        if not isinstance(derive, Mapping):
            raise InputTypeError(
                "`derive` must be a dict from names to polars expressions, as in "
                "derive={'ratio': pl.col('a') / pl.col('b')}."
            )
        self._derivations = Derivations(inner.terms, named=derive)
        self.derived_terms = self._derivations.names
        for name in set(self.derived_terms).intersection(inner.terms):
            raise InputError(
                f"The model already has a term {name!r}. Give `derive` another name."
            )
        used = [inner.terms[j] for j in self._derivations.used]
        self._facts = derived_facts({t: inner.facts(t) for t in used}, (), derive)
        self.terms = [*inner.terms, *self.derived_terms]

    def why_missing(self, plan: Plan) -> str:
        also = " A derived term may also be undefined, as log(-1) is."
        return super().why_missing(plan) + also

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        ready = super().for_plan(plan, by)
        used = [self.inner.terms[j] for j in self._derivations.used]
        if untested := [term for term in used if term in self.untested(plan)]:
            raise InputError(
                f"`derive` uses {listing(untested)}, which these permutations do not "
                "test. Use only the terms of the shuffled columns, or tb.bootstrap."
            )
        return ready

    def facts(self, term: str) -> TermFacts:
        if term not in self.derived_terms:
            return self.inner.facts(term)
        used = {
            self.inner.facts(self.inner.terms[j]).is_smooth
            for j in self._derivations.used
        }
        is_smooth = False if False in used else None if None in used else True
        return self._facts.get(term, TermFacts())._replace(is_smooth=is_smooth)

    def original(self) -> Estimates:
        fit = self.inner.original()
        used = fit.estimate[:, self._derivations.used]
        self._derivations.require_one_fit_at_a_time(used)
        return self._with_derived(fit)

    def classical(self) -> Estimates | None:
        fit = self.inner.classical()
        return None if fit is None else self._with_derived(fit)

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        return self._with_derived(self.inner.estimate(batch, std_errors=std_errors))

    def leave_out(self, groups: Ints) -> Shifts | None:
        changes = self.inner.leave_out(groups)
        return None if changes is None else self._with_derived_shifts(changes)

    def evidence(self, units: Units) -> Mapping[str, Evidence]:
        """Give a derived term the fewest degrees of freedom among its terms."""
        found, derivations = dict(self.inner.evidence(units)), self._derivations
        if found:
            used = [found[self.inner.terms[j]] for j in derivations.used]
            least = -derivations.largest(-np.array([own.df_effective for own in used]))
            for name, df in zip(self.derived_terms, least.tolist(), strict=True):
                found[name] = Evidence(
                    df, serial_correlation=used[0].serial_correlation
                )
        return found

    def refuse_missing(self, term: str) -> None:
        if term in self.derived_terms:
            raise FitError(
                f"The derived term {term!r} is undefined or infinite for the original "
                "fit. Look at the estimates with tb.tidy_fit, and change it."
            )

    def _with_derived_shifts(self, changes: Shifts) -> Shifts:
        """Pass on the model's jackknife, and then add that of the derived terms."""
        used, positions = self._derivations.used, np.arange(len(self.inner.terms))
        parts = []
        for at, shifts in changes:
            parts.append(shifts[:, np.isin(positions[at], used)])
            yield slice(*at.indices(len(positions))), shifts
        original = self.inner.original().estimate[:, used]
        values = self._derivations.values(
            np.vstack([original, original + np.hstack(parts)])
        )
        values = finite_or_nan(values)
        yield slice(len(positions), None), values[1:] - values[0]

    def _with_derived(self, fits: Estimates) -> Estimates:
        used, known = self._derivations.used, len(self.inner.terms)
        estimates = fits.estimate[:, used]
        if fits.covariance is None:
            whole = fits.beside(self._derivations.values(estimates))
        else:
            covariance = _covariances_of(fits.covariance, used)
            values, errors = self._derivations.with_std_errors(estimates, covariance)
            whole = fits.beside(values)
            whole.std_error[:, known:] = errors
            whole.df[:, known:] = np.fmin.reduce(fits.df, axis=1, keepdims=True)
        return replace(whole, terms=self.terms, covariance=None)


def _covariances_of(covariance: Floats, terms: list[int]) -> Floats:
    """Pick some terms' covariances; those of a measure such as R² are NaN."""
    size = covariance.shape[1]
    within = np.minimum(terms, size - 1)
    picked = covariance[:, within[:, None], within]
    picked[:, np.greater_equal(terms, size)] = np.nan
    return np.asarray(picked)
