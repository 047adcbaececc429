"""Maximum likelihood for a generalised linear model, on many reweightings.

A resample's log-likelihood is the sample's with each row's term multiplied by its
count. Its maximum is near the original fit, so a whole block of resamples starts there
and takes a few Newton steps together (`full_steps`), with safeguards for those that
need them (`newton`). The rare one that does not converge is tried again on its own rows
(`restarts`), and is reported as separated or as not converging if that fails too. See
McCullagh and Nelder (1989), "Generalized Linear Models".
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tidyboot.algebra.batched import solve_each
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.models.engine import SEPARATED, Separation, SeparationError, Solution
from tidyboot.models.glm.families import (
    PROPORTIONS,
    Support,
    infinite_ends,
    likelihood_of,
)
from tidyboot.models.glm.full_steps import FullSteps
from tidyboot.models.glm.newton import Objective, Verdict, maximize
from tidyboot.models.glm.restarts import fit_carefully, fit_from_scratch
from tidyboot.models.glm.separation import moved_rows, separated_rows
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import IN_CACHE, IN_MEMORY, blocks


class GLMEngine:
    """Maximum likelihood for a generalised linear model on many reweightings.

    `family` is any statsmodels family with any link, and the sample's weights are
    its `var_weights`. The covariance is the inverse expected information times the
    scale: 1 for the binomial, Poisson and negative binomial families, and otherwise
    Pearson's chi-square over the residual degrees of freedom.
    """

    def __init__(self, sample: Sample, family: Any) -> None:
        self._sample = sample
        with np.errstate(all="ignore"):
            self._likelihood = likelihood_of(family, sample.y)
            verdict, original = fit_from_scratch(sample, self._likelihood)
        support = self._likelihood.support
        self._sides, self._signs = (
            support.sides(sample.y),
            infinite_ends(family, sample.y),
        )
        if original is None:
            message = _explain(verdict, family, support)
            if verdict is not Verdict.SEPARATED:
                raise FitError(message)
            rows = separated_rows(sample.X, self._sides)
            raise SeparationError(message, self._separation(rows, rows))
        self._original = original
        with np.errstate(all="ignore"):
            self._full_steps = FullSteps(original, sample.weights)

    def solve(self, counts: Floats, *, covariance: bool) -> Solution:
        b, (n, p) = len(counts), self._sample.X.shape
        solution = Solution(
            np.full((b, p), np.nan), np.full((b, p, p), np.nan) if covariance else None
        )
        with np.errstate(all="ignore"):
            for part in blocks(b, max(n, p * p), IN_MEMORY):
                self._solve_block(counts[part], part.start, solution)
        return solution

    def _solve_block(self, counts: Floats, first: int, solution: Solution) -> None:
        """Fit some counts, and write them into `solution` from position `first`."""
        totals = counts.sum(axis=1)
        # Rescaled to the original total, for which the axes are orthonormal.
        weights = counts * self._sample.weights
        weights *= (counts.shape[1] / totals)[:, None]
        positions = first + np.arange(len(counts))
        # With a canonical link, the Hessian is the information.
        is_enough = self._full_steps.is_canonical and self._likelihood.fixed_scale
        shifts, hessians, converged = self._full_steps.maximize(
            weights, exact_hessians=is_enough and solution.covariance is not None
        )

        start, transform = self._original.start, self._original.axes.transform
        coefficients = (start + shifts[converged]) @ transform.T
        solution.coefficients[positions[converged]] = coefficients
        if solution.covariance is not None and is_enough:
            scales = counts.shape[1] / totals[converged]
            covariances = _covariances(transform, hessians[converged], scales)
            solution.covariance[positions[converged]] = covariances
        elif solution.covariance is not None:
            for own in self._in_cache(converged):
                fits = shifts[own], weights[own], totals[own]
                self._record(solution, positions[own], self._original, *fits)
        for own in self._in_cache(~converged):
            self._solve_safely(weights[own], totals[own], positions[own], solution)

    def _in_cache(self, fits: Flags) -> list[Ints]:
        """Cut the marked fits into blocks whose arrays stay in cache."""
        (n, p), marked = self._sample.X.shape, np.flatnonzero(fits)
        return [marked[part] for part in blocks(len(marked), max(n, p * p), IN_CACHE)]

    def _solve_safely(
        self, weights: Floats, totals: Floats, positions: Ints, solution: Solution
    ) -> None:
        """Fit with every safeguard, and give the reason for each fit that fails."""
        shifts, verdicts = maximize(self._original, weights)
        converged = verdicts == Verdict.CONVERGED
        fits = shifts[converged], weights[converged], totals[converged]
        self._record(solution, positions[converged], self._original, *fits)
        for row in np.flatnonzero(verdicts != Verdict.CONVERGED).tolist():
            verdict, refit = Verdict(verdicts[row]), None
            used = weights[row] > 0
            if verdict is Verdict.SEPARATED:
                moved = moved_rows(shifts[row] @ self._original.axes.vectors)
            else:
                sample = replace(self._sample, weights=weights[row]).take(used)
                eta = self._original.start_eta[used]
                verdict, refit = fit_carefully(sample, self._likelihood, eta, verdict)
                moved = np.zeros_like(used)
                if verdict is Verdict.SEPARATED:
                    moved[used] = separated_rows(sample.X, self._sides[used])
            if separation := self._separation(moved, used):
                solution.separations[int(positions[row])] = separation
            if refit is None:
                solution.failures[int(positions[row])] = _reason(verdict)
            else:
                fit = np.zeros_like(shifts[:1]), weights[None, row, used], totals[[row]]
                self._record(solution, positions[[row]], refit, *fit)

    def _separation(self, moved: Flags, used: Flags) -> Separation | None:
        """Describe the separation, unless a finite predictor reaches the edge."""
        signs = self._signs[moved & used]
        return Separation(moved, self._signs) if signs.size and signs.all() else None

    def _record(
        self,
        solution: Solution,
        positions: Ints,
        objective: Objective,
        shifts: Floats,
        weights: Floats,
        totals: Floats,
    ) -> None:
        """Write the converged fits `objective.start + shifts` into `solution`."""
        transform = objective.axes.transform
        solution.coefficients[positions] = (objective.start + shifts) @ transform.T
        if solution.covariance is None or not positions.size:
            return
        n, p = self._sample.X.shape
        terms = objective.kernel.terms(objective.eta(shifts, weights > 0), objective.y)
        if self._likelihood.fixed_scale:
            scales = n / totals
        else:
            squares = np.where(terms.score == 0, 0, terms.score**2 / terms.information)
            residual_df = np.where(totals > p, totals - p, np.nan)
            scales = np.vecdot(weights, squares) / residual_df
        information = objective.axes.grams(weights * terms.information)
        solution.covariance[positions] = _covariances(transform, information, scales)


def _covariances(transform: Floats, information: Floats, scales: Floats) -> Floats:
    """Turn (b, p, p) information on the axes into covariances of the coefficients."""
    right_sides = np.broadcast_to(transform.T, information.shape)
    covariances = transform @ solve_each(information, right_sides)
    return np.asarray((covariances + covariances.mT) * (scales / 2)[:, None, None])


def _reason(verdict: Verdict) -> str:
    return SEPARATED if verdict is Verdict.SEPARATED else "did not converge"


def _explain(verdict: Verdict, family: Any, support: Support) -> str:
    """Word the error for an original fit that failed, with its likely cause and fix."""
    fit = f"The {type(family).__name__} fit to the original data {_reason(verdict)}"
    if verdict is not Verdict.SEPARATED:
        return (
            f"{fit} with the {type(family.link).__name__} link. The likely cause is "
            "that the best fit puts a mean on the edge of what the family and link "
            "allow, or within rounding of it. Try another link (Logit for proportions, "
            "Log for positive responses), or use fewer terms."
        )
    cause = (
        "the predictors tell some or all of the 0s and 1s without error"
        if support is PROPORTIONS
        else "the predictors single out rows whose responses are all 0"
    )
    return (
        f"{fit}: {cause}, so the coefficients have no regular estimate. Look for a "
        "level or a range of a predictor where the response never varies, then drop "
        "that term, or add data."
    )
