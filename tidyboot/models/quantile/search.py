"""Solve a quantile regression from a nearby fit, with the far rows set aside.

A row affects the optimum only through the side of the fit that it is on. A resample
moves the fit by a few standard errors, so only about sqrt(np) rows can change sides.
The simplex works on that band, with the others summed into one fixed gradient, and the
answer is then checked on all rows. The idea is the preprocessing of Portnoy and Koenker
(1997), "The Gaussian hare and the Laplacian tortoise", Statistical Science 12.
"""

import numpy as np

from tidyboot.algebra.batched import project, uniforms
from tidyboot.algebra.coordinates import spanning_rows, typical_size
from tidyboot.models.quantile.program import LinearProgram, Vertices
from tidyboot.models.quantile.simplex import Descent, descend
from tidyboot.support.arrays import Flags, Floats, Ints

_BAND_STANDARD_ERRORS = 3.5  # Few resamples move the fit past rows further away.
_BAND_ROWS_PER_TERM = 8  # Added so that a band has rows to spare at extreme quantiles.
_BAND_GROWTH = 3  # Widening this fast, the failed bands cost less than the last.
_PILOT_FROM_ROWS = 5_000  # On fewer, a first fit to a subsample saves no time.
# Too little jitter leaves ties and too much misleads, so retries go both ways.
_JITTER_BY_ATTEMPT = (1e-9, 1e-10, 1e-11, 1e-8, 1e-12, 1e-13, 1e-7, 1e-14)


class Neighbourhood:
    """The rows of a program, ranked by how near they lie to one vertex.

    A nearby optimum leaves distant rows on their side of the fit, where their loss
    is linear. So only a band of near rows is pivoted on, and a weighting whose
    answer fails the check on all rows goes on to a wider band.

    The optima are expected `distance` standard errors from the vertex `start`.
    `attempt` selects the jitter that separates tied rows.
    """

    def __init__(
        self,
        program: LinearProgram,
        start: Vertices,
        distance: float = 1,
        attempt: int = 0,
    ) -> None:
        self._program = program
        self._start = start.basis[0]
        self._y = _jittered(start, attempt)
        p, n = program.axes.shape
        spread = 2 * np.sqrt(program.q * (1 - program.q) * n * p)
        width = int(_BAND_STANDARD_ERRORS * distance * spread) + _BAND_ROWS_PER_TERM * p
        self._bands: list[Ints] = []
        if 2 * width < n:
            with np.errstate(divide="ignore", over="ignore"):
                remoteness = np.abs(self._y) / program.lengths
            remoteness[self._start] = -1
            ranking = np.argsort(remoteness)
            while 2 * width < n:
                self._bands.append(np.sort(ranking[:width]))
                width *= _BAND_GROWTH
        self._bands.append(np.arange(n))
        self.narrowest_band = len(self._bands[0])

    def solve(self, weights: Floats) -> tuple[Vertices, Flags]:
        """Return a vertex for each row of `weights`, and whether it is optimal."""
        start = np.tile(self._start, (len(weights), 1))
        vertices, solved = self._solve_on(self._bands[0], weights, start)
        for band in self._bands[1:]:
            pending = np.flatnonzero(~solved)
            if not len(pending):
                break
            repaired, solved[pending] = self._solve_on(
                band, weights[pending], vertices.basis[pending]
            )
            vertices.assign(pending, repaired)
        return vertices, solved

    def _solve_on(
        self, band: Ints, weights: Floats, start: Ints
    ) -> tuple[Vertices, Flags]:
        """Pivot on the rows in `band`; return the vertices, and which are optimal."""
        program, y = self._program, self._y
        if len(band) == len(y):
            descent = _descend_on(program, band, y, weights, start)
            below = descent.below
        else:
            slopes = program.tilted_q - (y < 0)
            slopes[band] = 0
            inside = weights.take(band, axis=1)
            descent = _descend_on(program, band, y, inside, start, weights * slopes)
            below = np.tile(y < 0, (len(weights), 1))
            below[:, band] = descent.below
        vertices = program.vertices(band[descent.basis])
        return vertices, descent.converged & program.confirms(vertices, weights, below)


def solve_afresh(program: LinearProgram, weights: Floats) -> Vertices | None:
    """Find the optimal vertex for positive weights (n,), or None if none is proved."""
    if np.isnan(program.lengths).any():  # The rows have lost rank.
        return None
    basis, distance = _first_basis(program, weights)
    vertex = program.vertices(basis[None])
    for attempt in range(len(_JITTER_BY_ATTEMPT)):
        neighbourhood = Neighbourhood(program, vertex, distance, attempt)
        vertex, solved = neighbourhood.solve(weights[None])
        if solved[0]:
            return vertex
        if not np.isfinite(vertex.coefficients).all():
            vertex = program.vertices(basis[None])
    return None


def _first_basis(program: LinearProgram, weights: Floats) -> tuple[Ints, float]:
    """Return p rows to start from, and their fit's likely error in standard errors."""
    p, n = program.axes.shape
    basis = spanning_rows(program.axes)
    pilot_size = 2 * (n * n * p) ** (1 / 3)
    if n < max(_PILOT_FROM_ROWS, 2 * pilot_size):
        return basis, n
    # Sampling by influence keeps rare factor levels and heavy rows in the pilot.
    influence = weights * program.lengths
    chances = np.minimum(pilot_size * influence / influence.sum(), 1)
    chances[basis] = 1
    rows = np.flatnonzero(uniforms(np.random.SFC64(n), n) < chances)
    y = _jittered(program.vertices(basis[None]), attempt=0)
    pilot_weights = weights[rows] / chances[rows]
    pilot = _descend_on(program, rows, y, pilot_weights[None], basis[None])
    return rows[pilot.basis[0]], np.sqrt(n / pilot_size)


def _descend_on(
    program: LinearProgram,
    rows: Ints,
    y: Floats,
    weights: Floats,
    start: Ints,
    outside_slopes: Floats | None = None,
) -> Descent:
    """Descend on the sorted `rows`; the result's basis holds positions among them."""
    if outside_slopes is None:
        pull, size = np.zeros(start.shape), np.zeros(len(start))
    else:
        pull = project(outside_slopes, program.axes)
        size = np.vecdot(outside_slopes, outside_slopes)
    axes = program.axes.take(rows, axis=1)
    basis = np.searchsorted(rows, start)
    return descend(axes, y[rows], program.tilted_q, weights, basis, pull, size)


def _jittered(vertex: Vertices, attempt: int) -> Floats:
    """Return a vertex's residuals, shaken so that no pivot has a step of zero.

    Without ties every pivot lowers the loss, so the simplex cannot cycle. The jitter
    only guides the choice of basis: fits and checks use the data as they are.
    """
    residuals: Floats = vertex.residuals[0]
    sizes = np.abs(residuals) + (typical_size(vertex.residuals)[0] or 1.0)
    shake = uniforms(np.random.SFC64(attempt), len(residuals)) - 0.5
    shake[vertex.basis[0]] = 0
    return residuals + _JITTER_BY_ATTEMPT[attempt] * sizes * shake
