"""Names for the NumPy array types that the layers pass to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
# How often each unit is used: small integers, or weights.
Counts = NDArray[np.uint8] | Floats


def finite_or_nan(values: Floats) -> Floats:
    """Return a copy in which infinite values are NaN, and so count as missing."""
    return np.where(np.isinf(values), np.nan, values)
