"""Newton's method with step-halving, on a block of reweightings at once.

Each round moves a fit by H^-1 g, where g = X'(w score) is the gradient of its
log-likelihood and H = X' diag(w curvature) X. A step that raises the loss, or makes a
mean invalid, is halved and tried again. The size of a step is measured by its *stride*,
the largest change that it makes in any linear predictor. A fit leaves the block when it
converges or proves to be separated, so slow ones do not hold up the rest.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tidyboot.algebra.batched import solve_each
from tidyboot.models.glm.axes import WeightedAxes
from tidyboot.models.glm.kernels import Kernel, Terms
from tidyboot.models.glm.separation import proves_separation
from tidyboot.support.arrays import Flags, Floats, Ints

_MOST_ROUNDS = 100  # Halvings count as rounds, and regular fits need under ten.
_ROUNDS_BEFORE_SUSPICION = 5  # Most fits end sooner, and skip the test of separation.
_INVALID_TRIALS_AT_EDGE = 25  # So many invalid means put the maximum on the boundary.
# A stride is the largest change that a step makes in any linear predictor.
FINAL_STRIDE = 1e-6  # The error left after a Newton step is about its stride squared.
_SAFE_STRIDE = 1e-4  # Rounding can hide the gain from a shorter step, so it is taken.
_LONGEST_RETRY = 16.0  # A wild step is cut to this stride at once, not halved to it.
_LOSS_ROUNDING = 1e-12  # The relative rise in the loss that rounding could explain.
_RIDGE = 1e-14  # Keeps a Hessian invertible as separation drives it to singularity.
_WORST_CONDITION = 1e7  # Past this, a short step does not show that the fit converged.


class Verdict(IntEnum):
    """How the iterations on one reweighting ended."""

    UNDECIDED = 0
    CONVERGED = 1
    SEPARATED = 2
    AT_EDGE = 3


@dataclass(frozen=True)
class Objective:
    """A likelihood on orthonormal axes, and a start at which every mean is valid."""

    kernel: Kernel
    axes: WeightedAxes
    y: Floats
    sides: Floats  # See `Support.sides`.
    start: Floats
    start_eta: Floats

    def eta(self, shifts: Floats, used: Floats | Flags | float = 1.0) -> Floats:
        """Return the linear predictors at `start + shifts`.

        Rows that are not used stay at the start, where they cannot overflow.
        """
        eta = shifts @ self.axes.vectors
        eta *= used
        eta += self.start_eta
        return eta


class _Search:
    """The fits still running. Each tries `shift + fraction * step` next.

    `shift` is the best point so far, less the start, and `loss` is the loss there.
    `positions` are the fits' places in the block, and `used` is 1 for the rows they
    drew.
    """

    def __init__(self, weights: Floats, p: int) -> None:
        b = len(weights)
        self.positions, self.weights = np.arange(b), weights
        self.used = (weights > 0).astype(np.float64)
        self.shift, self.step = np.zeros((b, p)), np.zeros((b, p))
        self.loss = np.full(b, np.inf)
        self.stride, self.fraction = np.zeros(b), np.ones(b)

    def keep(self, rows: Flags) -> None:
        """Drop every fit but those marked in `rows`."""
        vars(self).update({name: values[rows] for name, values in vars(self).items()})

    def accept(
        self, trial: Floats, loss: Floats, step: Floats, stride: Floats
    ) -> Flags:
        """Move the fits whose trial was no worse, and halve the others' steps.

        `step` and `stride` are for the move after `trial`. Return flags for those that
        moved.
        """
        tried = self.fraction * self.stride
        no_worse = loss <= self.loss + _LOSS_ROUNDING * np.abs(self.loss)
        short = (self.fraction == 1) & (tried < _SAFE_STRIDE)
        accepted: Flags = np.isfinite(loss + stride) & (no_worse | short)
        self.shift = np.where(accepted[:, None], trial, self.shift)
        self.step = np.where(accepted[:, None], step, self.step)
        self.loss = np.where(accepted, loss, self.loss)
        self.stride = np.where(accepted, stride, self.stride)
        halved = np.minimum(self.fraction / 2, _LONGEST_RETRY / self.stride)
        self.fraction = np.where(accepted, 1.0, halved)
        return accepted


def maximize(objective: Objective, weights: Floats) -> tuple[Floats, Ints]:
    """Maximise the likelihood under each row of `weights` (b, n).

    Convergence is judged on the linear predictors, not the deviance. The deviance of
    a separated fit settles but its steps never shrink, so a short step from a
    well-conditioned Hessian shows that the maximum is finite.

    Returns the best coordinates (b, p) less `objective.start`, and a `Verdict` each.
    For a separated fit the coordinates are the direction that separates it.
    """
    search = _Search(weights, len(objective.start))
    shifts = np.zeros_like(search.shift)
    verdicts = np.full(len(weights), Verdict.UNDECIDED.value)
    invalid_trials = np.zeros(len(weights), dtype=np.intp)
    can_separate = objective.sides.any()
    for round_ in range(_MOST_ROUNDS):
        trial = search.shift + search.fraction[:, None] * search.step
        eta = objective.eta(trial, search.used) if round_ else objective.start_eta[None]
        terms = objective.kernel.terms(eta, objective.y)
        step, hessians, is_newton = _next_steps(objective.axes, terms, search)
        changes = step @ objective.axes.vectors
        changes *= search.used
        stride = np.abs(objective.kernel.relative(changes, eta)).max(axis=1)
        loss = np.vecdot(search.weights, terms.loss())
        accepted = search.accept(trial, loss, step, stride)
        invalid_trials[search.positions] += ~np.isfinite(loss)

        settled = accepted & is_newton & (stride < FINAL_STRIDE)
        stalled = ~accepted & (search.fraction * search.stride < FINAL_STRIDE**2)
        done = settled | stalled
        if settled.any():
            search.shift[settled] += step[settled]
            trusted = well_conditioned(hessians[settled])
            verdicts[search.positions[settled][trusted]] = Verdict.CONVERGED
        if can_separate and round_ >= _ROUNDS_BEFORE_SUSPICION:
            separated = accepted & ~done & proves_separation(changes, objective.sides)
            verdicts[search.positions[separated]] = Verdict.SEPARATED
            search.shift[separated] = step[separated]
            done |= separated
        shifts[search.positions] = search.shift
        if done.all():
            break
        if done.any():
            search.keep(~done)
    blocked = invalid_trials >= _INVALID_TRIALS_AT_EDGE
    verdicts[blocked & (verdicts == Verdict.UNDECIDED)] = Verdict.AT_EDGE
    return shifts, verdicts


def _next_steps(
    axes: WeightedAxes, terms: Terms, search: _Search
) -> tuple[Floats, Floats, Flags]:
    """Return the steps, their Hessians, and which are Newton's rather than Fisher's.

    Fisher scoring converges slowly, but it always leads uphill and it steers away
    from invalid means, so it takes over after a halving or where the Hessian is not
    positive definite.
    """
    gradients = (search.weights * terms.score) @ axes.vectors.T
    hessians = _with_ridge(axes.grams(search.weights * terms.curvature))
    is_newton = np.ones(len(hessians), dtype=bool)
    if terms.information is not terms.curvature:
        is_newton = (search.fraction == 1) & _positive_definite(hessians)
        if not is_newton.all():
            information = (search.weights * terms.information)[~is_newton]
            hessians[~is_newton] = _with_ridge(axes.grams(information))
    return solve_each(hessians, gradients), hessians, is_newton


def _with_ridge(hessians: Floats) -> Floats:
    diagonals = np.einsum("bii->bi", hessians)
    diagonals += _RIDGE * diagonals.max(axis=1, keepdims=True)
    return hessians


def _positive_definite(hessians: Floats) -> Flags:
    finite = np.isfinite(hessians).all(axis=(1, 2))
    positive = np.array(finite)
    try:
        np.linalg.cholesky(hessians[finite])
    except np.linalg.LinAlgError:
        positive[finite] = np.linalg.eigvalsh(hessians[finite])[:, 0] > 0
    return positive


def well_conditioned(hessians: Floats) -> Flags:
    """Tell which Hessians are far enough from singular to trust a short step."""
    eigenvalues = np.linalg.eigvalsh(hessians)
    # The axes make a typical Hessian the identity, so one that has shrunk in every
    # direction is suspect too.
    largest = np.maximum(eigenvalues[:, -1], 1)
    return np.asarray(eigenvalues[:, 0] * _WORST_CONDITION > largest)
