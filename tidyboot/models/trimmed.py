"""Least trimmed squares by Rousseeuw and Van Driessen's FAST-LTS search.

The fit minimises the sum of the h smallest squared residuals, so up to n - h outliers
cannot move it far. That loss has many local minima. The search starts from *elemental*
fits, each through p random rows, and improves them by *concentration steps*: least
squares on the h rows nearest to the current fit, which never raises the loss. Every
start gets a few steps, and only the best go on to converge. See Rousseeuw and Van
Driessen (2006), "Computing LTS regression for large data sets", Data Mining and
Knowledge Discovery 12.
"""

import math

import numpy as np

from tidyboot.algebra.batched import rough_order, uniforms
from tidyboot.algebra.coordinates import (
    Centred,
    orthonormalizer,
    row_lengths,
    typical_size,
)
from tidyboot.algebra.products import CrossProducts
from tidyboot.algebra.sample import Sample
from tidyboot.models.engine import Solution
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.batching import IN_CACHE, IN_MEMORY, blocks

_STARTS_PER_SQUARED_TERM = 30  # Few terms have few local minima, so need few starts.
_MOST_STARTS = 500  # As in the paper, which also sets the next three.
_FINALISTS = 10  # The candidates that go on from one stage to the next.
_SUBSAMPLE_ROWS = 300  # On long data, starts are screened on subsamples of this size.
_SUBSAMPLES = 5  # Several, in case outliers have the majority in one.
_ORIGINAL_SEARCHES = 10  # The original fit is the estimate, so it gets more searches.
_ORIGINAL_SEARCHED_ROWS = 100_000  # But fewer on long data, where each is slow.
_MOST_STEPS = 500  # Only a backstop: a candidate stops once its loss does not fall.
_SMALLEST_FALL = 1e-12  # A smaller relative fall in the loss is rounding.
_SAME_LOSS = 1e-10  # Candidates whose losses are this close count as one.
_STRETCH = 1.9  # On many rows plain steps creep. Below 2, a step still lowers the loss.
# Candidates times rows that share a random probe. Changing it changes a seed's fit.
_CELLS_PER_PROBE = 2**16
_MOST_STORED_PRODUCTS = IN_MEMORY // 2  # Each resample makes its own table.
_RIDGE = 1e-11  # Makes singular kept rows solvable, and barely slows the others.
_INDEPENDENCE = 1e-7  # A row with a smaller share outside a span is taken to lie in it.


