"""Array steps whose result for one resample does not depend on its neighbours.

One BLAS call for a whole block would round each row according to its place in the
block, and an iterative fit can magnify the last bit into another answer. So the
products here make one call for each row. In the shapes, b counts the resamples, n the
rows of data and p the terms.
"""

import numpy as np

from tidyboot.support.arrays import Floats, Ints

EPSILON = float(np.finfo(np.float64).eps)
_ALL_BUT_SIGN = np.iinfo(np.int64).max


def combine(coefficients: Floats, columns: Floats) -> Floats:
    """Return the (b, n) fitted values of (b, p) coefficients on (p, n) columns."""
    return (coefficients[:, None, :] @ columns)[:, 0]


def project(values: Floats, columns: Floats) -> Floats:
    """Return the (b, p) inner products of (b, n) values with (p, n) columns."""
    return (columns @ values[:, :, None])[:, :, 0]


def uniforms(bits: np.random.BitGenerator, size: int) -> Floats:
    """Draw from [0, 1) by raw output, which NumPy keeps the same across versions."""
    return np.asarray((bits.random_raw(size) >> np.uint64(11)) * 2.0**-53)


def solve_each(matrices: Floats, targets: Floats) -> Floats:
    """Solve (b, p, p) systems for (b, p) or (b, p, k) targets; NaN if singular."""
    if targets.ndim == 2:
        return solve_each(matrices, targets[:, :, None])[:, :, 0]
    try:
        return np.asarray(np.linalg.solve(matrices, targets))
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        solutions = np.full(targets.shape, np.nan)
        solutions[regular] = np.linalg.solve(matrices[regular], targets[regular])
        return solutions


def invert(matrices: Floats) -> Floats:
    """Invert a stack of matrices, giving NaN for those that are singular."""
    identities = np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    return solve_each(matrices, identities)


def rough_order(values: Floats, *, rank_negatives: bool = False) -> Ints:
    """Return each row's argsort, ignoring the last log2(n) bits of the values.

    Those bits are replaced by each value's position, so a plain sort gives the order.
    That is several times as fast as `argsort` and breaks ties the same way on every
    processor. Negative values come first, but in order only with `rank_negatives`.
    """
    n = values.shape[1]
    position_bits = (1 << n.bit_length()) - 1
    keys = values.view(np.int64)
    if rank_negatives:
        keys = keys ^ ((keys >> 63) & _ALL_BUT_SIGN)
    keys = keys & ~position_bits
    keys |= np.arange(n)
    keys.sort(axis=1)
    keys &= position_bits
    return np.asarray(keys)
