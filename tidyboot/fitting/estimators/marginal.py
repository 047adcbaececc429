"""Average marginal effects, as a wrapper round a model's coefficients.

With coefficients b, inverse link m and a resample's weights w, the average prediction
under a setting is sum(w m(X b)) / sum(w), where X is the design with every row given
that setting. The average slope is sum(w m'(X b) D b) / sum(w), for the derivative D of
the design. The weights hold the resample's counts, so the covariates vary too.

Each fit's own standard error is the delta method's, which takes the covariates as
fixed. A resample that lacks some coefficient, and any model given as a callable, is
asked for its predictions instead, and has no such standard error.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from tidyboot.errors import FitError, InputError
from tidyboot.fitting.estimator import Evidence, Wrapper
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.formulas.counterfactuals import Changed, Counterfactuals, Setting
from tidyboot.inputs.among import checked_choice, choice_of
from tidyboot.inputs.frames import side_by_side
from tidyboot.models.engine import SEPARATED
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import MOST_REFITS, Problem, fit_afresh
from tidyboot.resampling.batches import Batch, CountBatch, Form, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import IN_CACHE, blocks
from tidyboot.support.column_names import DETAILS, free_name
from tidyboot.support.meaning import TermFacts
from tidyboot.support.partition import group_codes_of

Coded = Mapping[Setting, Changed]
_RANGES_OF_SHARES = {"mean": (0, 1), "difference": (-1, 1)}
_IN_WORDS = {
    "average means": "average predictions",
    "average ratios": "ratios of average predictions",
}


class AverageEffects(Wrapper):
    """Averages `wanted` over the rows of each resample that are `among` those meant."""

    inner: ModelEstimator

    def __init__(
        self, inner: ModelEstimator, wanted: Counterfactuals, among: pl.Expr | None
    ) -> None:
        super().__init__(inner)
        design = inner.design
        if design.formula.effects and inner.model.has_link:
            raise InputError(
                "The average effects of this model depend on the fixed effects, which "
                "are not estimated when they are absorbed. Write them as terms, as in "
                "'y ~ x + C(unit)', or for rate ratios use tb.fit_each and summarize "
                "with exponentiate=True."
            )
        self._wanted, self._among = wanted, among
        self._effects = {effect.term: effect for effect in wanted.effects}
        self.terms = list(self._effects)
        # The jackknife has no closed form here, even for least squares.
        self.most_left_out = min(inner.most_left_out, MOST_REFITS)
        self._coded: Coded = wanted.encode(design.frame)
        wanted.require_finite(self._coded)
        self._weights = design.sample.weights * checked_choice(
            among, inner.data, design.rows
        )
        self._has_among = among is not None
        if among is not None and self.columns is not None:
            self.columns = [*self.columns, *among.meta.root_names()]
        self.record = {**inner.record, DETAILS: self._details(inner.record[DETAILS])}

    def why_missing(self, plan: Plan) -> str:
        also = " A resample may also have no row that `among` selects."
        return super().why_missing(plan) + also * self._has_among

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        ready = super().for_plan(plan, by)
        ready.forms = [form for form in ready.forms if form is not Form.POPULATION]
        if len(self.untested(plan)) == len(self.terms):
            raise InputError(
                "These resamples test none of these effects. Name in `variables` a "
                "column that is shuffled, or for an interval use tb.bootstrap."
            )
        return ready

    def within(self, rows: Ints, units: Units) -> Self:
        part = super().within(rows, units)
        if len(rows) < len(self.rows):
            chosen = np.searchsorted(self.rows, rows)
            part._coded = _take(self._coded, chosen)
            part._weights = self._weights[chosen]
        return part

    def facts(self, term: str) -> TermFacts:
        model, contrast = self.inner.model, self._effects[term].contrast
        is_log = contrast != "ratio" and self.inner.has_log_means
        low, high = -math.inf, math.inf
        if model.takes_trials and contrast in _RANGES_OF_SHARES:
            low, high = _RANGES_OF_SHARES[contrast]
        elif (model.takes_trials or model.has_log_link) and contrast in (
            "mean",
            "ratio",
        ):
            low = 0
        # An effect does not depend on how its predictors are scaled or centred.
        note = self.inner.facts(self._coefficients(term)[0]).fit_note
        note = note if self.inner.problem.response.startswith("scale(") else None
        null = float(contrast == "ratio")
        return TermFacts(None, is_log, model.is_smooth, low, high, note, null)

    def describe(self, terms: Sequence[str]) -> pl.DataFrame:
        effects = [self._effects[term] for term in terms]
        at = pl.DataFrame([dict(e.at) for e in effects], infer_schema_length=None)
        columns = (column.alias(free_name(column.name, at.columns)) for column in at)
        return side_by_side([pl.Series("term", terms), *columns])

    def untested(self, plan: Plan) -> list[str]:
        if not plan.meaning.is_null:
            return []
        left_out = set(self.inner.untested(plan))
        return [t for t in self.terms if left_out.intersection(self._coefficients(t))]

    def evidence(self, units: Units) -> Mapping[str, Evidence]:
        """Give an effect the least that is known of any of its coefficients."""
        found, own = self.inner.evidence(units), {}
        for term, effect in self._effects.items() if found else ():
            parts = [found[name] for name in self._coefficients(term)]
            own[term] = Evidence(*np.fmin.reduce(parts))
            # A slope or a mean may hardly use its weakest part, such as a spline's end.
            if effect.baseline is None and len(parts) > 1:
                own[term] = Evidence(serial_correlation=parts[0].serial_correlation)
        return own

    def original(self) -> Estimates:
        if not self._weights.any():
            raise FitError("`among` selects no row of this group.")
        return self._of_sample(self.inner.original())

    def classical(self) -> Estimates | None:
        fit = self.inner.classical()
        if self.runs_python:
            return replace(Estimates.missing(1, len(self.terms)), terms=self.terms)
        return self._of_sample(fit)

    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        inner, solver = self.inner, self.inner.solver
        if isinstance(batch, RowBatch):
            return self._of_rows(batch, std_errors)
        if isinstance(batch, CountBatch):
            counts, copies = batch.counts, batch.copies
            fits = self._coefficients_of(batch, len(counts), std_errors)
        else:  # New errors, for the same rows.
            fits = inner.estimate(batch, std_errors=std_errors)
            shape = len(fits.estimate), self.units.count
            counts, copies = np.broadcast_to(np.uint8(1), shape), True
        effects = self._blank(fits)
        for part in blocks(len(counts), len(self.rows), IN_CACHE):
            weights = solver.row_counts(counts[part]) * self._weights
            posed = partial(solver.reweighted_problem, copies=copies)
            problems = [partial(posed, own) for own in counts[part]]
            self._fill(effects, fits, part, self._coded, weights, problems)
        return effects

    def _details(self, of_model: str | None) -> str:
        """Say what the terms are, after what the model says of itself."""
        kinds = dict.fromkeys(
            f"{effect.contrast}s" for effect in self._effects.values()
        )
        text = f"average {' and '.join(kinds)}"
        text = _IN_WORDS.get(text, text)
        if self._among is not None:
            read = " + ".join(dict.fromkeys(self._among.meta.root_names()))
            text += f" among rows chosen by {read}"
        return ", ".join(filter(None, [of_model, text]))

    def _coefficients(self, term: str) -> list[str]:
        """List the model's terms that an effect depends on directly."""
        design, variable = self.inner.design, self._effects[term].variable
        pairs = zip(design.terms, design.term_columns, strict=True)
        own = [name for name, read in pairs if variable is None or variable in read]
        return [name for name in own if name in self.inner.terms] or [*self.inner.terms]

    def _coefficients_of(self, batch: Batch, count: int, std_errors: bool) -> Estimates:
        if self.runs_python:
            return Estimates.missing(count, len(self.inner.design.terms))
        return self.inner.estimate(batch, std_errors=std_errors)

    def _blank(self, fits: Estimates) -> Estimates:
        count, k = len(fits.estimate), len(self.terms)
        effects = Estimates.missing(count, k)
        effects.df[:] = np.fmin.reduce(fits.df, axis=1, keepdims=True)
        effects.failures, effects.terms = dict(fits.failures), self.terms
        if fits.covariance is not None and not self.runs_python:
            effects.covariance = np.full((count, k, k), np.nan)
        return effects

    def _of_sample(self, fit: Estimates) -> Estimates:
        effects, weights = self._blank(fit), self._weights[None]
        problems = [lambda: self.inner.problem]
        self._fill(effects, fit, slice(0, 1), self._coded, weights, problems)
        for why in effects.failures.values():
            raise InputError(why.removeprefix("stopped with: "))
        return effects

    def _of_rows(self, batch: RowBatch, std_errors: bool) -> Estimates:
        fits = self._coefficients_of(batch, len(batch.sizes), std_errors)
        effects = self._blank(fits)
        usable, sample, sizes, clusters = self.inner.encode(batch)
        if len(usable) == 0:
            return effects
        frame = batch.frame[usable]
        coded = self._wanted.encode(frame)
        weights = sample.weights * choice_of(self._among, frame)

        def problem(run: slice) -> Problem:
            codes = None if clusters is None else group_codes_of(clusters[run])
            return self.inner.problem.on(sample.take(run), codes)

        for k, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True)):
            run = slice(end - size, end)
            own = _take(coded, run), weights[None, run], [partial(problem, run)]
            self._fill(effects, fits, slice(k, k + 1), *own)
        return effects

    def _fill(
        self,
        effects: Estimates,
        fits: Estimates,
        part: slice,
        coded: Coded,
        weights: Floats,
        problems: Sequence[Callable[[], Problem]],
    ) -> None:
        """Work out the effects of some of the fits, given their weights on the rows."""
        totals = weights.sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            shares = weights / totals
            if not self.runs_python:
                self._fill_from_coefficients(effects, fits, part, coded, shares)
            is_lost = np.isnan(effects.estimate[part]).any(axis=1) & (totals[:, 0] != 0)
            for k in np.flatnonzero(is_lost).tolist():
                # A separated fit still predicts, with some means at their limits.
                if fits.failures.get(place := part.start + k, SEPARATED) != SEPARATED:
                    continue
                used = shares[k] != 0
                fit = self._predict(problems[k](), _take(coded, used), shares[k, used])
                own = effects.estimate[place]
                np.copyto(own, fit.estimate[0], where=np.isnan(own))
                if fit.failures:
                    effects.failures[place] = fit.failures[0]

    def _fill_from_coefficients(
        self,
        effects: Estimates,
        fits: Estimates,
        part: slice,
        coded: Coded,
        shares: Floats,
    ) -> None:
        """Use the coefficients; an effect that needs a missing one stays missing."""
        is_lost = np.isnan(fits.estimate[part])
        coefficients = np.nan_to_num(fits.estimate[part])
        has_link, covariance = self.inner.model.has_link, fits.covariance
        averages = (self._through_link if has_link else _linear)(
            coded, coefficients, shares
        )
        values, gradients = self._compare(dict(zip(coded, averages, strict=True)))
        needs_lost = (is_lost[:, None] & ((gradients != 0) | has_link)).any(axis=2)
        values[needs_lost | is_lost.all(axis=1, keepdims=True)] = np.nan
        effects.estimate[part] = values
        if covariance is not None and effects.covariance is not None:
            own = gradients @ np.nan_to_num(covariance[part]) @ gradients.mT
            no_se = np.isnan(fits.std_error[part])[:, None] & (gradients != 0)
            own[no_se.any(axis=2) | np.isnan(values)] = np.nan
            effects.covariance[part] = own
            effects.std_error[part] = np.sqrt(np.abs(np.diagonal(own, 0, 1, 2)))

    def _through_link(
        self, coded: Coded, coefficients: Floats, shares: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield each setting's average, and its gradient in the coefficients."""
        model, latest = self.inner.model, None
        for setting, (rows, derivative, _) in coded.items():
            if setting.values != latest:
                latest, bends = setting.values, None
                predictor = coefficients @ rows.X.T
                predictor += rows.offset
                means, slopes = model.mean(predictor)
                pulls = shares * slopes
            if derivative is None:
                yield np.vecdot(shares, means), pulls @ rows.X
                continue
            if bends is None:
                bends = shares * model.curvature(predictor, means, slopes)
                pull, bend = pulls.sum(axis=1, keepdims=True), bends @ rows.X
            if derivative.X.strides[0] == 0:  # The same for every row, as for a line.
                rate = (coefficients @ derivative.X[0] + derivative.offset[0])[:, None]
                yield (pull * rate)[:, 0], pull * derivative.X[0] + rate * bend
                continue
            rates = coefficients @ derivative.X.T + derivative.offset
            gradient = pulls @ derivative.X + (bends * rates) @ rows.X
            yield np.vecdot(pulls, rates), gradient

    def _predict(self, problem: Problem, coded: Coded, shares: Floats) -> Estimates:
        """Fit one sample afresh, and find the effects from its predictions alone."""
        parts = [own for changed in coded.values() for own in _points(changed)]
        X, offset = (np.concatenate(own) for own in zip(*parts, strict=True))
        fit = fit_afresh(
            replace(problem, combinations=X, se=None, with_covariance=False)
        )
        means = self.inner.model.mean(fit.estimate[0] + offset)[0]
        pieces, averages = iter(np.split(means, len(parts))), {}
        for setting, (_, _, steps) in coded.items():
            values = next(pieces)
            values = values if steps is None else (next(pieces) - values) / (2 * steps)
            averages[setting] = np.array([shares @ values]), np.empty((1, 0))
        return replace(fit, estimate=self._compare(averages)[0])

    def _compare(
        self, averages: Mapping[Setting, tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """Return the effects as (fits, terms), and gradients as (fits, terms, p)."""
        values, gradients = [], []
        for effect in self._effects.values():
            value, gradient = averages[effect.setting]
            if effect.baseline is not None:
                base, of_base = averages[effect.baseline]
                if effect.contrast == "ratio":
                    value = value / base
                    gradient = (gradient - value[:, None] * of_base) / base[:, None]
                else:
                    value, gradient = value - base, gradient - of_base
            values.append(value)
            gradients.append(gradient)
        return np.stack(values, axis=1), np.stack(gradients, axis=1)


def _linear(
    coded: Coded, coefficients: Floats, shares: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each setting's average and its gradient, which is the average row."""
    for rows, derivative, _ in coded.values():
        own = derivative or rows
        gradient = shares @ own.X
        yield np.vecdot(gradient, coefficients) + shares @ own.offset, gradient


def _points(changed: Changed) -> list[tuple[Floats, Floats]]:
    """List the designs and offsets to predict for: for a slope, a step to each side."""
    rows, derivative, steps = changed
    if derivative is None or steps is None:
        return [(rows.X, rows.offset)]
    return [
        (rows.X + h[:, None] * derivative.X, rows.offset + h * derivative.offset)
        for h in (-steps, steps)
    ]


def _take(coded: Coded, rows: Ints | Flags | slice) -> Coded:
    return {setting: changed.take(rows) for setting, changed in coded.items()}
