"""An orthonormal basis for a design, and which combinations it can estimate.

The normal equations of X square its condition number, so every solver works with the
factors of sqrt(w) X = QR instead. A fit has *coordinates* c on the columns of Q, and
its coefficients are R^-1 c. A column of X that the earlier ones determine is dropped,
as R's `lm` drops it. A combination a'beta is then estimable only if a lies in the row
space of X, and any other is reported as NaN. See Golub and Van Loan, "Matrix
Computations", chapter 5.
"""

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.lazy import linalg
from tidyboot.support.arrays import Floats, Ints

# A column is dependent when what is new in it is this small beside the numbers it
# was computed from: above rounding error, and below a spread of 1 around 1e9.
_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-8  # Half the digits: a smaller share of a column is taken as none.


class Basis:
    """The QR factors of a weighted design, less its dependent columns.

    Where there is an intercept the other columns are centred first, which costs no
    digits and saves many when a predictor is far from zero.

    `columns` lists the columns of X that were kept, with earlier ones preferred, and
    `Q` (n, rank) spans `sqrt(weights) * X`. If X is what is left of larger columns,
    `lengths` gives their lengths, since its rounding errors are on their scale.
    """

    def __init__(self, sample: Sample, lengths: Floats | float = 0.0) -> None:
        X, root = sample.X, np.sqrt(sample.weights)[:, None]
        self.has_intercept = X.shape[1] > 0 and bool((X[:, 0] == 1).all())
        self._centre = np.zeros(X.shape[1])
        if self.has_intercept:
            self._centre[1:] = (sample.weights @ X)[1:] / sample.weights.sum()
        centred = np.subtract(X, self._centre, order="F")
        centred *= root
        Q, R = linalg.qr(centred, mode="economic", overwrite_a=True, check_finite=False)
        spreads = np.hypot.reduce(R, axis=0)
        sizes = np.hypot(spreads, self._centre * np.sqrt(sample.weights.sum()))
        sizes = np.maximum(sizes, lengths)
        self.columns = _independent_columns(R, sizes)
        self.rank = len(self.columns)
        self._dropped = np.delete(np.arange(X.shape[1]), self.columns)
        if len(self._dropped):
            rotation, kept = np.linalg.qr(R[:, self.columns])
            self.Q, self._inverse = Q @ rotation, _invert_triangle(kept)
            aliases = self._inverse @ rotation.T @ R[:, self._dropped]
            floor = np.maximum(_NEGLIGIBLE * spreads, _ROUNDING * sizes)[self._dropped]
            aliases[np.abs(aliases) * spreads[self.columns, None] <= floor] = 0
            self._aliases = aliases
        else:
            self.Q, self._inverse = np.ascontiguousarray(Q), _invert_triangle(R)

    def coordinates(self, X: Floats) -> Floats:
        """Return the rows that Q would have for these rows of X, at a weight of 1."""
        return (X - self._centre)[..., self.columns] @ self._inverse

    def fits_exactly(self, sample: Sample) -> bool:
        """Tell whether the response lies in the span of X, but for rounding."""
        target = (sample.y - sample.offset) * np.sqrt(sample.weights)
        residuals = target - self.Q @ (target @ self.Q)
        return bool(
            np.linalg.norm(residuals) <= _ROUNDING / 10 * np.linalg.norm(target)
        )

    def readout(self, combinations: Floats) -> Floats:
        """Return the (k, rank) matrix that turns coordinates into k estimates.

        The estimates are `combinations @ beta`, so the identity gives the coefficients.
        The row of a combination that the design cannot estimate is NaN.
        """
        centred = combinations - combinations[:, :1] * self._centre
        kept = centred[:, self.columns]
        readout = kept @ self._inverse
        if len(self._dropped):
            mismatch = np.abs(centred[:, self._dropped] - kept @ self._aliases)
            size = np.abs(combinations) + np.abs(combinations[:, :1] * self._centre)
            scale = size[:, self._dropped] + np.abs(kept) @ np.abs(self._aliases)
            readout[(mismatch > _NEGLIGIBLE * scale).any(axis=1)] = np.nan
        return readout


def _invert_triangle(R: Floats) -> Floats:
    return np.asarray(linalg.lapack.dtrtri(R)[0]) if len(R) else R


def _independent_columns(R: Floats, sizes: Floats) -> Ints:
    """List the columns of R that are not combinations of earlier ones.

    Gram-Schmidt finds what is new in each column. That counts only if it exceeds the
    rounding error of the combination that was subtracted, judged by the columns'
    `sizes`.
    """
    rows, p = R.shape
    if rows == p and (np.abs(np.diag(R)) > _ROUNDING * sizes).all():
        amplification = sizes @ np.abs(_invert_triangle(R))
        if (amplification < 1 / _ROUNDING).all():
            return np.arange(p)
    kept: list[int] = []
    directions, inverse = np.zeros((rows, p)), np.zeros((p, p))
    for column in range(p):
        k = len(kept)
        known = directions[:, :k]
        along = known.T @ R[:, column]
        new = R[:, column] - known @ along
        new -= known @ (known.T @ new)
        recipe, length = inverse[:k, :k] @ along, np.linalg.norm(new)
        if length > _ROUNDING * (sizes[column] + sizes[kept] @ np.abs(recipe)):
            directions[:, k] = new / length
            inverse[:k, k], inverse[k, k] = -recipe / length, 1 / length
            kept.append(column)
    return np.array(kept, dtype=np.intp)
