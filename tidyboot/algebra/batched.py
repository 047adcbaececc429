"""Array steps whose result for one resample does not depend on its neighbours.

One BLAS call for a whole block would round each row according to its place in the
block, so the products here make one call for each row.
"""

import numpy as np

from tidyboot.support.arrays import Floats, Ints

EPSILON = float(np.finfo(np.float64).eps)
_ALL_BUT_SIGN = np.iinfo(np.int64).max


def combine(coefficients: Floats, columns: Floats) -> Floats:
    """Multiply (b, p) by (p, n), each row on its own."""
    return (coefficients[:, None, :] @ columns)[:, 0]


def project(values: Floats, columns: Floats) -> Floats:
    """Multiply (b, n) by the transpose of (p, n), each row on its own."""
    return (columns @ values[:, :, None])[:, :, 0]


def uniforms(bits: np.random.BitGenerator, size: int) -> Floats:
    """Draw from [0, 1) by raw output, which NumPy keeps the same across versions."""
    return np.asarray((bits.random_raw(size) >> np.uint64(11)) * 2.0**-53)


def invert(matrices: Floats) -> Floats:
    """Invert a stack of matrices, giving NaN for those that are singular."""
    try:
        return np.asarray(np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        inverses = np.full(matrices.shape, np.nan)
        inverses[regular] = np.linalg.inv(matrices[regular])
        return inverses


def solve_each(matrices: Floats, targets: Floats) -> Floats:
    """Solve (b, p, p) systems for (b, p) targets; NaN for singular ones."""
    try:
        return np.asarray(np.linalg.solve(matrices, targets[:, :, None])[:, :, 0])
    except np.linalg.LinAlgError:
        return (invert(matrices) @ targets[:, :, None])[:, :, 0]


def rough_order(values: Floats, *, rank_negatives: bool = False) -> Ints:
    """Return each row's argsort, ignoring the last log2(n) bits of the values.

    Those bits carry the positions through a plain sort, which is several times as
    fast as `argsort` and breaks ties the same way on every processor. Negative
    values come first, but in order only with `rank_negatives`.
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
