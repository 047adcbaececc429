"""A design restated so that a typical Hessian of the likelihood is the identity."""

import numpy as np

from tidyboot.algebra.batched import solve_each
from tidyboot.algebra.coordinates import orthonormalizer, precise_axes
from tidyboot.algebra.products import CrossProducts
from tidyboot.support.arrays import Floats

_LARGEST_TABLE = 2**20  # Few fits share a larger table, so it costs more than it saves.
_WEIGHT_RANGE = 1e-24  # Weights are floored, or their underflow could lose a column.


class WeightedAxes:
    """Combinations of the columns of X that are orthonormal under given row weights.

    `vectors` is (p, n). `transform` takes coordinates on them to coefficients of X.
    """

    def __init__(self, X: Floats, weights: Floats) -> None:
        roots = np.sqrt(np.maximum(weights, _WEIGHT_RANGE * weights.max()))
        self.transform = orthonormalizer(X.T * roots)
        self.vectors = precise_axes(X, self.transform)
        self.grams = CrossProducts(self.vectors.T, largest_table=_LARGEST_TABLE).grams

    def project(self, targets: Floats, weights: Floats) -> Floats:
        """Return the coordinates of the weighted least-squares fit to `targets`."""
        moments = self.vectors @ (weights * targets)
        return np.asarray(solve_each(self.grams(weights[None]), moments[None])[0])
