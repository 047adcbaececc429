"""A polars expression as an estimator."""

import polars as pl

from tidyboot.fitting.estimator import Estimator
from tidyboot.fitting.estimators.recognised import RecognisedEstimator
from tidyboot.fitting.estimators.statistic import StatisticEstimator
from tidyboot.inputs.frames import require_columns, side_by_side
from tidyboot.inputs.operations import single_outputs
from tidyboot.inputs.ranges import expression_facts
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.statistics.expressions import (
    aggregate,
    columns_read,
    refuse_misread_columns,
    visible,
)
from tidyboot.statistics.recognition import recognise
from tidyboot.support.column_names import BOOKKEEPING
from tidyboot.support.meaning import TermFacts


def expression_estimators(
    expression: pl.Expr, plan: Plan, weights: str | None
) -> list[Estimator]:
    """Return an estimator for each output, from counts wherever it is recognised."""
    whole = ExpressionEstimator(expression, plan, weights)
    shown = visible(expression, whole.sample)
    outputs = single_outputs(expression, shown)
    known = [_recognised(output, shown, plan, weights) for output in outputs]
    if not any(known):
        return [whole]
    return [
        estimator or ExpressionEstimator(output, plan, weights)
        for estimator, output in zip(known, outputs, strict=True)
    ]


def _recognised(
    expression: pl.Expr, sample: pl.DataFrame, plan: Plan, weights: str | None
) -> Estimator | None:
    if (statistic := recognise(expression, sample)) is None:
        return None
    named = list(dict.fromkeys(expression.meta.root_names()))
    try:
        return RecognisedEstimator(statistic, plan, named, weights)
    except pl.exceptions.PolarsError:
        # It may fail only on rows that its filter drops. If not, polars will say why.
        return None


class ExpressionEstimator(StatisticEstimator):
    """Has polars compute an expression on the rows of many resamples at once."""

    def __init__(self, expression: pl.Expr, plan: Plan, weights: str | None) -> None:
        super().__init__(plan, columns_read(expression, plan.data.columns), weights)
        self._expression = expression
        self.named = list(dict.fromkeys(expression.meta.root_names()))
        # A resampled response is a column of the resamples and not of the data.
        available = side_by_side([*plan.data, *self.sample])
        wanted = [name for name in self.named if name not in BOOKKEEPING]
        require_columns(available, wanted, "A statistic")

    def evaluate(self, batch: RowBatch) -> Estimates:
        return aggregate(self._expression, batch.frame, batch.sizes)

    def facts(self, term: str) -> TermFacts:
        known = expression_facts(self._expression, self.column_ranges())
        return known if known != TermFacts() else super().facts(term)

    def refuse_missing(self, term: str) -> None:
        refuse_misread_columns(self._expression, self.sample)
        super().refuse_missing(term)
