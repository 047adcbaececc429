"""The smoothed bootstrap, with Hesterberg's standard bandwidth."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing, warn
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import floats, gaps, require_columns
from tidyboot.inputs.groups import group_codes
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme
from tidyboot.resampling.schemes.case import draw_cases
from tidyboot.support.arguments import names
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import members

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|index|key|code|zip)|id[\W_].*)|.*[a-z]I[dD]"
)
_MOST_CODES = 10
# Noise beyond this share of a group's own variance widens its SE by over 10%.
_MOST_NOISE = 0.2
# A smaller group's variance is too often small by chance.
_FEWEST_IN_GROUP = 5


@dataclass(frozen=True)
class Smoothed(Scheme):
    """Draw rows, then add Gaussian noise with covariance S / n to their measurements.

    S is the columns' sample covariance, taken within each stratum under `strata=`.
    The noise makes the variance of a mean unbiased. Smoothed columns become Float64.
    In a model with a factor, noise that ignores the factor shifts the slopes a little;
    pass the factor as `strata=` to avoid that.

    Parameters
    ----------
    bandwidth : float, optional
        The noise's standard deviation as a multiple of each column's, so that its
        covariance is bandwidth² S. The default is 1 / sqrt(n).
    columns : str or list of str, optional
        The columns to smooth. With `formula=`, the default is the formula's numeric
        variables. Without it, the default is every numeric column that does not look
        like a label: one named like an identifier, or holding whole numbers that are
        few, evenly consecutive or strictly rising. Factors, two-valued columns and
        strata are never smoothed by default.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    Jackboot : Makes a mean's variance unbiased without adding noise.

    References
    ----------
    Hesterberg, T. C. Smoothed bootstrap and jackboot sampling.

    Silverman, B. W. and Young, G. A. (1987). The bootstrap: to smooth or not to smooth?
    Biometrika 74, 469-479.

    Examples
    --------
    >>> import tidyboot as tb
    >>> method = tb.Smoothed(columns="poverty")
    >>> boots = tb.bootstrap(tb.load_crime(), 10, method=method, seed=1)
    >>> boots["poverty"].n_unique()
    510
    """

    bandwidth: float | None = None
    columns: str | Sequence[str] | None = None
    name: ClassVar[str] = "smoothed"
    takes: ClassVar[tuple[str, ...]] = ("strata",)

    def __post_init__(self) -> None:
        h = self.bandwidth
        if h is not None and not (isinstance(h, Real) and 0 < float(h) < np.inf):
            raise InputError(f"`bandwidth` must be a positive number, not {h!r}.")
        if self.columns is not None:
            object.__setattr__(self, "columns", tuple(names(self.columns, "columns")))

    def plan_class(self) -> type[DrawnPlan]:
        return SmoothedPlan


class SmoothedPlan(DrawnPlan):
    """Case resamples with noise, whose covariance has a root for each stratum."""

    scheme: Smoothed

    def _prepare(self) -> None:
        self._columns = _choose_columns(self.dataset, self.scheme.columns)
        self._values = np.column_stack(
            [floats(self.data.get_column(name)) for name in self._columns]
        )
        if np.isinf(self._values).any():
            infinite = np.array(self._columns)[np.isinf(self._values).any(axis=0)]
            raise InputError(
                f"{listing(infinite.tolist())} cannot be smoothed, because of infinite "
                "values. Filter those rows out, or choose tb.Smoothed(columns=...)."
            )
        strata = self.units.every_stratum
        self.noise_roots = np.stack(
            [
                _noise_root(self._values[rows], self.scheme.bandwidth)
                for rows in members(strata.codes, len(strata.sizes))
            ]
        )

    def draws(self, start: int, stop: int) -> Draws:
        n, k = self._values.shape
        rows = draw_cases(self.units, self.stream, start, stop).ravel()
        normals = self.stream.branch("noise").normals(n * k, start, stop)
        roots = self.noise_roots[self.units.every_stratum.codes]
        noise = np.einsum("bij,ijk->bik", normals.reshape(-1, n, k), roots)
        smoothed = self._values[rows] + noise.reshape(-1, k)
        values = dict(zip(self._columns, smoothed.T, strict=True))
        return Draws(np.full(stop - start, n), rows, values)

    def variance_share(self, sizes: Ints) -> Floats:
        bandwidth = self.scheme.bandwidth
        return (sizes - 1) / sizes + (1 / sizes if bandwidth is None else bandwidth**2)

    def unchanged(self) -> Draws:
        draws = super().unchanged()
        draws.values.update(zip(self._columns, self._values.T, strict=True))
        return draws

    def for_model(self, regression: Regression) -> Plan:
        design, _, by = regression
        numeric = design.numeric_columns
        factors = [name for name in design.formula.columns if name not in numeric]
        self.check_columns(numeric, [*factors, *weight_columns(design.weights), *by])
        return self

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        if noisy := [name for name in labels if name in self._columns]:
            raise InputError(
                f"{listing(noisy)} is used as a factor, as weights or in `by`, but the "
                "resamples have noise added there. Choose what to smooth with "
                "tb.Smoothed(columns=...)."
            )
        self._warn_of_pooled_noise([*numbers, *labels])
        data = self.data
        skipped = [
            name
            for name in numbers
            if name in data.columns and name not in self._columns
            if _could_be_smoothed(data.get_column(name), self.dataset)
        ]
        if skipped and self.scheme.columns is None:
            warn(
                f"{listing(skipped)} looked like labels and got no noise, though they "
                "are used here as numbers. Choose what to smooth with "
                "tb.Smoothed(columns=...)."
            )

    def _warn_of_pooled_noise(self, used: Sequence[str]) -> None:
        """Warn if groups lie so far apart that noise from all of them swamps one."""
        measured = [j for j, name in enumerate(self._columns) if name in used]
        noise = (self.noise_roots**2).sum(axis=1)[self.units.every_stratum.codes]
        # A group that was smoothed on its own would get this much noise.
        wanted = (
            1 / pl.len() if self.scheme.bandwidth is None else self.scheme.bandwidth**2
        )
        table = pl.DataFrame(np.hstack([self._values, noise]), orient="row").fill_nan(
            None
        )
        for name in dict.fromkeys(used):
            column = self.data.get_column(name, default=None)
            if column is None or name in self._columns or column.dtype.is_nested():
                continue
            codes, first_rows = group_codes(column.to_frame())
            if len(first_rows) * _FEWEST_IN_GROUP > len(codes):
                continue
            for j in measured:
                own, added = pl.nth(j).var(), pl.nth(len(self._columns) + j).mean()
                is_swamped = (added > own * (_MOST_NOISE + wanted)) & (own > 0)
                groups = table.group_by(pl.Series("group", codes)).agg(
                    swamped=is_swamped & (pl.len() >= _FEWEST_IN_GROUP)
                )
                if groups["swamped"].any():
                    warn(
                        f"The noise added to {self._columns[j]!r} follows its spread "
                        "over all rows, which is far more than within a group of "
                        f"{name!r}, so SEs are too large and slopes are distorted. "
                        f"Pass strata={name!r} to bootstrap.",
                        topic="pooled",
                    )


def _choose_columns(dataset: Dataset, chosen: Sequence[str] | None) -> list[str]:
    data = dataset.data
    if chosen is not None:
        require_columns(data, chosen, "`columns`")
        for name in chosen:
            if not data.schema[name].is_numeric() or name in dataset.strata:
                raise InputError(
                    f"Column {name!r} is not numeric or defines the strata, so it "
                    "cannot be smoothed. Remove it from `columns`."
                )
        columns = list(chosen)
    else:
        able = [column for column in data if _could_be_smoothed(column, dataset)]
        if dataset.design is not None:
            wanted = dataset.design.numeric_columns
            columns = [column.name for column in able if column.name in wanted]
        else:
            columns = [c.name for c in able if data.width == 1 or not _is_label(c)]
    if not columns:
        raise InputError(
            "No column looks like a measurement, so there is nothing to smooth. Name "
            "some with tb.Smoothed(columns=...), or use method='jackboot', which suits "
            "discrete data."
        )
    return columns


def _could_be_smoothed(column: pl.Series, dataset: Dataset) -> bool:
    if not column.dtype.is_numeric() or column.name in dataset.strata:
        return False
    values = floats(column)
    return len(np.unique(values[~np.isnan(values)])) > 2


def _is_label(column: pl.Series) -> bool:
    if _IDENTIFIER.fullmatch(column.name):
        return True
    if not column.dtype.is_integer():
        return False
    values = floats(column)[~gaps(column)]
    distinct = np.unique(values)
    few = len(distinct) <= min(_MOST_CODES, len(values) // 2)
    consecutive = distinct[-1] - distinct[0] + 1 == len(distinct)
    return bool(few or consecutive or (np.diff(values) > 0).all())


def _noise_root(values: Floats, bandwidth: float | None) -> Floats:
    """Return a matrix A for which A'A is the noise's covariance, singular or not."""
    present = ~np.isnan(values)
    n = np.maximum(present.sum(axis=0), 1)
    centred = np.where(present, values - np.nansum(values, axis=0) / n, 0)
    lengths = np.linalg.norm(centred, axis=0)
    standard = centred / np.where(lengths > 0, lengths, 1)
    eigenvalues, vectors = np.linalg.eigh(standard.T @ standard)
    # The symmetric root is unique, so it does not depend on the eigenvectors' signs.
    root = (
        vectors * np.sqrt(np.where(eigenvalues > 1e-13, eigenvalues, 0))
    ) @ vectors.T
    deviations = lengths / np.sqrt(np.maximum(n - 1, 1))
    return np.asarray(root * deviations * (bandwidth or 1 / np.sqrt(n)))
