"""Read the arguments that `fit_each` and `predict_each` share."""

import numpy as np

from tidyboot.arguments import names
from tidyboot.caller import caller_namespace
from tidyboot.errors import InputError, warn
from tidyboot.fitting.by_groups import ByGroups
from tidyboot.fitting.plain import open_resamples
from tidyboot.fitting.refit import Refit
from tidyboot.fitting.results import Originals
from tidyboot.fitting.source import Source
from tidyboot.models.design import Design, weight_columns
from tidyboot.models.formula import parse_formula, require_text
from tidyboot.models.solver import Estimates, Model
from tidyboot.resampling.scheme import WEIGHT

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
    weights = None if weight_columns(weights) == [WEIGHT] else weights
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
    source = opened.using(used, parsed.response.label, se == "cluster")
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


def check_fixed_rows(source: Source, fits: Estimates, originals: Originals) -> None:
    """Guard a plain frame of residual or wild resamples, whose model is unknown."""
    if not source.label.startswith("fixed-x") or np.isnan(fits.estimate).any():
        return
    spread = fits.estimate.std(axis=0)
    if (spread <= 1e-12 * np.abs(fits.estimate[0])).all():
        raise InputError(
            "These resamples keep every row and change only a response that this "
            "formula does not use, so every fit is the same. Fit the formula that "
            "bootstrap was given."
        )
    offset = np.abs(fits.estimate.mean(axis=0) - originals.estimate)
    if source.count >= 20 and (offset > spread * 6 / np.sqrt(source.count)).any():
        warn(
            "The resampled estimates are not centred on the original ones. Residual "
            "and wild resamples are valid only for the formula, rows and unweighted "
            "least-squares fit that they were made from; otherwise use method='case'."
        )
