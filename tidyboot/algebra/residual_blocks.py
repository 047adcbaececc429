"""The covariance of least-squares residuals, unit by unit, without an n by n matrix.

It is I - K, where K = F diag(s) F' and F has a few orthonormal columns. An estimate
u'y has the variance estimate sum (a_g'e_g)^2 over the units g, with
a_g = (I - K_gg)^-power u_g. Its mean and variance under independent errors come from
the matrix P that has a_g'(I - K)_gh a_h in row g and column h.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tidyboot.algebra.batched import blocks
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import Partition

_CELLS_IN_CACHE = 2**17
_CELLS_AT_ONCE = 2**21
_SINGULAR = 1e-10  # A direction with less of its variance left is fitted exactly.
# A unit with less left would swamp the others' digits, and is summed on its own.
_DOMINANT = 1e-3
# Under this leverage a few terms of a power series are quicker than eigenvectors.
_SMALL_LEVERAGE = 0.05
_SERIES_ERROR = 1e-11


@dataclass(frozen=True)
class Residuals:
    """Residuals `e` whose covariance is I - F diag(s) F'."""

    e: Floats
    F: Floats
    s: Floats


@dataclass
class Sums:
    """Sums over the units, for each of several estimates.

    `variance` is the estimate of variance, and `trace` that of P. `diagonal` is the sum
    of the squares on P's diagonal, and `bound` is at least that of all the others.
    `lost` is the part of u'u that lies in directions which one unit fits exactly.
    """

    variance: Floats
    trace: Floats
    diagonal: Floats
    bound: Floats
    lost: Floats


