"""Block resampling for time series."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import ClassVar, Literal

import numpy as np

from tidyboot.errors import InputError, warn
from tidyboot.formulas.design import Design
from tidyboot.resampling.block_length import (
    column_series,
    default_length,
    group_codes,
    is_binomial,
    needed_length,
    score_series,
)
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, UnitPlan, method_label
from tidyboot.resampling.units import Units
from tidyboot.support.arguments import choice, whole_number
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import Partition


@dataclass(frozen=True)
class Block(Scheme):
    """Join runs of consecutive rows, which must be in time order, to make n rows.

    Parameters
    ----------
    kind : {"circular", "moving", "stationary"}
        Circular blocks wrap from the last row to the first, so every row is equally
        likely. Moving blocks do not wrap. Stationary blocks wrap, and have random,
        geometric lengths.
    length : int or "auto", optional
        Rows in a block, or their mean for stationary blocks. The default is the cube
        root of n, rounded up, with a warning if the data plainly need more than twice
        that. "auto" estimates the length from the data, and the `method` column then
        shows it.

    See Also
    --------
    bootstrap : Takes this as `method=`.

    Notes
    -----
    "auto" is Politis and White's rule, with the correction of Patton, Politis and
    White. It estimates the length that gives the variance of a series' mean with the
    least mean squared error. Stationary blocks have their own constant. The longest
    length for any series is taken and rounded up. It is never below the default,
    because the rule can fail on a series with a cycle.

    If `bootstrap` is given a formula, the series are the least-squares scores: each
    row's influence on each term, after any absorbed effects and instruments. For a
    binary or cbind response, a cubic in the fitted values first takes out the curve
    that a link function would explain. Without a formula the series are the numeric and
    Boolean columns, except those that only count time: columns that never fall or never
    rise, that wrap round like months, or that repeat exactly. A missing value counts as
    its column's mean. The length is fixed by `bootstrap`, whatever is fitted later.

    The warning about the default length uses the same rule, on the model or the columns
    that are fitted. It also needs positive autocorrelation that is well beyond chance.

    References
    ----------
    Politis, D. N. and White, H. (2004). Automatic block-length selection for the
    dependent bootstrap. Econometric Reviews 23, 53-70.

    Patton, A., Politis, D. N. and White, H. (2009). Correction to "Automatic
    block-length selection for the dependent bootstrap". Econometric Reviews 28,
    372-375.

    Künsch, H. R. (1989). The jackknife and the bootstrap for general stationary
    observations. Annals of Statistics 17, 1217-1241.

    Politis, D. N. and Romano, J. P. (1994). The stationary bootstrap. Journal of the
    American Statistical Association 89, 1303-1313.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(list(range(12)), 2, method=tb.Block("moving", 4), seed=1)
    >>> boots["source_row"].head(4).diff().to_list()
    [None, 1, 1, 1]
    >>> import numpy as np
    >>> walk = {"y": np.random.default_rng(1).normal(size=200).cumsum()}
    >>> boots = tb.bootstrap(walk, 99, method=tb.Block(length="auto"), seed=1)
    >>> tb.fit_each(boots, "y ~ 1")["method"][0]
    'block (auto, length 26)'
    """

    kind: str = "circular"
    length: int | Literal["auto"] | None = None
    name: ClassVar[str] = "block"
    takes: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        other = "; a block's size goes in length="
        choice(self.kind, "kind", ("circular", "moving", "stationary"), other)
        if isinstance(self.length, str):
            choice(self.length, "length", ("auto",), ", or a whole number of rows")
        elif self.length is not None:
            whole_number(self.length, "length", 1)

    def plan_class(self) -> type[DrawnPlan]:
        return _BlockPlan


class _BlockPlan(UnitPlan):
    scheme: Block

    def _prepare(self) -> None:
        n = self.units.rows
        given = self.scheme.length
        length = self._choose() if given == "auto" else given or default_length(n)
        if length >= n:
            raise InputError(
                f"Blocks of {length:,} rows leave nothing to shuffle in {n:,} rows. "
                "Pass a shorter `length`."
            )
        self._length = length
        blocks = max(round(n / length), 2)
        self.independent_units = Units(n, Partition(np.arange(n) * blocks // n))
        self._warned_of: str | None = None
        if given is None and self.design is not None:
            self._check_own_formula(self.design)

    def for_model(self, regression: Regression) -> Plan:
        design, model, by = regression
        if self.scheme.length is None and design.formula.text != self._warned_of:
            groups = group_codes(self.data, by)
            scores = score_series(design, groups, has_link=not model.is_least_squares)
            self._warn_if_short(scores)
        return self

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        if self.scheme.length is None:
            used = [column for column in self.data if column.name in numbers]
            self._warn_if_short(column_series(used, group_codes(self.data, labels)))

    def _check_own_formula(self, design: Design) -> None:
        # The model is not known yet, so what a link could explain is left to the fit.
        scores = score_series(design, group_codes(self.data, ()), has_link=True)
        is_clear = needed_length(scores, self.units.rows, self.scheme.kind).is_clear
        if is_clear and self._warn_if_short(self._own_series()):
            self._warned_of = design.formula.text

    def _own_series(self) -> Iterable[Floats]:
        design, groups = self.design, group_codes(self.data, ())
        if design is None:
            return column_series(self.data, groups)
        return score_series(design, groups, has_link=is_binomial(design.sample))

    def _choose(self) -> int:
        series, kind = iter(self._own_series()), self.scheme.kind
        if (first := next(series, None)) is None:
            raise InputError(
                "length='auto' needs a numeric column that varies, and does not just "
                "rise, fall or repeat as a time index does. Pass formula= to "
                "tb.bootstrap, or give a number of rows, as in tb.Block(length=10)."
            )
        length = needed_length(chain([first], series), self.units.rows, kind).length
        options = [*[kind] * (kind != Block.kind), "auto", f"length {length}"]
        label = method_label(Block.name, options, False, False)
        self.meaning = replace(self.meaning, label=label)
        # A pickle keeps the scheme, so it reopens with this length whatever the rule.
        self.scheme = replace(self.scheme, length=length)
        return length

    def _warn_if_short(self, series: Iterable[Floats]) -> bool:
        kind = self.scheme.kind
        needed = needed_length(series, self.units.rows, kind)
        if needed.is_clear:
            first = f"{kind!r}, " * (kind != Block.kind)
            warn(
                "The data are so strongly autocorrelated that they call for blocks of "
                f"about {needed.length} rows, where the default is {self._length}, so "
                "the standard errors are probably too small. Pass "
                f"method=tb.Block({first}length={needed.length}), or length='auto' "
                "to estimate it each time.",
                topic="block length",
            )
        return needed.is_clear

    def draw_units(self, start: int, stop: int) -> Ints:
        n, length = self.units.rows, self._length
        places = np.arange(n)
        starts = n - length + 1 if self.scheme.kind == "moving" else n
        origins = self.stream.integers(starts, n, start, stop)
        if self.scheme.kind == "stationary":
            restarts = self.stream.branch("restarts").integers(length, n, start, stop)
            heads = np.maximum.accumulate((restarts == 0) * places, axis=1)
        else:
            heads = (places - places % length)[None]
        rows = np.take_along_axis(origins, heads, axis=1) + (places - heads)
        return np.asarray(rows - n * (rows >= n))
