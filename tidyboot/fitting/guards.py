"""What the driver checks of every run, so that no standard error is false.

A standard error is false if resamples failed, if the estimate cannot move, if it rests
on one row or cluster, or if the strata are too small to show their variance. The checks
read the estimates and the plan's `meaning`, and give one warning between them.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tidyboot.errors import FitError, InputError, can_merge_levels, term_listing, warn
from tidyboot.fitting.estimators.probes import weighted_mean_recipe
from tidyboot.fitting.fits import Fits
from tidyboot.models.engine import SEPARATED
from tidyboot.resampling.plan import LEAST_SE_RATIO
from tidyboot.resampling.recovery.plan import OTHER_MODEL
from tidyboot.support.arrays import Flags, Floats, finite_or_nan
from tidyboot.support.column_names import WEIGHT
from tidyboot.support.meaning import SIMULATED_NULL, Change, Meaning

# Fewer resamples than this cannot show that they are off centre.
_RESAMPLES_TO_JUDGE = 20
# An estimate that has not moved in this many resamples is taken never to move.
_RESAMPLES_TO_SEE_MOVEMENT = 2000
# Monte Carlo errors by which a mean of resamples may stray before it is off centre.
_OFF_CENTRE = 6
_INTERCEPTS = ("Intercept", "const")


def check_fits(fits: Fits, group_failure: FitError | None) -> None:
    """Raise if the fits are of no use, and give one warning of all that is doubtful."""
    failures = _failures(fits, group_failure)
    stuck = _stuck(fits)
    results = fits.estimate, fits.std_error
    problems = {
        "failures": failures,
        "stuck": _stuck_message(fits, stuck),
        "one unit": _resting_on_one_unit(fits, stuck),
        "untested": _regression_in_a_function(fits),
        "small strata": _small_strata(fits),
        "estimator": " ".join(
            filter(None, (e.caution(*results) for e in fits.estimators))
        ),
    }
    if found := {topic: text for topic, text in problems.items() if text}:
        warn("\n".join(found.values()), topic=" ".join(found))
    if not stuck.any() and _is_off_centre(fits):
        warn(OTHER_MODEL)


def one_unit_message(
    names: Sequence[str], *, is_clustered: bool, can_merge: bool
) -> str:
    """Say that each of some terms cannot be estimated without one row or cluster."""
    unit = "cluster" if is_clustered else "row"
    fix = (
        f"merge levels so that each has several {unit}s"
        if can_merge
        else "leave them out"
    )
    return (
        f"The estimate of {term_listing(names)} rests on a single {unit}, as with one "
        f"treated {unit} or a level that only one has. The data cannot show how that "
        f"{unit} would vary, so the SE is too small, and the interval and p-value are "
        f"not valid. Ignore such terms, or {fix}."
    )


def _failures(fits: Fits, group_failure: FitError | None) -> str:
    missing = np.isnan(fits.estimate)
    if missing.size and not missing.any():
        return ""
    if not (fits.terms or fits.failures):
        raise FitError("The statistics gave no values. Return at least one number.")
    likely_cause = fits.estimators[0].why_missing(fits.plan)
    if group_failure is not None:
        likely_cause = f"A `by` group's original fit failed: {group_failure}"
    elif fits.keys.columns:
        likely_cause += " A `by` group may also lack a level, or have too few rows."
    # A separated fit may still give every prediction.
    is_short = np.asarray(missing.any(axis=1) | (not missing.size))
    total = len(missing)
    reasons = Counter(why for fit, why in fits.failures.items() if is_short[fit])
    if missing.all():
        first = f"The first {fits.failures[min(fits.failures)]}" if reasons else ""
        raise FitError(f"All {total:,} resamples failed. {first or likely_cause}")
    counts = Counter(dict(zip(fits.names, missing.sum(axis=0).tolist(), strict=True)))
    worst = [f"{name} in {count:,}" for name, count in counts.most_common() if count]
    causes = [
        f"In {count:,}, the fit {reason.rstrip('.')}."
        for reason, count in reasons.most_common(3)
    ]
    if SEPARATED in reasons:
        is_lost = np.asarray(missing.any(axis=0))
        merge = "merge rare levels or " * _can_merge(fits, is_lost)
        causes.append(
            "Separation means that the response never varied in some level or range "
            "of a predictor. Only the terms with no finite estimate are lost; to keep "
            f"them, {merge}use fewer terms."
        )
    if is_short.sum() > reasons.total():
        causes.append(likely_cause)
    if fits.plan.meaning.is_null:
        causes.append("If those are the extreme ones, the p-value is too small.")
    return (
        f"Of {total:,} resamples, some gave no estimate: {term_listing(worst)}. "
        f"{' '.join(causes)} Those estimates are null, and the summary's n_resamples "
        "counts the rest."
    )


def _can_merge(fits: Fits, at_fault: Flags) -> bool:
    return can_merge_levels(fits.outputs["term"].filter(at_fault), fits.terms)


def _stuck(fits: Fits) -> Flags:
    """Mark the outputs that the resamples cannot move, or raise if that is all."""
    meaning, original = fits.plan.meaning, fits.original
    alone = original.n_units == 1
    if alone.all():
        raise InputError(
            "The rows of each estimate lie in one cluster, so resampling cannot vary "
            "them. Cluster by a finer column than `by`, or look for missing values."
        )
    unmoved = _unmoved(fits.estimate, original.model_se)
    if _may_be_of_another_model(meaning) and unmoved.all():
        raise InputError(
            "These resamples keep every row and change only a response that is not "
            "used here, so every fit is the same. Use the response that bootstrap was "
            "given."
        )
    # A bare statistic, such as a count or a tied median, may rightly stay put.
    return np.asarray(
        alone
        | unmoved & (meaning.keeps_rows | meaning.is_null | (original.model_se > 0))
    )


def _stuck_message(fits: Fits, stuck: Flags) -> str:
    if not stuck.any():
        return ""
    if fits.plan.meaning.name == SIMULATED_NULL.name:
        return (
            f"{term_listing(np.array(fits.names)[stuck])} is the same in every "
            "simulated sample, so its p-value of 1 means nothing. Use a statistic that "
            f"would be unusual if it were false that {fits.plan.meaning.hypothesis}."
        )
    if fits.plan.meaning.is_null:
        return (
            f"{term_listing(np.array(fits.names)[stuck])} is the same in every "
            "permutation, so its p-value of 1 means nothing. Use a statistic that "
            "relates the shuffled columns to the others, such as a difference between "
            "groups. With heavily tied values, compare means and not medians."
        )
    return (
        f"{term_listing(np.array(fits.names)[stuck])} is the same in every resample, "
        "so its SE of 0 and its p-value mean nothing. "
        f"{_why_stuck(fits.plan.meaning)}It may rest on a single row or cluster, or on "
        "heavily tied values; if so, merge groups or use finer clusters."
    )


def _regression_in_a_function(fits: Fits) -> str:
    is_model = fits.estimators[0].se_column is not None
    if is_model or not fits.plan.sides(fits.plan.data.columns):
        return ""
    if not any(term.rpartition(".")[2] in _INTERCEPTS for term in fits.terms):
        return ""
    return (
        "The statistic seems to return every coefficient of a regression, but the "
        "p-values of the intercept and of covariates do not test that they are 0. "
        "Return only the terms of the shuffled columns, or use tb.fit_each."
    )


def _resting_on_one_unit(fits: Fits, stuck: Flags) -> str:
    lone = fits.original.rests_on_one == 1
    if not fits.plan.meaning.is_random and fits.plan.independent_units is not None:
        # Its own resamples leave out each unit.
        missing = np.isnan(fits.estimate)
        lone = missing.any(axis=0) & ~missing.all(axis=0)
    if fits.plan.meaning.pools_errors or not (lone := lone & ~stuck).any():
        return ""
    names = np.array(fits.names)[lone].tolist()
    message = one_unit_message(
        names,
        is_clustered=fits.plan.meaning.is_clustered,
        can_merge=_can_merge(fits, lone),
    )
    if SEPARATED in fits.failures.values():
        message += " The same goes for a level with only one event, or only one miss."
    return message


def _small_strata(fits: Fits) -> str:
    ratios = np.sqrt(fits.original.variance_share)
    if not (fits.plan.meaning.is_random and (short := ratios < LEAST_SE_RATIO).any()):
        return ""
    # Recovered rows look the same whether or not they were a jackboot's.
    meaning = fits.plan.meaning
    unless = " (unless these rows already are a jackboot's)" * meaning.is_inferred
    return (
        f"The strata have so few {meaning.unit}s "
        f"that the SE of {term_listing(np.array(fits.names)[short])} is too small, by "
        f"up to {1 - ratios[short].min():.0%}{unless}. Resample with "
        "method='jackboot', which is right for strata of two or more."
    )


def _may_be_of_another_model(meaning: Meaning) -> bool:
    """Tell whether errors were redrawn round a model that the rows do not name."""
    return meaning.change is Change.RESPONSE and meaning.is_inferred


@np.errstate(invalid="ignore")
def _is_off_centre(fits: Fits) -> bool:
    """Notice plain residual or wild resamples that come from some other model."""
    plan, original = fits.plan, fits.original
    if not _may_be_of_another_model(plan.meaning) or plan.B < _RESAMPLES_TO_JUDGE:
        return False
    offset = np.abs(fits.estimate.mean(axis=0) - original.estimate)
    mc_error = fits.estimate.std(axis=0) / np.sqrt(plan.B)
    is_off = (offset > _OFF_CENTRE * mc_error) & ~np.isnan(original.model_se)
    # A function of coefficients has a bias of its own.
    is_derived = fits.outputs["term"].is_in(fits.estimators[0].derived_terms)
    return bool((is_off & ~is_derived.to_numpy()).any())


@np.errstate(invalid="ignore")
def _unmoved(estimates: Floats, model_se: Floats) -> Flags:
    """Mark the outputs that are the same in every resample, to within rounding."""
    for count in (2, _RESAMPLES_TO_SEE_MOVEMENT):  # two are nearly always enough
        highest, lowest = (f.reduce(estimates[:count]) for f in (np.fmax, np.fmin))
        rounding = np.fmax(1e-13 * np.abs(finite_or_nan(highest)), 1e-9 * model_se)
        if (highest - lowest > rounding).all():
            break
    seen_twice = np.isfinite(estimates[:count]).sum(axis=0) > 1
    return np.asarray((highest - lowest <= rounding) & seen_twice)


def _why_stuck(meaning: Meaning) -> str:
    if meaning.is_weighted:
        return (
            "These resamples differ only in `resample_weight`. tidyboot applies it "
            "to expressions such as pl.mean('x'), but any other statistic must use it: "
            f"a mean is {weighted_mean_recipe(WEIGHT)}. "
        )
    if meaning.change is Change.RESPONSE:
        return "Residual and wild resamples differ only in the response. "
    return ""
