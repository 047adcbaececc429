"""Which combinations of a separated fit's coefficients run off to infinity.

As the likelihood nears its bound, each separated row's linear predictor goes to its own
infinity while the other rows' stay finite. So a combination must go to plus infinity if
it is a positive sum of the separated rows, each times its sign, plus any mix of the
other rows. By Farkas's lemma no other must: its limit depends on the path taken.
"""

import numpy as np

from tidyboot.models.glm.separation import basis_of
from tidyboot.support.arrays import Flags, Floats, Ints

_DIGITS = 10  # Directions that agree to this many decimals are tested once.
_NEGLIGIBLE = 1e-8


def infinite_limits(
    combinations: Floats, finite: Floats, runaways: Floats, drawn: Flags
) -> Floats:
    """Give each fit's limit of each combination if it is infinite, and otherwise NaN.

    `finite` has the rows of the design that are not separated, and `runaways` the rest,
    signed so that they go to plus infinity. `drawn` (b, m) marks those each fit uses.
    """
    limits = np.full((len(drawn), len(combinations)), np.nan)
    basis = basis_of(np.vstack([finite, runaways]))
    is_open = ~np.isnan(basis.readout(combinations)).any(axis=1)
    free = np.eye(basis.rank)
    if finite.any():
        own = basis_of(finite)
        is_open &= np.isnan(own.readout(combinations)).any(axis=1)
        axes = np.linalg.qr(basis.Q[: len(finite)], mode="r")
        free = np.linalg.svd(axes)[2][own.rank :].T
    if not (is_open.any() and free.size and len(runaways)):
        return limits
    targets, target_of = _directions(basis.readout(combinations[is_open]) @ free)
    edges, edge_of = _directions(basis.Q[len(finite) :] @ free)
    has_edge = np.zeros((len(edges), len(drawn)), dtype=bool)
    np.logical_or.at(has_edge, edge_of, drawn.T)
    cones, cone_of = np.unique(has_edge.T, axis=0, return_inverse=True)
    ends = np.full((len(cones), len(targets)), np.nan)
    for end, cone in zip(ends, cones, strict=True):
        rises, falls = (_in_cone(way * targets, edges[cone]) for way in (1, -1))
        end[rises & ~falls], end[falls & ~rises] = np.inf, -np.inf
    limits[:, is_open] = ends[cone_of.ravel()][:, target_of]
    return limits


def _directions(vectors: Floats) -> tuple[Floats, Ints]:
    """Return the distinct unit vectors, and which one each row has."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units = vectors / np.where(lengths > 0, lengths, 1)
    distinct, codes = np.unique(units.round(_DIGITS), axis=0, return_inverse=True)
    return distinct, codes.ravel()


def _in_cone(targets: Floats, edges: Floats) -> Flags:
    """Mark the targets that are sums of the edges with no negative multiple.

    One target's non-negative least squares settles many: its edges span part of the
    cone, and its residual is the normal of a plane that the cone does not cross.
    """
    from scipy.optimize import nnls

    inside = np.zeros(len(targets), dtype=bool)
    pending = np.arange(len(targets) if len(edges) else 0)
    while len(pending):
        own = targets[pending]
        multiples = nnls(edges.T, own[0], maxiter=30 * sum(edges.shape))[0]
        residual = own[0] - multiples @ edges
        if (distance := np.linalg.norm(residual)) > _NEGLIGIBLE:
            settled = own @ residual > _NEGLIGIBLE * distance
        else:
            used = edges[multiples > 0]
            nearest = np.maximum(own @ np.linalg.pinv(used), 0) @ used
            settled = np.linalg.norm(own - nearest, axis=1) <= _NEGLIGIBLE
            inside[pending[settled]] = inside[pending[0]] = True
        settled[0] = True
        pending = pending[~settled]
    return inside
