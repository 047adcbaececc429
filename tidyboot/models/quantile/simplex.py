"""Simplex descent of the check loss, for a block of weightings at once.

A vertex is a fit through p rows, its *basis*. Releasing one of them while the fit stays
on the others traces an *edge*, along which the loss is convex and piecewise linear,
with a corner at each row crossed. A pivot takes the edge on which the loss falls
fastest, and follows it to the row where the loss stops falling, which joins the basis.
A vertex with no falling edge is optimal. This is the long step of Barrodale and Roberts
(1973).
"""

from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.batched import EPSILON, combine, invert, project, rough_order
from tidyboot.support.arrays import Flags, Floats, Ints

_SMALLEST_PIVOT = 1e-12  # A row with a smaller rate would make the basis singular.
_PIVOTS_PER_TERM = 50  # Only a backstop, since every pivot lowers the loss.


@dataclass(frozen=True)
class Descent:
    """Where each descent stopped.

    `basis` is (b, p). Where `converged` (b,) holds, the basis is optimal provided
    that the rows under the fit are those flagged in `below` (b, m).
    """

    basis: Ints
    below: Flags
    converged: Flags


def descend(
    axes: Floats,
    y: Floats,
    q: float,
    weights: Floats,
    basis: Ints,
    outside_pull: Floats,
    outside_size: Floats,
) -> Descent:
    """Pivot each weighting from its basis to the minimum of its check loss.

    Each pivot is worked out afresh from the basis, so rounding does not build up.

    `axes` (p, m) holds rows of an orthonormal design, transposed, and no p + 1 values
    of `y` may lie on one plane. `weights` is (b, m) and `basis` (b, p). For the rows
    that were set aside, `outside_pull` (b, p) is minus the gradient of their loss, and
    `outside_size` (b,) the sum of their squared slopes.
    """
    p = len(axes)
    result = Descent(
        basis.copy(), np.zeros(weights.shape, bool), np.zeros(len(weights), bool)
    )
    active = np.arange(len(weights))
    for _ in range(_PIVOTS_PER_TERM * (p + 4)):
        basis = result.basis[active]
        each = np.arange(len(active))
        in_basis = each[:, None], basis
        edges = invert(axes.T[basis]).mT
        residuals = combine((y[basis][:, None, :] @ edges)[:, 0], axes)
        np.subtract(y, residuals, out=residuals)
        below = np.signbit(residuals)
        residuals[in_basis] = np.inf
        slopes = q - below
        slopes *= weights
        slopes[in_basis] = 0

        pull = project(slopes, axes) + outside_pull[active]
        pull = (edges @ pull[:, :, None])[:, :, 0]
        gains = np.maximum(
            pull - (1 - q) * weights[in_basis], -pull - q * weights[in_basis]
        )
        edge_lengths = np.sqrt(np.einsum("bjk,bjk->bj", edges, edges))
        rounding = 8 * EPSILON * np.sqrt((slopes**2).sum(axis=1) + outside_size[active])
        steepness = gains / edge_lengths
        leaving = steepness.argmax(axis=1)
        steepest = steepness[each, leaving]

        optimal = steepest <= rounding
        result.converged[active[optimal]] = True
        result.below[active[optimal]] = below[optimal]
        if optimal.all():
            break

        scale = np.sign(pull[each, leaving]) / edge_lengths[each, leaving]
        rates = combine(edges[each, leaving] * scale[:, None], axes)
        entering, found = _line_search(
            residuals, rates, weights, steepest - rounding / 2
        )
        moving = found & ~optimal
        result.basis[active[moving], leaving[moving]] = entering[moving]
        if not moving.any():
            break
        if not moving.all():
            active, weights = active[moving], weights[moving]
    return result


def _line_search(
    residuals: Floats, rates: Floats, weights: Floats, gain: Floats
) -> tuple[Ints, Flags]:
    """Return the row at which each loss stops falling, and whether there is one.

    The loss starts to fall at the rate `gain`. Each residual shrinks at its own rate,
    and crossing a row takes its weight times that rate off the gain.
    """
    b, m = rates.shape
    each = np.arange(b)
    # The reciprocal of the step to each row sorts those ahead first, with no mask.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        nearness = rates / residuals
    order = rough_order(nearness)[:, ::-1]
    costs = np.abs(rates)
    costs *= weights
    spent = costs.take(order + m * each[:, None]).cumsum(axis=1)
    stop = (spent >= gain[:, None]).argmax(axis=1)
    entering = order[each, stop]
    found = (
        (spent[each, stop] >= gain)
        & (nearness[each, entering] > 0)
        & (np.abs(rates[each, entering]) > _SMALLEST_PIVOT / m)
    )
    return entering, found
