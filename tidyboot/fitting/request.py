"""Read the arguments that `fit_each` and `predict_each` share."""

from tidyboot.errors import InputError
from tidyboot.fitting.by_groups import ByGroups
from tidyboot.fitting.opening import open_resamples
from tidyboot.fitting.refit import Refit
from tidyboot.fitting.source import Source
from tidyboot.formulas.design import Design
from tidyboot.formulas.expressions import caller_namespace
from tidyboot.formulas.parser import parse_formula, require_text
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.models.solver import Model
from tidyboot.resampling.scheme import WEIGHT
from tidyboot.support.arguments import names

RANK_LOSS = (
    "The likely cause is a rare factor level, or a predictor that hardly varies, "
    "missing from a resample; merge rare levels, or pass the factor as strata=."
)


def read_request(
    resamples: object,
    formula: object,
    model: Model,
    weights: str | None,
    se: str | None,
    by: object,
    data: object,
) -> tuple[Source, Design, ByGroups]:
    """Open the resamples, and build the design once from their original sample."""
    opened, by_columns = open_resamples(resamples, data), names(by, "by")
    # A Bayesian resample's weights are always applied, and must not be applied twice.
    if opened.is_weighted and weight_columns(weights) == [WEIGHT]:
        weights = None
    known = opened.design
    if formula is None and known is None:
        raise InputError(
            "There is no formula to fit. Pass one, as in fit_each(boots, 'y ~ x'); a "
            "formula given to bootstrap is kept only by the frame that it returns."
        )
    text = known.formula.text if known is not None and formula is None else formula
    text = model.full_formula(require_text(text))
    others = [*by_columns, *weight_columns(weights)]
    left_side = text.partition("~")[0].strip()
    parsed = parse_formula(text, opened.columns, [*others, left_side])
    used = opened.columns if model.runs_python else [*parsed.columns, *others]
    source = opened.using(
        used, parsed.response.label, se == "cluster" or model.runs_python
    )
    groups = ByGroups(source.reference, by_columns)
    if known is not None and known.formula == parsed and weights is None:
        return source, known, groups
    return source, Design(source.reference, parsed, caller_namespace(), weights), groups


def likely_cause(job: Refit) -> str:
    """Explain estimates that are missing though no resample's fit failed."""
    if job.group_failure:
        return f"A `by` group's original fit failed: {job.group_failure}"
    if job.by.columns:
        return f"{RANK_LOSS} A `by` group may also lack a level, or have too few rows."
    return RANK_LOSS
