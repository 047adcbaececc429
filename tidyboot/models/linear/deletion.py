"""How a fit's estimates move when each group of rows is left out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tidyboot.algebra.normal_equations import solve_moments
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.solver import Solver, fit_afresh
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.partition import Partition, spans

_CELLS_AT_ONCE = 2**21


def deletion_shifts(solver: Solver, groups: Ints) -> Iterator[tuple[slice, Floats]]:
    """Yield a few outputs at a time, with their (groups, outputs) changes."""
    count = int(groups.max()) + 1
    if not isinstance(solver, LeastSquares):
        yield slice(None), _refitted_shifts(solver, groups, np.arange(count))
        return
    shifts, doubtful = _closed_form_shifts(solver, groups)
    careful = _refitted_shifts(solver, groups, np.flatnonzero(doubtful))
    for start, stop in spans(len(solver.readout), max(_CELLS_AT_ONCE // count, 1)):
        block = shifts @ solver.readout[start:stop].T
        block[doubtful] = careful[:, start:stop]
        yield slice(start, stop), block


def _refitted_shifts(solver: Solver, groups: Ints, left_out: Ints) -> Floats:
    problem = replace(solver.problem, se=None, clusters=None)
    shifts = np.empty((len(left_out), problem.width))
    if isinstance(solver, LeastSquares):
        for position, group in enumerate(left_out):
            rest = problem.on(solver.sample.take(groups != group))
            shifts[position] = fit_afresh(rest).estimate
    else:
        by_row = problem.solver()
        for start, stop in spans(len(left_out), max(_CELLS_AT_ONCE // len(groups), 1)):
            counts = (groups != left_out[start:stop, None]).astype(np.float64)
            shifts[start:stop] = by_row.reweighted(counts).estimate
    return shifts - solver.original.estimate


def _closed_form_shifts(solver: LeastSquares, groups: Ints) -> tuple[Floats, Flags]:
    partition = Partition(groups)
    sizes = partition.sizes
    p = solver.basis.rank
    shifts, doubtful = np.empty((len(sizes), p)), np.empty(len(sizes), bool)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for start, stop in spans(len(alike), max(_CELLS_AT_ONCE // (size * p + 1), 1)):
            chosen = alike[start:stop]
            rows = partition.order[partition.starts[chosen, None] + np.arange(size)]
            shifts[chosen], doubtful[chosen] = _downdate(
                solver.Q[rows], solver.residuals[rows]
            )
    shifts[doubtful] = 0
    return shifts, doubtful


def _downdate(Q: Floats, residuals: Floats) -> tuple[Floats, Flags]:
    """Solve (I - Q'Q) shift = -Q'e for each group, in the smaller of its two forms."""
    count, size, p = Q.shape
    few_rows = size <= p
    if few_rows:
        overlap, target = Q @ Q.transpose(0, 2, 1), residuals
    else:
        overlap, target = (
            Q.transpose(0, 2, 1) @ Q,
            np.einsum("gip,gi->gp", Q, residuals),
        )
    side = overlap.shape[1]
    moments = np.zeros((side + 1, side + 1, count))
    moments[:side, :side] = (np.eye(side) - overlap).transpose(1, 2, 0)
    moments[:side, side] = moments[side, :side] = -target.T
    solved = solve_moments(moments, 1.0)
    if few_rows:
        return np.einsum("gip,ig->gp", Q, solved.solution), solved.ill_conditioned
    return solved.solution.T, solved.ill_conditioned
