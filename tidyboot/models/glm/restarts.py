"""One fit at a time: the original sample, and resamples left undecided by a block."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.models.glm.axes import WeightedAxes
from tidyboot.models.glm.families import Likelihood
from tidyboot.models.glm.newton import Objective, Verdict, maximize
from tidyboot.models.glm.separation import is_separated
from tidyboot.support.arrays import Floats

MOST_BASES = 3


def fit_from_scratch(
    sample: Sample, likelihood: Likelihood
) -> tuple[Verdict, Objective | None]:
    """Fit a sample. If it converges, also return the objective started at its fit."""
    objective = _first_valid_start(sample, likelihood)
    if objective is None:
        separated = is_separated(sample.X, likelihood.support.sides(sample.y))
        return Verdict.SEPARATED if separated else Verdict.UNDECIDED, None
    verdict, objective = _advance(objective, sample.weights)
    if verdict is Verdict.CONVERGED:
        return verdict, objective
    return fit_carefully(sample, likelihood, objective.start_eta, verdict)


def fit_carefully(
    sample: Sample, likelihood: Likelihood, eta: Floats, verdict: Verdict
) -> tuple[Verdict, Objective | None]:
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
        axes = WeightedAxes(sample.X, weights)
        start = axes.project(eta - sample.offset, weights)
        objective = Objective(kernel, axes, sample.y, sides, start, eta)
        verdict, objective = _advance(objective, sample.weights)
        if verdict is Verdict.CONVERGED:
            return verdict, objective
        eta = objective.start_eta
    return Verdict.UNDECIDED, None


def _advance(objective: Objective, weights: Floats) -> tuple[Verdict, Objective]:
    shifts, verdicts = maximize(objective, weights[None])
    start, start_eta = objective.start + shifts[0], objective.eta(shifts)[0]
    return Verdict(verdicts[0]), replace(objective, start=start, start_eta=start_eta)


def _first_valid_start(sample: Sample, likelihood: Likelihood) -> Objective | None:
    kernel, sides = likelihood.kernel, likelihood.support.sides(sample.y)
    rough = kernel.terms(likelihood.rough_eta, sample.y)
    weights = sample.weights * rough.information
    axes = WeightedAxes(sample.X, weights)
    working_response = likelihood.rough_eta + rough.score / rough.information
    for target in _start_targets(working_response, likelihood.null_eta, sample.offset):
        start = axes.project(target, weights)
        eta = start @ axes.vectors + sample.offset
        if np.isfinite(kernel.terms(eta, sample.y).loss.sum()):
            return Objective(kernel, axes, sample.y, sides, start, eta)
    return None


def _start_targets(
    working_response: Floats, null_eta: float, offset: Floats
) -> Iterator[Floats]:
    """Yield the usual first scoring step, then flat fits in case it is invalid."""
    yield working_response - offset
    for shift in (offset.mean(), offset.max(), offset.min()):
        yield np.full(len(offset), null_eta - shift)
