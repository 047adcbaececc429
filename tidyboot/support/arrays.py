"""Names for the NumPy array types that the layers pass to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
# How often each unit is used: small integers, or weights.
Counts = NDArray[np.uint8] | Floats
