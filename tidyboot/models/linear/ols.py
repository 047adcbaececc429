"""The least-squares model: its traits, and how a new observation varies."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, warn
from tidyboot.models.linear import goodness
from tidyboot.models.linear.absorbing import (
    MOST_DUMMIES,
    WithEffects,
    dummies_needed,
    linear_fit,
)
from tidyboot.models.linear.heteroskedasticity import variance_test
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.sandwich import STANDARD_ERRORS
from tidyboot.models.solver import MOST_REFITS, Model, NewObservations, Problem, Solver
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import IN_A_BATCH, IN_MEMORY


@dataclass(frozen=True)
class OLS(Model):
    """Least squares, weighted if the fit is given weights."""

    is_least_squares: ClassVar[bool] = True
    standard_errors: ClassVar[tuple[str, ...]] = STANDARD_ERRORS
    se_column: ClassVar[str] = "ols_se"
    glance_terms: ClassVar[tuple[str, ...]] = goodness.TERMS
    batch_cells: ClassVar[int] = 2 * IN_A_BATCH
    fewest_in_batch: ClassVar[int] = 44

    @property
    def label(self) -> str:
        return "ols"

    def solver(self, problem: Problem) -> Solver:
        sample = problem.sample
        return linear_fit(problem) if sample.effects is None else WithEffects(problem)

    def limit_on_leaving_out(self, problem: Problem) -> float:
        dummies = dummies_needed(problem.sample, problem.clusters)
        has_closed_form = problem.sample.instruments is None and dummies <= MOST_DUMMIES
        return math.inf if has_closed_form else MOST_REFITS

    def columns_in_use(self, problem: Problem) -> int:
        sample, dummies = (
            problem.sample,
            dummies_needed(problem.sample, problem.clusters),
        )
        instruments = 0 if sample.instruments is None else sample.instruments.shape[1]
        return len(problem.terms) + instruments + min(dummies, MOST_DUMMIES)

    def new_observations(self, problem: Problem) -> NewObservations:
        if (problem.sample.weights != 1).any():
            raise InputError(
                "kind='observation' cannot be used with `weights`, because the new "
                "row's weight, and so its variance, is unknown. Use kind='mean'."
            )
        fit = least_squares(problem.sample, problem.basis)
        if (test := variance_test(fit)).rejects:
            warn(
                "An interval for a new observation assumes errors of constant "
                f"variance, which the Breusch-Pagan test rejects (p = "
                f"{test.p_value:.2g}), so it is too wide for some rows and too narrow "
                "for others. Transform the response, or predict two quantiles with "
                "model=tb.Quantile(q).",
                topic="heteroskedasticity",
            )
        draw = partial(_add_error, fit.adjusted_residuals("leverage"))
        variance = np.mean(fit.adjusted_residuals("rescale") ** 2)
        return NewObservations(draw, float(variance))

    def _from_counts(self, problem: Problem, n: int, size: int, is_light: bool) -> int:
        if problem.has_robust_se:
            return super()._from_counts(problem, n, size, is_light)
        # Only the counts are held, and the more of them, the fewer passes over the
        # rows.
        if is_light:
            return min(3 * size, 16 * IN_MEMORY // n)
        return min(size, 4 * IN_MEMORY // n)


def linear_problem(sample: Sample, basis: Basis | None = None) -> Problem:
    """Pose the least-squares problem of a sample, for a study of that one fit."""
    OLS().check(sample)
    terms = [f"column {j}" for j in range(sample.X.shape[1])]
    return Problem(OLS(), sample, terms, basis=basis)


def least_squares(sample: Sample, basis: Basis | None = None) -> LeastSquares:
    """Fit a sample by least squares, for a method that rests on its residuals."""
    refuse_instruments(sample)
    return linear_fit(linear_problem(sample, basis))


def refuse_instruments(sample: Sample) -> None:
    """Stop a method that takes the errors to be independent of the predictors."""
    if sample.instruments is not None:
        raise InputError(
            "This method takes the errors to be unrelated to the predictors, so it "
            "cannot be used with instruments. For two-stage least squares, use "
            "tb.tidy_fit, or tb.bootstrap with method='case'."
        )


def _add_error(errors: Floats, means: Floats, uniforms: Floats) -> Floats:
    drawn = errors[(uniforms * len(errors)).astype(np.intp)]
    return np.asarray(means + drawn - errors.mean())
