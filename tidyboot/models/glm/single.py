"""One fit at a time: the original sample, and resamples left undecided by a block."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.models.glm.basis import Basis
from tidyboot.models.glm.families import Likelihood
from tidyboot.models.glm.newton import Problem, Verdict, maximize
from tidyboot.models.glm.separation import is_separated
from tidyboot.support.arrays import Floats

MOST_BASES = 3


def fit_from_scratch(
    sample: Sample, likelihood: Likelihood
) -> tuple[Verdict, Problem | None]:
    """Fit a sample. If it converges, also return the problem started at its fit."""
    problem = _first_valid_start(sample, likelihood)
    if problem is None:
        separated = is_separated(sample.X, likelihood.support.sides(sample.y))
        return Verdict.SEPARATED if separated else Verdict.UNDECIDED, None
    verdict, problem = _advance(problem, sample.weights)
    if verdict is Verdict.CONVERGED:
        return verdict, problem
    return fit_carefully(sample, likelihood, problem.start_eta, verdict)


def fit_carefully(
    sample: Sample, likelihood: Likelihood, eta: Floats, verdict: Verdict
) -> tuple[Verdict, Problem | None]:
    """Follow up a first attempt that ended in `verdict` without converging.

    A linear program settles separation. Then each attempt, starting from the valid
    `eta`, takes a new basis that suits the weights reached so far, since a finite
    maximum with extreme means can be ill-conditioned in the first one.
    """
    kernel, sides = likelihood.kernel, likelihood.support.sides(sample.y)
    if verdict is Verdict.SEPARATED or is_separated(sample.X, sides):
        return Verdict.SEPARATED, None
    for _ in range(MOST_BASES):
        if verdict is Verdict.AT_EDGE:
            return verdict, None
        weights = sample.weights * kernel.terms(eta, sample.y).information
        basis = Basis(sample.X, weights)
        start = basis.project(eta - sample.offset, weights)
        problem = Problem(kernel, basis, sample.y, sides, start, eta)
        verdict, problem = _advance(problem, sample.weights)
        if verdict is Verdict.CONVERGED:
            return verdict, problem
        eta = problem.start_eta
    return Verdict.UNDECIDED, None


def _advance(problem: Problem, weights: Floats) -> tuple[Verdict, Problem]:
    shifts, verdicts = maximize(problem, weights[None])
    start, start_eta = problem.start + shifts[0], problem.eta(shifts)[0]
    return Verdict(verdicts[0]), replace(problem, start=start, start_eta=start_eta)


def _first_valid_start(sample: Sample, likelihood: Likelihood) -> Problem | None:
    kernel, sides = likelihood.kernel, likelihood.support.sides(sample.y)
    rough = kernel.terms(likelihood.rough_eta, sample.y)
    weights = sample.weights * rough.information
    basis = Basis(sample.X, weights)
    working_response = likelihood.rough_eta + rough.score / rough.information
    for target in _start_targets(working_response, likelihood.null_eta, sample.offset):
        start = basis.project(target, weights)
        eta = start @ basis.axes + sample.offset
        if np.isfinite(kernel.terms(eta, sample.y).loss.sum()):
            return Problem(kernel, basis, sample.y, sides, start, eta)
    return None


def _start_targets(
    working_response: Floats, null_eta: float, offset: Floats
) -> Iterator[Floats]:
    """Yield the usual first scoring step, then flat fits in case it is invalid."""
    yield working_response - offset
    for shift in (offset.mean(), offset.max(), offset.min()):
        yield np.full(len(offset), null_eta - shift)
