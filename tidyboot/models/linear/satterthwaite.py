"""CR2 and CR3 standard errors of one fit, with Satterthwaite's degrees of freedom.

Residuals are smaller than errors, so the plain sandwich is too small when there are few
units (clusters, or else rows) or a few have high leverage. With independent errors of
variance 1, the residuals e have the covariance I - K, where K is the hat matrix if
there are no weights. For an estimate u'y, the corrected variance is

    sum over units g of (a_g'e_g)^2,   where a_g = (I - K_gg)^-power u_g.

A power of 1/2 gives CR2, which is unbiased for such errors (Bell and McCaffrey 2002;
Pustejovsky and Tipton 2018). A power of 1 gives CR3, the jackknife (Hansen 2025).

Let P hold a_g'(I - K)_gh a_h in row g and column h. With normal errors the sum has mean
tr(P) and variance 2 tr(P^2), and the scaled chi-square with those moments has

    df = tr(P)^2 / tr(P^2).

No n by n matrix is formed, since K = F diag(s) F' for a few orthonormal columns F. The
diagonal of P is cheap. The sum of squares off it, called `cross`, costs more, so where
the degrees of freedom serve only for advice a large design gets an upper bound for it,
and so a lower bound for df.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tidyboot.lazy import linalg
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.batching import IN_CACHE, IN_MEMORY, blocks
from tidyboot.support.partition import Partition

_POWERS = {"CR2": 0.5, "CR3": 1.0}
SMALL_SAMPLE_ERRORS = tuple(_POWERS)
_NEGLIGIBLE_SHARE = 1e-12  # A smaller share of a variance is taken to be rounding.
# Multiplications for the part of tr(P^2) that is off the diagonal. The first number
# takes a few milliseconds, and is always spent. The second takes about 0.1 s, and is
# spent only on estimates for which a bound may be out by more than `_CLOSE_ENOUGH`.
_CHEAP = 2**24
_AFFORDABLE = 2**30
_CLOSE_ENOUGH = 0.01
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
    """Sums over the units, with a value for each of several estimates.

    Attributes
    ----------
    variance
        The corrected variance, sum (a_g'e_g)^2.
    trace, diagonal
        The sum of P's diagonal, and the sum of its squares.
    bound
        An upper bound for the sum of the squares off P's diagonal.
    lost
        The part of u'u in directions that one unit fits exactly. No residual says
        anything about that part of the variance.
    """

    variance: Floats
    trace: Floats
    diagonal: Floats
    bound: Floats
    lost: Floats


class RowUnits:
    """The sums for units of one row each, where K_gg is just the row's leverage.

    K may also hold one absorbed `effect`, given as `(levels, roots)`. That adds
    `roots[i] * roots[j]` to K wherever rows i and j share a level. `cost_of_cross` is
    about the number of multiplications that `cross` takes for one estimate.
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
        """Return the `Sums` of the estimates whose u are the columns of F readout'."""
        F, e = self._residuals.F, self._residuals.e
        totals = np.zeros((5, len(readout)))
        for rows in blocks(len(F), min(len(readout), 64), IN_CACHE):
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
        for rows in blocks(len(F), len(v) * len(s), max(IN_CACHE, products.size)):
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
        """Return one column of K."""
        F, s = self._residuals.F, self._residuals.s
        column: Floats = F @ (F[row] * s)
        if self._effect is not None:
            levels, roots = self._effect
            column += (levels == levels[row]) * roots * roots[row]
        return column


class ClusterUnits:
    """The sums for units of several rows, with the same methods as `RowUnits`.

    Clusters of one size are stacked in one array and handled together.
    """

    def __init__(self, residuals: Residuals, power: float, groups: Ints) -> None:
        self._s, self._power = residuals.s, power
        self._stacks = [*_stacks(residuals, Partition(groups))]
        self._count, width = sum(len(F) for F, _ in self._stacks), len(self._s)
        self._spectra: dict[int, tuple[Floats, Floats]] = {}
        self.cost_of_cross = self._count * width * min(width, self._count)

    def sums(self, readout: Floats) -> Sums:
        """Return the `Sums` of the estimates whose u are the columns of F readout'."""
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
        for some in blocks(len(readout), self._count * len(s), IN_MEMORY):
            parts = [
                (a.mT @ F, _dots(a, a)) for F, _, a, _ in self._adjusted(readout[some])
            ]
            B, lengths = (np.concatenate(each) for each in zip(*parts, strict=True))
            total[some] = _off_diagonal(B.transpose(1, 0, 2), lengths.T, s)
        return total

    def _adjusted(
        self, readout: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Yield F, e, the corrected weights a, and `Sums.lost`, for each stack.

        The power of I - K_gg comes from a series if the leverages are small, and
        otherwise from its eigenvalues, leaving out those that are 0.
        """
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
    """Yield F as (units, rows, width) and e as (units, rows), for units of one size.

    A unit with more rows than F has columns is rotated into that many, by QR. This
    changes none of the sums.
    """
    width = len(residuals.s)
    for size in np.unique(units.sizes[units.sizes > 0]):
        alike = np.flatnonzero(units.sizes == size)
        for some in blocks(len(alike), size * width, IN_CACHE):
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


@dataclass(frozen=True)
class LinearFit:
    """A fit whose estimates are `readout @ Q.T` times the weighted response.

    `residuals` are multiplied by the square roots of the weights. `levels` are those of
    an effect that was taken out of Q and that spans units, which must then be single
    rows.
    """

    Q: Floats
    readout: Floats
    residuals: Floats
    weights: Floats
    levels: Ints | None = None

    def errors(
        self, kind: str, groups: Ints, *, is_exact: bool = True
    ) -> tuple[Floats, Floats]:
        """Return each estimate's "CR2" or "CR3" standard error and degrees of freedom.

        `groups` holds each row's unit. Unless `is_exact`, a large design may get a
        lower bound for the degrees of freedom.
        """
        std_error, df = np.full((2, len(self.readout)), np.nan)
        known = np.flatnonzero(np.square(self.readout).sum(axis=1) > 0)
        if not len(known):
            return std_error, df
        residuals, readout = self._working_model(kind)
        units = self._units(residuals, _POWERS[kind], groups)
        # The estimates of a block share an allowance, so its size decides which of them
        # get a bound.
        for some in blocks(len(known), len(self.Q), max(IN_MEMORY // 2, self.Q.size)):
            chosen, share = known[some], len(known[some]) / len(known)
            std_error[chosen], df[chosen] = _errors(
                units, readout[chosen], kind, np.inf if is_exact else share
            )
        return std_error, df

    def _working_model(self, kind: str) -> tuple[Residuals, Floats]:
        """Return the residuals with their covariance, and the readout in terms of F.

        As in clubSandwich, CR2 supposes that the errors have one variance before they
        are weighted. The jackknife supposes so of the weighted errors.
        """
        Q, p = self.Q, self.Q.shape[1]
        if kind == "CR3" or not is_weighted(self.weights):
            return Residuals(self.residuals, Q, np.ones(p)), self.readout
        # The hat matrix is oblique: the covariance is I - UU' + VV', with U'V = 0.
        roots = np.sqrt(self.weights)[:, None]
        scaled = np.multiply(Q, roots, order="F")
        U, triangle = linalg.qr(
            scaled, mode="economic", overwrite_a=True, check_finite=False
        )
        V = U - (Q / roots) @ triangle.T
        V = V @ np.linalg.eigh(V.T @ V).eigenvectors
        sizes = np.linalg.norm(V, axis=0)
        V /= np.where(sizes > 0, sizes, 1)
        s = np.concatenate([np.ones(p), -(sizes**2)])
        readout = np.hstack([self.readout @ triangle.T, np.zeros(self.readout.shape)])
        return Residuals(self.residuals / roots[:, 0], np.hstack([U, V]), s), readout

    def _units(
        self, residuals: Residuals, power: float, groups: Ints
    ) -> RowUnits | ClusterUnits:
        if not are_single_rows(groups):
            return ClusterUnits(residuals, power, groups)
        if self.levels is None:
            return RowUnits(residuals, power)
        shares = self.weights / np.bincount(self.levels, self.weights)[self.levels]
        return RowUnits(residuals, power, (self.levels, np.sqrt(shares)))


def is_weighted(weights: Floats) -> bool:
    """Tell whether the weights differ."""
    return bool((weights != weights[0]).any())


def are_single_rows(groups: Ints) -> bool:
    """Tell whether each row is alone in its group."""
    return bool(np.bincount(groups).max() == 1)


def _errors(
    units: RowUnits | ClusterUnits, readout: Floats, kind: str, allowance: float
) -> tuple[Floats, Floats]:
    """Return the standard errors and degrees of freedom of the rows of `readout`.

    `allowance` multiplies the limits on the work spent on `cross`. If that will not
    cover every estimate, it goes to those whose bound is loose and whose df is lowest.
    """
    # Of length 1, so that fourth powers neither overflow nor vanish.
    lengths = np.linalg.norm(readout, axis=1)
    readout = readout / lengths[:, None]
    sums = units.sums(readout)
    is_void = sums.trace < _NEGLIGIBLE_SHARE
    if kind == "CR3":
        is_void |= sums.lost > _NEGLIGIBLE_SHARE
    trace, cross = np.where(is_void, np.nan, sums.trace), sums.bound
    exact = np.flatnonzero(~is_void)
    if len(exact) * units.cost_of_cross > _CHEAP * allowance:
        loose = exact[(cross > _CLOSE_ENOUGH * sums.diagonal)[exact]]
        at_least = trace[loose] ** 2 / (sums.diagonal + cross)[loose]
        most = int(_AFFORDABLE * allowance / units.cost_of_cross)
        exact = loose[np.argsort(at_least)[:most]]
    for some in blocks(len(exact), readout.shape[1] ** 2, IN_MEMORY):
        cross[exact[some]] = units.cross(readout[exact[some]])
    # Hansen's scale is the root of the trace. CR2 is unbiased already.
    bias = trace if kind == "CR3" else np.where(is_void, np.nan, 1)
    return lengths * np.sqrt(sums.variance / bias), trace**2 / (sums.diagonal + cross)
