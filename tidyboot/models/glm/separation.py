"""Detect separation, where the likelihood rises for ever and has no maximum.

`sides` is -1 for a response at the lower end of its range, 1 at the upper end and 0
between. Data are separated when some change of the coefficients moves at least one
linear predictor towards its side, none away from it, and none whose side is 0 (Albert
and Anderson 1984, Biometrika 71). Newton's steps soon point that way, so checking a
step is usually proof enough. A linear program settles the other cases.
"""

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.coordinates import orthonormalizer, precise_axes
from tidyboot.algebra.sample import Sample
from tidyboot.support.arrays import Flags, Floats

_STEP_TIE = 1e-10  # A change this small beside the step's largest is only rounding.
_PROGRAM_TIE = 1e-9  # The same for the linear program, near its solver's own limit.
_SMALLEST_GAIN = 1e-6  # A smaller optimum could be made of such ties alone.
_CLEAR_MOVE = 1e-6  # Beside a direction's largest move, this is no tie.
_FEWEST_NEW_CONSTRAINTS = 200  # A program costs about as much with fewer.


def proves_separation(changes: Floats, sides: Floats) -> Flags:
    """Tell which changes (b, n) in the linear predictors separate the data."""
    tie = _STEP_TIE * np.abs(changes).max(axis=1)
    towards = changes * sides
    # Either sign will do, since a link may decrease.
    one_way = (towards.min(axis=1) > -tie) | (towards.max(axis=1) < tie)
    interior = np.abs(changes[:, sides == 0]).max(axis=1, initial=0)
    return np.asarray(one_way & (interior < tie))


def moved_rows(changes: Floats) -> Flags:
    """Mark the linear predictors that a separating direction clearly moves."""
    return np.asarray(np.abs(changes) > _CLEAR_MOVE * np.abs(changes).max())


def separated_rows(X: Floats, sides: Floats) -> Flags:
    """Mark every row that some direction separates. X may have any rank."""
    rest = np.ones(len(X), dtype=bool)
    while sides[rest].any():
        own = X[rest][:, basis_of(X[rest]).columns]
        if not own.size or (moves := _separating_moves(own, sides[rest])) is None:
            break
        rest[rest] = ~moved_rows(moves)
    return ~rest


def basis_of(X: Floats) -> Basis:
    """Return the basis of an unweighted design."""
    zeros = np.zeros(len(X))
    return Basis(Sample(X, zeros, zeros + 1, zeros))


def is_separated(X: Floats, sides: Floats) -> bool:
    """Tell whether any direction separates a design of full rank."""
    return bool(sides.any()) and _separating_moves(X, sides) is not None


def _separating_moves(X: Floats, sides: Floats) -> Floats | None:
    """Find by linear programming how far a separating direction moves each row.

    Rows become constraints only once a candidate violates them, which keeps the
    program small however long X is.
    """
    from scipy.optimize import linprog

    rows = precise_axes(X, orthonormalizer(X.T)).T
    lengths = np.linalg.norm(rows, axis=1)
    rows *= (np.where(sides < 0, -1, 1) / np.where(lengths > 0, lengths, 1))[:, None]
    interior = sides == 0
    gain = np.abs(sides) @ rows
    batch = max(_FEWEST_NEW_CONSTRAINTS, 4 * X.shape[1])
    enforced = np.zeros(len(X), dtype=bool)
    enforced[:: 1 + len(X) // batch] = True
    while True:
        one_sided, pinned = rows[enforced & ~interior], rows[enforced & interior]
        best = linprog(
            -gain,
            A_ub=-one_sided,
            b_ub=np.zeros(len(one_sided)),
            A_eq=pinned,
            b_eq=np.zeros(len(pinned)),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": _PROGRAM_TIE, "presolve": False},
        )
        if not best.success or -best.fun < _SMALLEST_GAIN:
            return None
        moves = rows @ best.x
        violations = np.where(interior, np.abs(moves), -moves)
        violations[enforced] = 0
        if violations.max() <= _PROGRAM_TIE:
            return np.asarray(moves)
        worst = np.argsort(violations)[-batch:]
        enforced[worst] = True
