"""`chi_square`: Pearson's statistic for a table of counts, ready for `map_each`.

The count in each cell is a sum over the rows, so the statistic is arithmetic on sums
and is computed from counts, like a mean. The cells are those of the original data, or
of the null hypothesis, so one that is empty in a resample still counts.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing
from tidyboot.fitting.estimators.recognised import RecognisedEstimator
from tidyboot.inputs.frames import require_columns
from tidyboot.resampling.hypotheses import share_pairs, stated_shares
from tidyboot.resampling.plan import Plan
from tidyboot.statistics.measures import Total
from tidyboot.statistics.recognition import Recognised, Summary
from tidyboot.support.meaning import TermFacts

# A larger table is more likely to be of measurements than of labels, and is slow.
_MOST_CELLS = 1000


def chi_square(*columns: str, expected: Mapping[Any, float] | None = None) -> ChiSquare:
    """Make Pearson's chi-square statistic of one column or two, for `map_each`.

    It is the sum of (observed - expected)² / expected over the cells, with no
    correction for continuity, and is tested in the upper tail. Rows with a missing
    value are left out.

    Parameters
    ----------
    *columns : str
        One column of labels, for goodness of fit, or two, for independence.
    expected : dict, optional
        For one column, the share of each label. The default is the shares that were
        given to `Proportions`, or else equal ones.

    Returns
    -------
    object
        A statistic for `map_each`, whose term is "chi_square".

    See Also
    --------
    simulate_null, Proportions : The null distribution for goodness of fit.
    permute : The null distribution for independence.

    Examples
    --------
    >>> import tidyboot as tb
    >>> rolls = {"face": [1, 2, 3, 4, 5, 6], "n": [5, 8, 9, 8, 10, 20]}
    >>> null = tb.simulate_null(rolls, tb.Proportions("face"), frequency="n", seed=1)
    >>> row = tb.summarize_terms(tb.map_each(null, tb.chi_square("face")))
    >>> round(row["estimate"][0], 1), round(row["p_value"][0], 2)
    (13.4, 0.02)
    """
    if len(set(columns)) not in {len(columns)} & {1, 2} or not all(
        isinstance(name, str) for name in columns
    ):
        raise InputTypeError(
            "chi_square takes the name of one column or of two different ones, as in "
            "tb.chi_square('answer') or tb.chi_square('group', 'outcome')."
        )
    if expected is not None and len(columns) == 2:
        raise InputError(
            "`expected` is for one column. With two, the expected counts come from the "
            "table's totals, so leave it out."
        )
    return ChiSquare(
        columns, None if expected is None else share_pairs(expected, "expected")
    )


@dataclass(frozen=True)
class ChiSquare:
    """What `chi_square` returns; its cells are settled once the data is known."""

    columns: Sequence[str]
    expected: Any = None

    def estimator(
        self, plan: Plan, name: str | None, weights: str | None
    ) -> RecognisedEstimator:
        """Return the statistic for one plan's data, as a term of this name."""
        require_columns(plan.data, self.columns, "chi_square")
        if weights is not None:
            raise InputError(
                f"chi_square counts rows, so it takes no `weights`. If {weights!r} "
                f"holds counts, pass frequency={weights!r} when you make the resamples."
            )
        labels, shares = zip(
            *(self._labels(plan, c) for c in self.columns), strict=True
        )
        shape = [len(own) for own in labels]
        if np.prod(shape) > _MOST_CELLS:
            raise InputError(
                f"The table of {listing(self.columns)} would have {np.prod(shape):,} "
                "cells. chi_square is for labels; cut measurements into a few groups."
            )
        tests = [
            [pl.col(column) == pl.lit(label, own.dtype) for label in own]
            for column, own in zip(self.columns, labels, strict=True)
        ]
        cells = [
            Summary(Total(), [first], rest[0] if rest else None)
            for first, *rest in itertools.product(*tests)
        ]
        formula = pl.struct(pl.all()).map_batches(
            _Pearson(tuple(shape), shares[0]), pl.Float64
        )
        statistic = Recognised(name or "chi_square", cells, formula)
        return _ChiSquareEstimator(statistic, plan, self.columns, None)

    def _labels(self, plan: Plan, name: str) -> tuple[pl.Series, Any]:
        column, stated = plan.data.get_column(name), plan.stated_shares(name)
        if (
            len(self.columns) == 2
            and stated is None
            and column.drop_nulls().n_unique() < 2
        ):
            raise InputError(
                f"{name!r} has only one value, so there is no table to test."
            )
        if self.expected is None:
            return stated or stated_shares(column, None, "expected")
        labels, shares = stated_shares(column, self.expected, "expected")
        if stated is not None:
            theirs = dict(zip(*stated, strict=True))
            if not np.allclose([theirs.get(label, 0) for label in labels], shares):
                raise InputError(
                    "`expected` differs from the shares that were given to "
                    "Proportions. Leave it out, and chi_square uses those."
                )
        return labels, shares


@dataclass(frozen=True)
class _Pearson:
    """Turns each resample's cell counts into the statistic."""

    shape: tuple[int, ...]
    shares: Any

    def __call__(self, cells: pl.Series) -> pl.Series:
        counts = cells.struct.unnest().to_numpy().reshape(-1, *self.shape)
        with np.errstate(all="ignore"):
            if len(self.shape) == 1:
                expected = counts.sum(axis=1, keepdims=True) * self.shares
            else:
                rows, columns = (counts.sum(axis=k, keepdims=True) for k in (2, 1))
                expected = rows * columns / rows.sum(axis=1, keepdims=True)
            terms = np.where(expected == 0, 0, (counts - expected) ** 2 / expected)
        return pl.Series(terms.reshape(len(counts), -1).sum(axis=1))


class _ChiSquareEstimator(RecognisedEstimator):
    def facts(self, term: str) -> TermFacts:
        return TermFacts("greater", False, True, 0)
