"""From the arguments of a verb that takes a formula, to a plan and a design."""

from collections.abc import Mapping, Sequence
from typing import Any

from tidyboot.errors import InputError
from tidyboot.formulas.design import Design
from tidyboot.formulas.expressions import caller_namespace
from tidyboot.formulas.functions import formula_functions
from tidyboot.formulas.parser import Formula, parse_formula, with_offset
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.models.catalog import ModelArgument, resolve_model
from tidyboot.models.linear.sandwich import STANDARD_ERRORS
from tidyboot.models.solver import Model
from tidyboot.resampling.given import GivenResamples
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.support.arguments import choice, flag

_NO_CLUSTERED_SE = (
    "A resample has no two-way standard error of its own, and se='cluster' would "
    "ignore one of the two columns. Leave `se` out: with method='two-way', boot_se "
    "allows for both. For the formula, use tb.tidy_fit with se='two-way'."
)


def plan_and_design(
    resamples: object,
    formula: object,
    model: ModelArgument | None,
    weights: str | None,
    se: str,
    by: Sequence[str],
    data: object,
    also_read: Sequence[str] = (),
    *,
    predicts: bool = False,
    rebuild: bool = False,
) -> tuple[Plan, Design, Model]:
    """Find the resamples' plan, and build the design once from its original sample.

    A formula's names mean what they did at the call that the formula was given to.
    With no `formula`, that is the call of `bootstrap`. With no `model`, the resamples
    choose it. A verb that `predicts` needs every effect, so no error advises a bar.
    """
    if se == "two-way":
        raise InputError(_NO_CLUSTERED_SE)
    choice(se, "se", STANDARD_ERRORS)
    given = GivenResamples(resamples, data)
    model = given.default_model if model is None else resolve_model(model)
    weights = given.model_weights(weights)
    known = given.design
    if formula is None and known is None:
        raise InputError(
            "There is no formula to fit. Pass one, as in fit_each(boots, 'y ~ x'); a "
            "formula given to bootstrap is kept only by the frame that it returns."
        )
    text = known.formula.text if known is not None and formula is None else formula
    text = with_offset(text, model.offset_column)
    others = [*by, *weight_columns(weights)]
    left_side = text.partition("~")[0].strip()
    parsed = parse_formula(text, given.columns, [*others, left_side])
    used = (
        given.columns if model.runs_python else [*parsed.columns, *others, *also_read]
    )
    needs_clusters = se == "cluster" or model.runs_python or bool(parsed.effects)
    plan = given.plan(used, parsed.response.label, needs_clusters)
    if se == "cluster" and plan.meaning.is_two_way:
        raise InputError(_NO_CLUSTERED_SE)

    def with_design(design: Design) -> tuple[Plan, Design, Model]:
        design = design.to_be_rebuilt() if flag(rebuild, "rebuild") else design
        return plan.for_model(Regression(design, chosen, by)), design, chosen

    namespace, chosen = caller_namespace(), model
    if known is not None:
        is_same = known.formula == parsed and weights == known.weights
        if model.takes_trials:  # bootstrap cannot know to take 1 and 2 as 0 and 1.
            is_same &= known.sample.y.min() >= 0 and known.sample.y.max() <= 1
        if is_same and (formula is None or known.is_self_contained(namespace)):
            return with_design(known)
        if formula is None:
            known.require_unchanged()
            namespace = known.callers_names()
        else:
            namespace = _names_now(parsed, known, namespace)
    design = Design(
        plan.data,
        parsed,
        namespace,
        weights,
        takes_categories=model.takes_categories,
        is_binomial=model.takes_trials,
        can_absorb=model.absorbs_effects and not predicts,
    )
    return with_design(design)


def _names_now(
    formula: Formula, known: Design, namespace: Mapping[str, Any]
) -> dict[str, Any]:
    """Give the caller's names for the rows that `bootstrap` kept."""
    names = {
        k: known.on_rows_used(v) for k, v in namespace.items() if k in formula.text
    }
    if formula != known.formula:
        return names
    # bootstrap may have been called in a function whose variables are out of sight.
    return {
        k: v for k, v in known.callers_names().items() if k not in formula_functions()
    } | names
