"""Solve many small, well-conditioned least-squares systems at once.

Arrays keep the resample on their last axis, so each step is one long vector
operation however small the systems are.
"""

from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.batched import invert
from tidyboot.support.arrays import Flags, Floats, Ints

_WORST_AMPLIFICATION = 1e5  # Past this, rounding error could reach the eleventh digit.
_LARGEST_SWEEP = 16  # With more terms, LAPACK on each system beats sweeping them all.


@dataclass(frozen=True)
class Solved:
    """Cross products and inverses (p, p, b), solutions (p, b) and residual sums."""

    grams: Floats
    inverse: Floats
    solution: Floats
    residual: Floats
    ill_conditioned: Flags
    # The systems that lost rank, and (those, p, p) projections on what they lost.
    lost: tuple[Ints, Floats] | None = None

    @classmethod
    def orthonormal(cls, solution: Floats, residual: Floats) -> "Solved":
        """Describe systems whose cross products are the identity."""
        identity = np.eye(len(solution))[:, :, None]
        return cls(
            identity, identity, solution, residual, np.zeros(len(residual), bool)
        )


def solve_moments(moments: Floats, scale: Floats | float) -> Solved:
    """Regress the last variable on the others, from (p + 1, p + 1, b) cross products.

    `scale` is the size that the diagonal has in a typical system.
    """
    p = len(moments) - 1
    with np.errstate(all="ignore"):
        solve = _sweep if p <= _LARGEST_SWEEP else _invert
        inverse, solution, residual = solve(moments)
        size = np.maximum(np.trace(moments[:p, :p]) / max(p, 1), scale)
        amplification = np.abs(np.diagonal(inverse)).sum(axis=1) * size
    ill_conditioned = ~(amplification < _WORST_AMPLIFICATION)
    return Solved(moments[:p, :p], inverse, solution, residual, ill_conditioned)


def _sweep(moments: Floats) -> tuple[Floats, Floats, Floats]:
    p = len(moments) - 1
    swept, update = moments.copy(), np.empty_like(moments, order="C")
    for k in range(p):
        reciprocal = 1 / swept[k, k]
        scaled = swept[k] * reciprocal
        swept -= np.multiply(swept[k][:, None], scaled, out=update)
        swept[k] = swept[:, k] = scaled
        swept[k, k] = -reciprocal
    return -swept[:p, :p], swept[:p, p], swept[p, p]


def _invert(moments: Floats) -> tuple[Floats, Floats, Floats]:
    p = len(moments) - 1
    inverse = invert(moments[:p, :p].transpose(2, 0, 1))
    solution = np.einsum("bij,jb->ib", inverse, moments[:p, p])
    residual = moments[p, p] - (solution * moments[:p, p]).sum(axis=0)
    return inverse.transpose(1, 2, 0), solution, residual
