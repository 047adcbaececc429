"""The kernel sandwich covariance that statsmodels' QuantReg gives by default.

For the quantile q it is

    (X'X)^-1 X'DX (X'X)^-1 / f(0)^2,

where the diagonal D holds q^2 for a positive residual and (1 - q)^2 for any other. f(0)
is a kernel estimate of the residuals' density at zero, and its reciprocal is called the
*sparsity*. See Koenker (2005), "Quantile Regression", chapter 3.

With weights W it is (X'WSX)^-1 X'WDWX (X'WSX)^-1 / f(0)^2, as in his chapter 5, where S
holds the reciprocal of each error's spread and f is the density of the residuals times
S. Sampling weights may say nothing of that spread, and inverse variances say all. So S
is a power of W that is estimated from the residuals: about 0 and 1/2 in those cases.
"""

import numpy as np
from scipy.special import ndtri

from tidyboot.algebra.batched import invert, rough_order
from tidyboot.algebra.coordinates import Centred, orthonormalizer
from tidyboot.algebra.products import weighted_grams
from tidyboot.algebra.sample import Sample
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import IN_A_BATCH, blocks

_NORMAL_IQR = 1.34  # In standard deviations, rounded as statsmodels rounds it.
_ROUNDING = 1e-9  # As a share of a typical value.


class KernelCovariance:
    """Covariances by the Epanechnikov kernel with Hall and Sheather's bandwidth.

    Rows are repeated by their counts. A fractional count is that share of a row.
    """

    def __init__(self, centred: Centred, sample: Sample, q: float) -> None:
        self._q = q
        self._y = sample.y - sample.offset
        self._shares = 1.0 if sample.shares is None else sample.shares
        is_used = sample.weights > 0
        weights = sample.weights / np.where(is_used, self._shares, 1)
        self._weights = np.where(is_used, weights / weights.max(), 1)
        self._is_weighted = self._weights.min() < 1 - _ROUNDING
        columns = centred.columns * np.sqrt(self._weights)
        directions = orthonormalizer(columns)
        self._axes = directions.T @ columns
        self._directions = centred.uncentre_directions(directions)

    def __call__(self, counts: Floats, residuals: Floats) -> Floats:
        """Return (b, p, p) covariances, NaN where the bandwidth is not positive."""
        p, n = self._axes.shape
        covariance = np.empty((len(counts), p, p))
        for part in blocks(len(counts), n * p, IN_A_BATCH):
            copies = counts[part] * self._shares
            covariance[part] = self._sandwich(copies, residuals[part])
        return covariance

    def _sandwich(self, counts: Floats, residuals: Floats) -> Floats:
        q, y, in_bread = self._q, self._y, counts
        if self._is_weighted:
            sharpness = self._weights ** _power(self._weights, counts, residuals)
            y, residuals = y * sharpness, residuals * sharpness
            in_bread = counts * sharpness
        # The axes already hold one factor of the weights.
        bread = invert(weighted_grams(self._axes, in_bread))
        if q == 0.5 and not self._is_weighted:
            middle = bread / 4
        else:
            squared_slopes = (1 - q) ** 2 + (2 * q - 1) * (residuals > 0)
            in_meat = counts * self._weights * squared_slopes
            middle = bread @ weighted_grams(self._axes, in_meat) @ bread
        sparsity = self._sparsity(counts, y, residuals)
        covariance = self._directions @ middle @ self._directions.T
        return np.asarray(covariance * sparsity[:, None, None] ** 2)

    def _sparsity(self, counts: Floats, y: Floats, residuals: Floats) -> Floats:
        """Estimate the reciprocal of the residuals' density at zero."""
        total = counts.sum(axis=1)
        deviations = y - (np.vecdot(counts, y) / total)[:, None]
        y_sd = np.sqrt(np.vecdot(counts * deviations, deviations) / total)
        scale = np.minimum(y_sd, _iqr(residuals, counts, total) / _NORMAL_IQR)
        window = _hall_sheather(total, self._q)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            bandwidth = scale * (ndtri(self._q + window) - ndtri(self._q - window))
            kernel = np.maximum(1 - (residuals / bandwidth[:, None]) ** 2, 0)
            sparsity = total * bandwidth / (0.75 * np.vecdot(counts, kernel))
        return np.where(np.isfinite(sparsity) & (bandwidth > 0), sparsity, np.nan)


def _power(weights: Floats, counts: Floats, residuals: Floats) -> Floats:
    """Return for each fit the power of the weights at which its residuals shrink.

    It is minus the slope of log |residual| on log weight, among the rows that the fit
    does not pass through, and is kept between -1 and 1.
    """
    sizes = np.abs(residuals)
    typical = np.vecdot(counts, sizes) / counts.sum(axis=1)
    counts = counts * (sizes > _ROUNDING * typical[:, None])
    logs, log_sizes = np.log(weights), np.log(np.where(counts > 0, sizes, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = logs - (np.vecdot(counts, logs) / counts.sum(axis=1))[:, None]
        squares = np.vecdot(counts * centred, centred)
        slopes = np.vecdot(counts * centred, log_sizes) / squares
    return np.where(squares > _ROUNDING, -slopes, 0).clip(-1, 1)[:, None]


def _hall_sheather(n: Floats, q: float) -> Floats:
    """Return Hall and Sheather's bandwidth for n rows, on the scale of probability."""
    z = ndtri(q)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    shape = 1.5 * squared_density / (2 * z * z + 1)
    return np.asarray(np.cbrt(ndtri(0.975) ** 2 * shape / n))


def _iqr(values: Floats, counts: Floats, total: Floats) -> Floats:
    """Return the interquartile range (R's type 7) of values repeated by counts."""
    b, n = values.shape
    order = rough_order(values, rank_negatives=True)
    order += n * np.arange(b)[:, None]
    ranks = counts.take(order).cumsum(axis=1)

    def at_rank(rank: Floats) -> Floats:
        rank = np.minimum(rank, np.nextafter(ranks[:, -1], 0))
        position = (ranks > rank[:, None]).argmax(axis=1)
        return np.asarray(values.take(order[np.arange(b), position]))

    def quantile(level: float) -> Floats:
        rank, share = np.divmod(level * np.maximum(total - 1, 0), 1)
        lower = at_rank(rank)
        return np.asarray(lower + share * (at_rank(rank + 1) - lower))

    return quantile(0.75) - quantile(0.25)
