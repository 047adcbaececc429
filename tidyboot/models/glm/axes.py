"""A design restated so that a typical Hessian of the likelihood is the identity.

The Hessian of a GLM is X'WX, for working weights W. With T chosen so that T'X'WXT = I
at a first guess of W, Newton's method on the columns of XT solves well-conditioned
systems in nearly every resample, and its tolerances do not depend on the predictors'
units.
"""

import numpy as np

from tidyboot.algebra.batched import solve_each
from tidyboot.algebra.coordinates import orthonormalizer, precise_axes
from tidyboot.algebra.products import CrossProducts
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import IN_A_BATCH

_WEIGHT_RANGE = 1e-24  # Weights are floored, or their underflow could lose a column.


class WeightedAxes:
    """Combinations of the columns of X that are orthonormal under given row weights.

    `vectors` is (p, n). `transform` takes coordinates on them to coefficients of X.
    """

    def __init__(self, X: Floats, weights: Floats) -> None:
        roots = np.sqrt(np.maximum(weights, _WEIGHT_RANGE * weights.max()))
        self.transform = orthonormalizer(X.T * roots)
        self.vectors = precise_axes(X, self.transform)
        # Few fits share a larger table, so it would cost more than it saves.
        self.grams = CrossProducts(self.vectors.T, largest_table=2 * IN_A_BATCH).grams

    def project(self, targets: Floats, weights: Floats) -> Floats:
        """Return the coordinates of the weighted least-squares fit to `targets`."""
        moments = self.vectors @ (weights * targets)
        return np.asarray(solve_each(self.grams(weights[None]), moments[None])[0])
