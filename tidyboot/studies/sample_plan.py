"""The plan of a study that is given data and a formula, not resamples."""

from collections.abc import Sequence

import polars as pl

from tidyboot.formulas.expressions import caller_namespace
from tidyboot.formulas.parser import require_text
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.catalog import make_plan
from tidyboot.resampling.stream import Seed, as_stream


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
