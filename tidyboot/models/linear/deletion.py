"""How a least-squares fit moves when each group of rows is left out, in closed form."""

import numpy as np

from tidyboot.algebra.normal_equations import solve_moments
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.partition import Partition, spans

CELLS_AT_ONCE = 2**21


def deletion_shifts(Q: Floats, residuals: Floats, groups: Ints) -> tuple[Floats, Flags]:
    """Return each group's change in the coordinates, and where it is not reliable."""
    partition = Partition(groups)
    sizes = partition.sizes
    p = Q.shape[1]
    shifts, doubtful = np.empty((len(sizes), p)), np.empty(len(sizes), bool)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for start, stop in spans(len(alike), max(CELLS_AT_ONCE // (size * p + 1), 1)):
            chosen = alike[start:stop]
            rows = partition.order[partition.starts[chosen, None] + np.arange(size)]
            shifts[chosen], doubtful[chosen] = _downdate(Q[rows], residuals[rows])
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
