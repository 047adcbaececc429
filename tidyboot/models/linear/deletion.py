"""How a least-squares fit moves when each group of rows is left out, in closed form."""

import numpy as np

from tidyboot.algebra.normal_equations import solve_moments
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import spans
from tidyboot.support.partition import Partition

CELLS_AT_ONCE = 2**21
# Other rows must hold this share of a direction's information, for us to divide by it.
_ENOUGH_REMAINS = 1e-5
_ROUNDING = 1e-13
# A term that leans on a lost direction by less than this does so by rounding alone.
_NEGLIGIBLE = 1e-7


def deletion_shifts(
    Q: Floats, residuals: Floats, groups: Ints
) -> tuple[Floats, Flags, dict[int, Floats]]:
    """Return each group's change in the coordinates, and where it is not reliable.

    Also return, for each group without which the design loses rank, the directions
    that are lost, as rows. The change in those directions is given as 0.
    """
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
    lost = {}
    for group in np.flatnonzero(doubtful).tolist():
        rows = partition.items_of(np.array([group]))
        left, overlaps, right = np.linalg.svd(Q[rows], full_matrices=False)
        remaining = 1 - overlaps**2
        kept = remaining > _ENOUGH_REMAINS
        # Subtracting from 1 cannot tell a lost direction from a far outlier's.
        elsewhere = Q @ right[~kept].T
        elsewhere[rows] = 0
        if np.abs(elsewhere).max(initial=0) < _ROUNDING:
            pull = (residuals[rows] @ left * overlaps)[kept] / remaining[kept]
            shifts[group], doubtful[group] = -pull @ right[kept], False
            lost[group] = right[~kept]
    return shifts, doubtful, lost


def needs_directions(readout: Floats, directions: Floats) -> Flags:
    """Mark the rows of `readout` that cannot be estimated without `directions`."""
    along = np.linalg.norm(readout @ directions.T, axis=1)
    return np.asarray(along > _NEGLIGIBLE * np.linalg.norm(readout, axis=1))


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
