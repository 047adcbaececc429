"""What the units' influences on an estimate say about its variance and skewness."""

import numpy as np

from tidyboot.support.arrays import Floats


def acceleration(influence: Floats, squares: Floats) -> Floats:
    """Return Efron's a, sum(u³) / 6 sum(u²)^(3/2), from columns of u and of u²."""
    cubes = (squares * influence).sum(axis=0)
    return np.asarray(cubes / 6 / squares.sum(axis=0) ** 1.5)


def degrees_of_freedom(squares: Floats, units: float) -> Floats:
    """Return Satterthwaite's degrees of freedom for the sum of each column of squares.

    They are 2G / (kurtosis - 1) for G units. If the rows are fewer random groups of the
    units, grouping has made them more nearly normal, and that is allowed for.
    """
    groups = len(squares)
    unevenness = (squares * squares).sum(axis=0) / squares.sum(axis=0) ** 2
    excess = unevenness - 3 / groups
    excess = excess if groups == units else np.maximum(excess, 0)
    return np.asarray(2 / np.maximum(excess + 2 / units, 2 / units))
