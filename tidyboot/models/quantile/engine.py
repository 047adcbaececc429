"""Quantile regression on many reweightings of one sample.

The fit minimises the *check loss*, sum_i w_i r_i (q - [r_i < 0]) over the residuals r
(Koenker and Bassett 1978). That is a linear program, so some optimum passes through p
of the rows; such a fit is a *vertex*. A resample changes only the weights w, and its
optimum is a few pivots from the original one. `simplex` takes those pivots, `search`
limits them to the rows near the fit, and `program` proves the answer on all rows.
"""

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError
from tidyboot.models.engine import Solution
from tidyboot.models.quantile.covariance import KernelCovariance
from tidyboot.models.quantile.program import LinearProgram
from tidyboot.models.quantile.search import Neighbourhood, solve_afresh
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import IN_A_BATCH, IN_CACHE, blocks, how_many

_UNPROVED = "did not reach a provable minimum of the quantile loss"
_LARGEST_TRUSTED_GROWTH = 1e6  # More would lift rounding above the proof's tolerance.


class QuantileEngine:
    """Exact quantile regression, refitted from the original sample's solution.

    Every fit is a vertex of the linear program whose optimality has been checked on
    all rows. Where several are optimal, it is one with the lowest mean fitted value.
    The sample's weights multiply each row's loss. A fit has the same bits whichever
    others share its block.
    """

    def __init__(self, sample: Sample, q: float) -> None:
        self._X = sample.X
        self._y = sample.y - sample.offset
        self._weights = sample.weights / sample.weights.max()
        self._program = program = LinearProgram(self._X, self._y, q)
        original = solve_afresh(program, self._weights)
        if original is None:
            raise FitError(
                f"The fit {_UNPROVED}. Look for predictors that are nearly collinear."
            )
        self._original = original
        self._neighbourhood = Neighbourhood(program, original)
        self._covariance = KernelCovariance(program.centred, sample, q)

    def solve(self, counts: Floats, *, covariance: bool) -> Solution:
        n, p = self._X.shape
        coefficients = np.empty((len(counts), p))
        covariances = np.empty((len(counts), p, p)) if covariance else None
        pivoted = max(self._neighbourhood.narrowest_band, p * p)
        # Pivots pass over a band many times, and the final check over all rows once.
        size = min(how_many(pivoted, IN_CACHE), how_many(n, IN_A_BATCH))
        for part in blocks(len(counts), 1, size):
            block = np.ascontiguousarray(counts[part], dtype=np.float64)
            coefficients[part], residuals = self._fit(block)
            if covariances is not None:
                covariances[part] = self._covariance(block, residuals)
        failed = np.flatnonzero(np.isnan(coefficients).any(axis=1))
        if covariances is not None:
            covariances[failed] = np.nan
        failures = dict.fromkeys(failed.tolist(), _UNPROVED)
        return Solution(coefficients, covariances, failures)

    def _fit(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return coefficients (b, p) and residuals (b, n)."""
        uncentre = self._program.centred.uncentre
        is_original = (counts == 1).all(axis=1)
        if is_original.all():
            copies = len(counts), 1
            coefficients = np.tile(uncentre(self._original.coefficients), copies)
            return coefficients, np.tile(self._original.residuals, copies)
        weights = counts * self._weights
        vertices, solved = self._neighbourhood.solve(weights)
        # Without a row of great leverage, the sample's axes may be too skewed for
        # the proof to hold. It shows as a fragile basis, or as that row staying in.
        solved &= vertices.growth < _LARGEST_TRUSTED_GROWTH
        solved &= np.take_along_axis(counts, vertices.basis, axis=1).all(axis=1)
        vertices.assign(np.flatnonzero(is_original), self._original)
        coefficients, residuals = uncentre(vertices.coefficients), vertices.residuals
        for fit in np.flatnonzero(~(solved | is_original)):
            coefficients[fit], residuals[fit] = self._fit_alone(weights[fit])
        return coefficients, residuals

    def _fit_alone(self, weights: Floats) -> tuple[Floats, Floats]:
        """Solve one weighting on just its own rows; the fit is NaN if that fails."""
        used = weights > 0
        residuals = np.zeros(len(weights))
        program = LinearProgram(self._X[used], self._y[used], self._program.q)
        vertex = solve_afresh(program, weights[used])
        if vertex is None:
            return np.full(self._X.shape[1], np.nan), residuals
        residuals[used] = vertex.residuals[0]
        return program.centred.uncentre(vertex.coefficients)[0], residuals
