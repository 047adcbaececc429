"""Start one fit afresh: the original sample, or a resample that did not converge.

Newton's method needs a start at which every mean is valid, and axes that suit the
working weights near the maximum. A block of resamples borrows both from the original
fit. Here they are found for one fit alone: the start by a step of Fisher scoring from
the responses, and the axes anew after each attempt that fails.
"""

from dataclasses import replace

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.models.glm.axes import WeightedAxes
from tidyboot.models.glm.families import Likelihood
from tidyboot.models.glm.newton import Objective, Verdict, maximize
from tidyboot.models.glm.separation import is_separated
from tidyboot.support.arrays import Floats

_MOST_RESTARTS = 3  # Each may use every round of Newton's method, so few are made.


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
    `eta`, takes new axes that suit the weights reached so far, since a finite
    maximum with extreme means can be ill-conditioned on the first ones.
    """
    kernel, sides = likelihood.kernel, likelihood.support.sides(sample.y)
    if verdict is Verdict.SEPARATED or is_separated(sample.X, sides):
        return Verdict.SEPARATED, None
    for _ in range(_MOST_RESTARTS):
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
    """Run Newton's method; return its verdict, and the objective at its end."""
    shifts, verdicts = maximize(objective, weights[None])
    start, start_eta = objective.start + shifts[0], objective.eta(shifts)[0]
    return Verdict(verdicts[0]), replace(objective, start=start, start_eta=start_eta)


def _first_valid_start(sample: Sample, likelihood: Likelihood) -> Objective | None:
    """Return the objective at a start whose means are all valid, or None."""
    kernel, sides = likelihood.kernel, likelihood.support.sides(sample.y)
    rough = kernel.terms(likelihood.rough_eta, sample.y)
    weights = sample.weights * rough.information
    axes = WeightedAxes(sample.X, weights)
    working_response = likelihood.rough_eta + rough.score / rough.information
    offset = sample.offset
    # The usual first scoring step, then flat fits in case it gives an invalid mean.
    levels = likelihood.null_eta - np.array([offset.mean(), offset.max(), offset.min()])
    for target in (working_response - offset, *levels):
        start = axes.project(target, weights)
        eta = start @ axes.vectors + offset
        if np.isfinite(kernel.terms(eta, sample.y).loss().sum()):
            return Objective(kernel, axes, sample.y, sides, start, eta)
    return None
