"""Poisson regression with absorbed effects, on blocks of resamples.

Given the other coefficients, the largest effect has a closed form: it scales the means
of each level to add up to that level's total response, Y_g. What remains is the
likelihood of the columns Z, which are the terms and sparse dummies for any other
effects. With weighted means m, its gradient is Z'(y - m) and its Hessian is minus

    sum_i m_i z_i z_i' - sum_g s_g s_g' / Y_g,    where s_g = sum_{i in g} m_i z_i.

Each sum is linear in m, so one sparse product gives it for a whole block of resamples,
which take Newton's steps together from the original fit. Two copies of a cluster would
get the same effects, so counting its rows twice equals giving each copy its own. See
Hausman, Hall and Griliches (1984), Econometrica 52.

A resample that does not converge, or whose other effects have very many levels, is
fitted from its own rows by `absorbed_fit`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tidyboot.algebra.batched import solve_each
from tidyboot.algebra.effects import apart_in_copies, is_nested
from tidyboot.algebra.products import CrossProducts, indicator
from tidyboot.algebra.sample import Sample
from tidyboot.errors import can_merge_levels
from tidyboot.models.estimates import Estimates
from tidyboot.models.glm.absorbed_fit import FINAL_STRIDE, AbsorbedFit, fit_absorbed
from tidyboot.models.solver import Problem, Solver
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.batching import IN_CACHE, IN_MEMORY, blocks

_MOST_ROUNDS = 15
_LONGEST_STRIDE = 3.0  # Newton's method overshoots a mean that is far too low.
_RIDGE = 1e-11  # Some dummies are redundant, and which ones depends on the resample.
_MOST_INFLATION = (
    1e5  # A variance this many times the original's may be of a lost term.
)
# With more cells of levels by columns for each row, sparse fits one by one are quicker.
_MOST_CELLS_PER_ROW = 100


class PoissonWithEffects(Solver):
    """Fits the slopes of a Poisson regression whose sample has `effects`."""

    def __init__(self, problem: Problem) -> None:
        self._fit = fit_absorbed(problem.sample)
        super().__init__(replace(problem, basis=self._fit.basis))

    @property
    def rows_used(self) -> Flags:
        return self._fit.used

    @property
    def caution(self) -> str:
        is_lost = np.isnan(self.basis.readout(np.eye(len(self.problem.terms))))
        lost = [
            t for t, own in zip(self.problem.terms, is_lost, strict=True) if any(own)
        ]
        lost = lost if self.basis.rank else list(self.problem.terms)
        if not lost or self._fit.used.all():
            return ""
        merge, terms = ", or merge that level with another", self.problem.terms
        return (
            f"There is no finite estimate of {', '.join(map(repr, lost))}. Such a term "
            "singles out rows whose responses are all 0, or varies only among them. "
            f"Remove it from the formula{merge * can_merge_levels(lost, terms)}."
        )

    def influence(self) -> Floats:
        """Return each used row's part in the errors of the estimates, as (rows, k)."""
        fit = self._fit
        scores = fit.sample.weights * (fit.sample.y - np.exp(fit.predictor))
        return np.asarray((fit.axes * scores[:, None]) @ self.readout.T)

    def _fit_original(self) -> Estimates:
        rank, predictor = self.basis.rank, self._fit.predictor[None]
        ones = np.ones_like(predictor)
        return self._estimates(np.zeros((1, rank)), np.eye(rank)[None], predictor, ones)

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        estimates, doubtful = self._all_doubtful(len(counts))
        if (profile := self._profile) is None:
            return estimates, doubtful
        for part in blocks(len(counts), profile.cells, IN_CACHE):
            by_row = self.row_counts(counts[part])
            with np.errstate(all="ignore"):
                if not copies:
                    by_row = by_row / by_row.mean(axis=1, keepdims=True)
                by_row = by_row[:, self._fit.used]
                shifts, covariances, means = profile.maximize(by_row)
                predictor = np.log(means) if self.problem.with_glance else means
            variances = np.einsum("bii->bi", covariances)
            good = ((variances > 0) & (variances < _MOST_INFLATION)).all(axis=1)
            found = shifts[good], covariances[good], predictor[good], by_row[good]
            estimates.put(part.start + np.flatnonzero(good), self._estimates(*found))
            doubtful[part] = ~good
        return estimates, doubtful

    def _on_copies(self, sample: Sample, clusters: Ints | None) -> Problem:
        assert self.sample.effects is not None
        nested = [
            is_nested(own, self.problem.clusters) for own in self.sample.effects.T
        ]
        sample = apart_in_copies(sample, np.array(nested), clusters)
        return self.problem.on(sample, clusters)

    @cached_property
    def _profile(self) -> "_Profile | None":
        codes = self._fit.sample.effects
        assert codes is not None
        *others, largest = sorted(codes.max(axis=0) + 1)
        cells = largest * (self.basis.rank + sum(others))
        most = _MOST_CELLS_PER_ROW * len(codes)
        is_quick = self.basis.rank and cells <= min(most, 4 * IN_MEMORY)
        return _Profile(self._fit) if is_quick else None

    def _estimates(
        self, shifts: Floats, covariances: Floats, predictor: Floats, counts: Floats
    ) -> Estimates:
        """Turn changes from the original's coordinates into the estimates wanted."""
        problem, readout = self.problem, self.readout
        estimates = Estimates.missing(len(shifts), len(readout))
        estimates.df[:] = np.inf
        if self.basis.rank:
            original = self.combinations @ self._fit.slopes
            estimates.estimate[:] = original + shifts @ readout.T
        if self.basis.rank and problem.se is not None:
            half = readout @ covariances
            estimates.std_error[:] = np.sqrt((half * readout).sum(axis=2))
            if problem.with_covariance:
                estimates.covariance = half @ readout.T
        if not problem.with_glance:
            return estimates
        counts = np.where(np.isfinite(predictor), counts, 0)
        return estimates.beside(
            problem.model.glance(self._fit.sample, predictor, counts)
        )