class TrimmedEngine:
    """Raw least trimmed squares: the fit with the least sum of h squared residuals.

    The search is random, so the minimum is likely but not certain. Each resample is
    searched afresh from its own rows, with the original fit as one more candidate.

    `fraction`, from 0.5 to 1, sets h as `alpha` does in R's `robustbase::ltsReg`. The
    sample's weights multiply the squared residuals before trimming.
    """

    def __init__(self, sample: Sample, seed: int, fraction: float = 0.5) -> None:
        self._seed = np.random.SeedSequence(seed)
        self._fraction = fraction
        self._centred = Centred(sample.X, sample.y - sample.offset)
        root_weights = np.sqrt(sample.weights / sample.weights.max())
        columns = self._centred.columns * root_weights
        self._directions = _resistant_orthonormalizer(columns)
        self._axes = self._directions.T @ columns
        self._y = self._centred.y * root_weights

        rows = self._rows(np.ones(len(self._y)))
        bits = np.random.SFC64(self._seed)
        best = np.empty((0, len(columns)))
        for _ in range(min(_ORIGINAL_SEARCHES, 1 + _ORIGINAL_SEARCHED_ROWS // rows.n)):
            best = _search(rows, best, bits)
        self._original = rows.refit(best[0])

    def solve(self, counts: Floats, *, covariance: bool) -> Solution:
        """Fit each row of `counts` on its own. The raw fit has no covariance."""
        coefficients = np.empty((len(counts), len(self._axes)))
        for position, row in enumerate(counts):
            coefficients[position] = self._directions @ self._fit(row)
        return Solution(self._centred.uncentre(coefficients))

    def _fit(self, counts: Floats) -> Floats:
        if (counts == 1).all():
            return self._original
        rows = self._rows(counts)
        best = _search(rows, self._original[None], np.random.SFC64(self._seed))
        return rows.refit(best[0])

    def _rows(self, counts: Floats) -> "_Rows":
        used = np.flatnonzero(counts)
        axes = self._axes.take(used, axis=1)
        return _Rows(axes, self._y[used], counts[used], self._fraction)


def kept_count(n: int, p: int, fraction: float) -> int:
    """Return h, the number of n rows that a fit with p terms keeps."""
    half = (n + p + 1) // 2
    return math.floor(2 * half - n + 2 * (n - half) * fraction)


class _Rows:
    """The distinct rows of one resample. Methods work on k candidate fits (k, p)."""

    def __init__(self, axes: Floats, y: Floats, counts: Floats, fraction: float):
        self.axes, self.y, self.counts = axes, y, np.asarray(counts, np.float64)
        self.fraction = fraction
        self.p, self.n = axes.shape
        self._running_counts = self.counts.cumsum()
        total = max(round(self._running_counts[-1]), self.p)
        self._h = kept_count(total, self.p, fraction)
        self._products = CrossProducts(axes.T, largest_table=_MOST_STORED_PRODUCTS)

    def draw(self, size: int, bits: np.random.BitGenerator) -> Ints:
        """Draw rows with replacement, in proportion to their counts."""
        points = uniforms(bits, size) * self._running_counts[-1]
        return np.asarray(self._running_counts[:-1].searchsorted(points, "right"))

    def elemental(self, k: int, bits: np.random.BitGenerator) -> tuple[Floats, Ints]:
        """Return k exact fits to p random independent rows, and those rows."""
        chosen = self.draw(k * self.p, bits).reshape(k, self.p)
        fits = np.zeros((k, self.p))
        unspanned = np.tile(np.eye(self.p), (k, 1, 1))
        lengths = row_lengths(self.axes)
        for rows in chosen.T:
            novel = np.einsum("kij,kj->ki", unspanned, self.axes.T[rows])
            is_stale = row_lengths(novel.T) <= _INDEPENDENCE * lengths[rows]
            # With dummies most sets of p rows are singular, so one that adds nothing
            # is replaced by a draw from the rows that do.
            for part in _batches(np.flatnonzero(is_stale), self.n, _CELLS_PER_PROBE):
                probes = unspanned[part] @ (uniforms(bits, self.p) - 0.5)
                eligible = np.abs(probes @ self.axes) > _INDEPENDENCE * lengths
                running = (eligible * self.counts).cumsum(axis=1)
                points = uniforms(bits, len(part)) * running[:, -1]
                rows[part] = (running > points[:, None]).argmax(axis=1)
                drawn = self.axes.T[rows[part], :, None]
                novel[part] = (unspanned[part] @ drawn)[..., 0]
            size = np.maximum(row_lengths(novel.T), _INDEPENDENCE * lengths[rows])
            step = novel / np.where(size > 0, size * size, 1)[:, None]
            misses = self.y[rows] - np.vecdot(fits, self.axes.T[rows])
            fits += step * misses[:, None]
            unspanned -= step[:, :, None] * novel[:, None, :]
        return fits, chosen

    def subsample(self, size: int, bits: np.random.BitGenerator) -> "_Rows":
        """Draw about `size` rows that have full rank."""
        drawn = np.append(self.draw(size, bits), self.elemental(1, bits)[1])
        rows, counts = np.unique(drawn, return_counts=True)
        axes = self.axes.take(rows, axis=1)
        return _Rows(axes, self.y[rows], counts.astype(np.float64), self.fraction)

    def favouring(self, fits: Floats) -> "_Rows":
        """Return these rows, weighted so that draws mostly take those the fits keep."""
        kept = self._kept(self.y - fits @ self.axes).sum(axis=0)
        return _Rows(self.axes, self.y, kept + self.counts / 10, self.fraction)

    def concentrate(
        self, fits: Floats, steps: int, keep: int, stretch: float = 1
    ) -> Floats:
        """Take up to `steps` concentration steps; return the `keep` best distinct fits.

        The best comes first. Each step is lengthened by the factor `stretch`.
        """
        fits, losses = fits.copy(), np.full(len(fits), np.inf)
        active = np.arange(len(fits))
        for _ in range(steps):
            before = losses[active]
            for part in _batches(active, self.n, IN_CACHE):
                fits[part], losses[part] = self._step(fits[part], stretch)
            active = active[losses[active] < before * (1 - _SMALLEST_FALL)]
            if not len(active):
                break
        order = np.argsort(losses, kind="stable")
        ranked = losses[order]
        is_new = np.append(True, ranked[1:] > ranked[:-1] * (1 + _SAME_LOSS))
        return np.asarray(fits[order[is_new][:keep]])

    def refit(self, fit: Floats) -> Floats:
        """Return an accurate least-squares fit to the rows that `fit` keeps."""
        residuals = self.y - fit @ self.axes
        roots = np.sqrt(self._kept(residuals[None])[0])
        change = np.linalg.lstsq((self.axes * roots).T, residuals * roots)[0]
        return np.asarray(fit + change)

    def _kept(self, residuals: Floats) -> Floats:
        """Return how many copies of each row are among the h nearest to each fit."""
        order = rough_order(np.abs(residuals))
        counts = self.counts.take(order)
        room = self._h - counts.cumsum(axis=1)
        room += counts
        np.minimum(room, counts, out=room)
        np.maximum(room, 0, out=room)
        order += self.n * np.arange(len(order))[:, None]
        kept = np.empty(residuals.shape)
        kept.ravel()[order] = room
        return kept

    def _step(self, fits: Floats, stretch: float) -> tuple[Floats, Floats]:
        """Return each fit refitted to its kept rows, and its loss on those rows."""
        residuals = self.y - fits @ self.axes
        kept = self._kept(residuals)
        grams = self._products.grams(kept)
        # A ridge on the change leaves alone what the kept rows do not determine.
        diagonals = np.einsum("kii->ki", grams)
        diagonals += _RIDGE * diagonals + np.finfo(np.float64).tiny
        pull = (kept * residuals) @ self.axes.T
        fits = fits + stretch * np.linalg.solve(grams, pull[:, :, None])[:, :, 0]
        residuals = self.y - fits @ self.axes
        return fits, np.vecdot(kept * residuals, residuals)


def _search(rows: _Rows, known: Floats, bits: np.random.BitGenerator) -> Floats:
    """Return the best fit (1, p) reached from random starts and the `known` fits."""
    size = max(_SUBSAMPLE_ROWS, 10 * rows.p)
    if rows.n > 2 * size:
        return _search_by_subsamples(rows, known, bits, size)
    starts = min(_STARTS_PER_SQUARED_TERM * rows.p**2, _MOST_STARTS)
    fits = rows.elemental(starts, bits)[0]
    # Some minima lie between rows and are not reached from an exact fit to any.
    midpoints = (fits[:_FINALISTS] + fits[-_FINALISTS:]) / 2
    fits = rows.concentrate(np.vstack([fits, midpoints]), 2, starts // 10 + _FINALISTS)
    fits = rows.concentrate(fits, 2, _FINALISTS)
    fits = rows.concentrate(np.vstack([fits, known]), _MOST_STEPS, _FINALISTS // 2)
    if starts < _MOST_STARTS // 2:
        return fits[:1]
    # With more terms the starts miss minima, which mostly share rows with these.
    restarts = rows.favouring(fits).elemental(starts // 2, bits)[0]
    restarts = rows.concentrate(restarts, 2, 2 * _FINALISTS)
    return rows.concentrate(np.vstack([fits[:1], restarts]), _MOST_STEPS, 1)


def _search_by_subsamples(
    rows: _Rows, known: Floats, bits: np.random.BitGenerator, size: int
) -> Floats:
    """Do the work of `_search` on long data, screening the starts on `size` rows."""
    groups = [rows.subsample(size, bits) for _ in range(_SUBSAMPLES)]
    share = _MOST_STARTS // _SUBSAMPLES
    fits = np.vstack(
        [g.concentrate(g.elemental(share, bits)[0], 2, _FINALISTS) for g in groups]
    )
    fits = rows.subsample(_SUBSAMPLES * size, bits).concentrate(fits, 2, _FINALISTS)
    fits = rows.concentrate(np.vstack([fits, known]), 12, 3, stretch=_STRETCH)
    fits = rows.concentrate(fits, 20, 2, stretch=_STRETCH)
    return rows.concentrate(fits, _MOST_STEPS, 1)


def _resistant_orthonormalizer(columns: Floats) -> Floats:
    """Return a (p, p) change of axes under which most rows are well conditioned.

    Long rows are shortened first, so that a few outliers in X do not set the axes.
    """
    scales = typical_size(columns)[:, None]
    scaled = columns / scales
    return orthonormalizer(scaled / np.maximum(row_lengths(scaled), 1)) / scales


def _batches(positions: Ints, n: int, budget: int) -> list[Ints]:
    """Cut candidates' positions into runs whose n residuals each fit in `budget`."""
    return [positions[part] for part in blocks(len(positions), n, budget)]