class RowUnits:
    """Each row is a unit. K may also hold one absorbed effect.

    That adds `roots[i] * roots[j]` to K wherever rows i and j share one of `levels`.
    """

    def __init__(
        self,
        residuals: Residuals,
        power: float,
        effect: tuple[Ints, Floats] | None = None,
    ) -> None:
        self._residuals, self._effect = residuals, effect
        F, s = residuals.F, residuals.s
        if (s == 1).all():
            own = whole = np.einsum("ij,ij->i", F, F)
        else:
            own, whole = (np.einsum("ij,ij,j->i", F, F, t) for t in (s, s * s))
        if effect is not None:
            own = whole = own + effect[1] ** 2
        self._own, self._others = own, np.maximum(whole - own * own, 0)
        self._slack = np.where(1 - own > _SINGULAR, 1 - own, np.inf)
        self._inflation = self._slack ** (-2 * power)
        self.cost_of_cross = F.size * F.shape[1]

    def sums(self, readout: Floats) -> Sums:
        """Sum for the estimates whose u are the columns of `F @ readout.T`."""
        F, e = self._residuals.F, self._residuals.e
        totals = np.zeros((5, len(readout)))
        for rows in blocks(len(F), _CELLS_IN_CACHE // min(len(readout), 64)):
            inflation = self._inflation[rows]
            kept = inflation * (1 - self._own[rows])
            squares = readout @ F[rows].T
            squares *= squares
            linear = np.array([inflation * e[rows] ** 2, kept, inflation == 0])
            totals[[0, 1, 4]] += linear @ squares.T
            squares *= squares
            quadratic = np.array([kept**2, inflation**2 * self._others[rows]])
            totals[2:4] += quadratic @ squares.T
        return Sums(*totals)

    def cross(self, readout: Floats) -> Floats:
        """Sum the squares off the diagonal of each estimate's P."""
        F, s = self._residuals.F, self._residuals.s
        v = np.square(readout @ F.T) * self._inflation
        total = np.zeros(len(v))
        for row in np.flatnonzero(self._slack < _DOMINANT).tolist():
            own, v[:, row] = v[:, row].copy(), 0
            total += 2 * own * (v @ self._column(row) ** 2)
        products = np.zeros((len(v), len(s), len(s)))
        for rows in blocks(len(F), max(_CELLS_IN_CACHE // len(v) // len(s), len(s))):
            products += (v[:, None, rows] * np.ascontiguousarray(F[rows].T)) @ F[rows]
        total += products**2 @ s @ s - np.square(v) @ self._own**2
        if self._effect is not None:
            levels, roots = self._effect
            for j, scaled in enumerate(v * roots):
                shared = [np.bincount(levels, scaled * column) for column in F.T]
                total[j] += 2 * np.square(shared).sum()
                total[j] += np.square(np.bincount(levels, scaled * roots)).sum()
        return total

    def _column(self, row: int) -> Floats:
        F, s = self._residuals.F, self._residuals.s
        column: Floats = F @ (F[row] * s)
        if self._effect is not None:
            levels, roots = self._effect
            column += (levels == levels[row]) * roots * roots[row]
        return column


class ClusterUnits:
    """Units of several rows; those of one size are stacked and handled together."""

    def __init__(self, residuals: Residuals, power: float, groups: Ints) -> None:
        self._s, self._power = residuals.s, power
        self._stacks = [*_stacks(residuals, Partition(groups))]
        self._count, width = sum(len(F) for F, _ in self._stacks), len(self._s)
        self._spectra: dict[int, tuple[Floats, Floats]] = {}
        self.cost_of_cross = self._count * width * min(width, self._count)

    def sums(self, readout: Floats) -> Sums:
        """Sum for the estimates whose u are the columns of `F @ readout.T`."""
        totals, s = np.zeros((5, len(readout))), self._s
        for F, e, a, lost in self._adjusted(readout):
            if F.shape[1] < F.shape[2]:
                own, whole = (_dots(a, (F * t) @ F.mT @ a) for t in (s, s * s))
            else:
                squares = np.square(F.mT @ a)
                own, whole = s @ squares, (s * s) @ squares
            length = _dots(a, a)
            kept, scores = length - own, (e[:, None] @ a)[:, 0]
            parts = [scores**2, kept, kept**2, length * whole - own**2]
            totals += [*(part.sum(axis=0) for part in parts), lost]
        return Sums(*totals)

    def cross(self, readout: Floats) -> Floats:
        """Sum the squares off the diagonal of each estimate's P."""
        s, total = self._s, np.zeros(len(readout))
        for some in blocks(len(readout), _CELLS_AT_ONCE // (self._count * len(s))):
            parts = [
                (a.mT @ F, _dots(a, a)) for F, _, a, _ in self._adjusted(readout[some])
            ]
            B, lengths = (np.concatenate(each) for each in zip(*parts, strict=True))
            total[some] = _off_diagonal(B.transpose(1, 0, 2), lengths.T, s)
        return total

    def _adjusted(
        self, readout: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Give each stack's F, e and a, and what each estimate loses in it."""
        s, power = self._s, self._power
        for place, (F, e) in enumerate(self._stacks):
            u = (F.reshape(-1, len(s)) @ readout.T).reshape(*e.shape, -1)
            if place not in self._spectra:
                leverage = np.einsum("gij,gij->gj", F, F) @ np.abs(s)
                if (largest := leverage.max()) < _SMALL_LEVERAGE:
                    yield F, e, _series(F, s, u, power, largest), np.zeros(len(readout))
                    continue
                self._spectra[place] = np.linalg.eigh((F * s) @ F.mT)
            values, vectors = self._spectra[place]
            along, is_lost = vectors.mT @ u, 1 - values <= _SINGULAR
            scales = np.where(is_lost, np.inf, 1 - values)[:, :, None] ** -power
            yield F, e, vectors @ (along * scales), (along[is_lost] ** 2).sum(axis=0)


def _stacks(residuals: Residuals, units: Partition) -> Iterator[tuple[Floats, Floats]]:
    """Stack F and e by unit. A long unit is rotated into as few rows as F is wide."""
    width = len(residuals.s)
    for size in np.unique(units.sizes[units.sizes > 0]):
        alike = np.flatnonzero(units.sizes == size)
        for some in blocks(len(alike), _CELLS_IN_CACHE // (size * width)):
            rows = units.order[units.starts[alike[some], None] + np.arange(size)]
            F, e = residuals.F[rows], residuals.e[rows]
            if size > width:
                both = np.asarray(np.linalg.qr(np.dstack([F, e]), mode="r"))[:, :width]
                F, e = both[:, :, :-1].copy(), both[:, :, -1]
            yield F, e


def _series(F: Floats, s: Floats, u: Floats, power: float, leverage: float) -> Floats:
    """Apply (I - K_gg)^-power to u by the binomial series."""
    total, term, order, signed = u.copy(), u, 0, F.mT * s[:, None]
    while leverage ** (order + 1) > _SERIES_ERROR:
        term = F @ (signed @ term) * ((power + order) / (order + 1))
        total += term
        order += 1
    return total


def _off_diagonal(B: Floats, lengths: Floats, s: Floats) -> Floats:
    """Sum the squares off the diagonal of each B diag(s) B'; B is (k, units, width)."""
    count, width = B.shape[1:]
    if count <= width:
        products = (B * s) @ B.mT
        products[:, range(count), range(count)] = 0
        return np.asarray(np.square(products).sum(axis=(1, 2)))
    own, total = np.square(B) @ s, np.zeros(len(B))
    for unit in np.flatnonzero((own > (1 - _DOMINANT) * lengths).any(axis=0)):
        signed = B[:, unit] * s
        B[:, unit] = own[:, unit] = 0
        total += 2 * np.square(B @ signed[:, :, None]).sum(axis=(1, 2))
    return np.asarray(total + np.square(B.mT @ B) @ s @ s - np.vecdot(own, own))


def _dots(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("gik,gik->gk", left, right))
