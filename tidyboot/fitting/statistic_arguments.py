"""The statistics that `map_each` is given, each made into estimators."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import polars as pl

from tidyboot.errors import InputError, InputTypeError
from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.estimators.chi_square import ChiSquare
from tidyboot.fitting.estimators.expression import expression_estimators
from tidyboot.fitting.estimators.function import FunctionEstimator
from tidyboot.fitting.fits import require_room
from tidyboot.formulas.usable_rows import usable_rows, weight_columns
from tidyboot.inputs.frames import require_columns
from tidyboot.resampling.plan import Plan
from tidyboot.statistics.expressions import columns_read
from tidyboot.statistics.functions import as_expression, function_name
from tidyboot.support.column_names import BOOKKEEPING
from tidyboot.support.limits import require_shallow

Statistic: TypeAlias = pl.Expr | Callable[..., Any] | ChiSquare


class Statistics:
    """Polars expressions and functions, some of them named by keywords."""

    def __init__(
        self, statistics: Sequence[object], named: Mapping[str, object] | None = None
    ) -> None:
        flat = [
            s for x in statistics for s in (x if isinstance(x, list | tuple) else [x])
        ]
        self._given: list[tuple[str | None, Any]] = [(None, s) for s in flat]
        self._given += (named or {}).items()
        for keyword, statistic in self._given or [(None, None)]:
            if not (isinstance(statistic, pl.Expr | ChiSquare) or callable(statistic)):
                raise InputTypeError(
                    "A statistic must be a polars expression such as "
                    "pl.col('x').median(), or a function of a frame; pass one or more. "
                    "For a formula, use tb.fit_each."
                    + f" map_each has no option called {keyword!r}."
                    * bool(keyword)
                )
            if isinstance(statistic, pl.Expr):
                require_shallow(statistic)

    def columns(self, available: Sequence[str]) -> list[str]:
        """List the data's columns that the statistics may read."""
        read: set[str] = set()
        for _, statistic in self._given:
            if isinstance(statistic, pl.Expr):
                read.update(columns_read(statistic, available))
            else:
                read.update(available if callable(statistic) else statistic.columns)
        return [name for name in available if name in read]

    def estimators(
        self,
        plan: Plan,
        by: Sequence[str] = (),
        weights: str | None = None,
        out_of_bag: bool = False,
    ) -> list[Estimator]:
        """Make the estimators for one plan."""
        require_room(plan.B, len(self._given))  # Some hold a value for each resample.
        require_columns(plan.data, weight_columns(weights), "`weights`")
        if weights is not None:
            usable_rows(plan.data, [], weights, tell=plan.has_original)
            plan.check_weights(weights, [*self.columns(plan.data.columns), *by])
        roles = {
            *BOOKKEEPING,
            *by,
            weights,
            *plan.meaning.strata,
            *plan.meaning.cluster,
        }
        others = [name for name in plan.data.columns if name not in roles]
        column = others[0] if len(others) == 1 else None
        made: list[Estimator] = []
        for keyword, statistic in self._given:
            if column and not out_of_bag and callable(statistic):
                expression = as_expression(statistic, column)
                if expression is not None:
                    keyword, statistic = keyword or function_name(statistic), expression
            if callable(statistic):
                options = weights, column, out_of_bag
                made.append(FunctionEstimator(statistic, keyword, plan, *options))
            elif out_of_bag:
                raise InputError(
                    "out_of_bag=True is for functions of two frames, the resample and "
                    "the rows that it left out. Compute expressions in another call."
                )
            elif isinstance(statistic, ChiSquare):
                made.append(statistic.estimator(plan, keyword, weights))
            else:
                made += expression_estimators(_named(statistic, keyword), plan, weights)
        return made


def _named(expression: pl.Expr, keyword: str | None) -> pl.Expr:
    if keyword is None:
        return expression
    if expression.meta.has_multiple_outputs():
        return expression.name.prefix(f"{keyword}.")
    return expression.alias(keyword)