class _Profile:
    """The likelihood without its largest effect, as changes from the original fit.

    Inside, the resamples are the last axis of an array, as sparse products prefer.
    `cells` is the size of the largest array for one resample.
    """

    def __init__(self, fit: AbsorbedFit) -> None:
        assert fit.sample.effects is not None
        self._codes = sorted(fit.sample.effects.T, key=np.max, reverse=True)
        self._levels = [indicator(own, own.max() + 1) for own in self._codes]
        self._y, self._weights = fit.sample.y[:, None], fit.sample.weights[:, None]
        self._means = np.exp(fit.predictor)[:, None]
        n, self._rank = fit.axes.shape
        dummies = [levels.T for levels in self._levels[1:]]
        self._Z = sparse.hstack([sparse.csr_array(fit.axes), *dummies], "csr")
        self._sums = [_sums_by_level(self._Z, own) for own in self._codes]
        self._grams = CrossProducts(fit.axes).grams
        self.cells = max(n, self._sums[0].shape[0], self._Z.shape[1] ** 2)

    def maximize(self, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """Fit (b, n) counts; return the slopes' changes, covariances and the means.

        The first two are NaN for a fit that does not converge. A row that is left out
        has a mean of 0 or NaN.
        """
        b, p, width = len(counts), self._rank, self._Z.shape[1]
        weights = np.multiply(counts.T, self._weights, order="C")
        observed = weights * self._y
        totals = [levels @ observed for levels in self._levels]
        expected = weights * self._means
        for codes, total in zip(self._codes, totals, strict=True):
            if not total.all():
                expected *= (total != 0)[codes]
        largest, total, target = self._codes[0], totals[0], self._Z.T @ observed
        shifts, covariances = np.zeros((b, p)), np.full((b, p, p), np.nan)
        means, active = np.zeros(counts.shape), np.arange(b)
        for _ in range(_MOST_ROUNDS):
            expected *= _ratio(total, self._levels[0] @ expected)[largest]
            hessians, centres = self._hessians(expected, total)
            sides = np.zeros((len(active), width, 1 + p))
            sides[:, :, 0], sides[:, :p, 1:] = (
                (target - self._Z.T @ expected).T,
                np.eye(p),
            )
            solved = solve_each(hessians, sides)
            steps = solved[:, :, 0]
            changes = self._Z @ steps.T
            changes -= (centres @ solved[:, :, :1])[:, :, 0].T[largest]
            changes *= expected != 0
            strides = np.abs(changes).max(axis=0)
            if (strides > _LONGEST_STRIDE).any():
                fractions = np.minimum(_LONGEST_STRIDE / strides, 1)
                steps, changes = steps * fractions[:, None], changes * fractions
            shifts[active] += steps[:, :p]
            expected *= np.exp(changes)
            if (done := strides < FINAL_STRIDE).any():
                fits = active[done]
                covariances[fits] = solved[done, :p, 1:]
                means[fits] = (expected[:, done] / weights[:, fits]).T
                if done.all():
                    break
                active, expected, total, target = (
                    own.compress(~done, axis=-1)
                    for own in (active, expected, total, target)
                )
        # Negative weights can make a level's total negative, which no mean can match.
        covariances[np.any([(own < 0).any(axis=0) for own in totals], axis=0)] = np.nan
        return shifts, covariances, means

    def _hessians(self, expected: Floats, total: Floats) -> tuple[Floats, Floats]:
        """Return minus the Hessians, and the (b, levels, k) means of Z by level."""
        b, p, width = expected.shape[1], self._rank, self._Z.shape[1]
        sums, *others = (
            np.ascontiguousarray((table @ expected).T).reshape(b, -1, width)
            for table in self._sums
        )
        hessians = np.concatenate([np.empty((b, p, width)), *others], axis=1)
        hessians[:, :p, :p] = self._grams(expected.T)
        hessians[:, :p, p:] = hessians[:, p:, :p].mT
        diagonals = np.einsum("bii->bi", hessians)
        diagonals += np.where(diagonals == 0, _RIDGE, _RIDGE * diagonals)
        centres = _ratio(sums, total.T[:, :, None])
        hessians -= sums.mT @ centres
        return hessians, centres


def _sums_by_level(Z: sparse.csr_array, codes: Ints) -> sparse.csc_array:
    """Return the table that turns weights of rows into each level's sums of Z."""
    n, width = Z.shape
    places = np.repeat(codes, np.diff(Z.indptr)) * width + Z.indices
    return sparse.csc_array((Z.data, places, Z.indptr), ((codes.max() + 1) * width, n))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, giving 0 for a level that has nothing in it."""
    return np.asarray(top / np.where(bottom == 0, np.inf, bottom))
