"""Build a design or a plan, for a study that is given data and a formula."""

from collections.abc import Iterator, Sequence

import polars as pl

from tidyboot.errors import InputError
from tidyboot.formulas.design import Design
from tidyboot.formulas.expressions import caller_namespace
from tidyboot.formulas.parser import parse_formula, require_text
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import warn_of_totals
from tidyboot.resampling.batches import CountBatch
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.catalog import make_plan
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.support.arrays import Counts
from tidyboot.support.batching import spans
from tidyboot.support.column_names import RESAMPLE, SOURCE_ROW


def design_of(
    frame: pl.DataFrame,
    formula: object,
    weights: str | None = None,
    *,
    takes_categories: bool = False,
    is_binomial: bool = False,
    can_absorb: bool = True,
) -> Design:
    """Build the design matrix of `formula` from the complete rows of `frame`.

    The formula may also name variables and functions of the code that called tidyboot.
    """
    if {RESAMPLE, SOURCE_ROW} <= set(frame.columns) and frame[RESAMPLE].n_unique() > 1:
        raise InputError(
            "`data` holds many resamples, which would be fitted as one huge sample. "
            "Pass the original data here, or the resamples to tb.fit_each."
        )
    warn_of_totals(frame)
    parsed = parse_formula(formula, frame.columns, weight_columns(weights))
    return Design(
        frame,
        parsed,
        caller_namespace(),
        weights,
        takes_categories=takes_categories,
        is_binomial=is_binomial,
        can_absorb=can_absorb,
    )


def model_plan(
    data: pl.DataFrame,
    formula: object,
    scheme: Scheme,
    seed: Seed,
    B: int,
    cluster: Sequence[str] = (),
) -> DrawnPlan:
    """Plan B resamples of the rows that are complete for `formula`."""
    text, namespace = require_text(formula), caller_namespace()
    dataset = Dataset.of(data, text, namespace, cluster=cluster)
    return make_plan(scheme, dataset, as_stream(seed), B)


def drawn_counts(plan: DrawnPlan, size: int) -> Iterator[tuple[slice, Counts]]:
    """Yield runs of `size` resamples, each with its (resamples, rows) counts."""
    for start, stop in spans(plan.B, size):
        drawn = plan.batch(start, stop)
        assert isinstance(drawn, CountBatch)
        yield slice(start, stop), drawn.counts
