"""What the driver checks of every run: missing estimates, and ones that never move."""

from collections import Counter

import numpy as np

from tidyboot.errors import FitError, InputError, warn
from tidyboot.fitting.fits import Fits
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.recovery.plan import OTHER_MODEL
from tidyboot.support.arrays import Flags, Floats

# Fewer resamples than this cannot show that they are off centre.
_RESAMPLES_TO_JUDGE = 20
# An estimate that has not moved in this many resamples is taken never to move.
_RESAMPLES_TO_SEE_MOVEMENT = 2000
# Monte Carlo errors by which a mean of resamples may stray before it is off centre.
_OFF_CENTRE = 6
_MOST_NAMES = 8


def report_failures(fits: Fits, group_failure: FitError | None) -> None:
    """Warn once of the missing estimates, or raise if there are no others."""
    missing = np.isnan(fits.estimate)
    if missing.size and not missing.any():
        return
    if not (fits.terms or fits.failures):
        raise FitError("The statistics gave no values. Return at least one number.")
    likely_cause = fits.estimator.why_missing
    if group_failure is not None:
        likely_cause = f"A `by` group's original fit failed: {group_failure}"
    elif fits.keys.columns:
        likely_cause += " A `by` group may also lack a level, or have too few rows."
    total, reasons = len(missing), Counter(fits.failures.values())
    if missing.all():
        first = f"The first {fits.failures[min(fits.failures)]}" if reasons else ""
        raise FitError(f"All {total:,} resamples failed. {first or likely_cause}")
    counts = Counter(dict(zip(fits.names, missing.sum(axis=0).tolist(), strict=True)))
    worst = [f"{name} in {count:,}" for name, count in counts.most_common() if count]
    causes = [
        f"In {count:,}, the fit {reason.rstrip('.')}."
        for reason, count in reasons.most_common(3)
    ]
    if missing.any(axis=1).sum() > len(fits.failures):
        causes.append(likely_cause)
    more = (
        f" and {len(worst) - _MOST_NAMES:,} more terms"
        if len(worst) > _MOST_NAMES
        else ""
    )
    named = ", ".join(worst[:_MOST_NAMES]) + more
    warn(
        f"Of {total:,} resamples, some gave no estimate: {named}. "
        f"{' '.join(causes)} Those estimates are null, and the summary's n_resamples "
        "counts the rest.",
        topic="failures",
    )


def check_spread(fits: Fits) -> None:
    """Refuse or warn of outputs that the resamples cannot move."""
    plan, original = fits.plan, fits.original
    alone = original.n_units == 1
    if alone.all():
        raise InputError(
            "The rows of each estimate lie in one cluster, so resampling cannot vary "
            "them. Cluster by a finer column than `by`, or check the gaps."
        )
    unmoved = _unmoved(fits.estimate, original.model_se)
    errors_of_unknown_model = plan.redraws_errors and plan.design is None
    if errors_of_unknown_model and unmoved.all():
        raise InputError(
            "These resamples keep every row and change only a response that is not "
            "used here, so every fit is the same. Use the response that bootstrap was "
            "given."
        )
    # A bare statistic, such as a count or a tied median, may rightly stay put.
    stuck = alone | unmoved & (plan.keeps_rows | (original.model_se > 0))
    if stuck.any():
        warn(
            f"{', '.join(np.array(fits.names)[stuck][:_MOST_NAMES])} is the same in "
            "every resample, so its SE of 0 and its p-value mean nothing. "
            f"{_why_stuck(plan)}It may rest on a single row or cluster, or on heavily "
            "tied values; if so, merge groups or use finer clusters."
        )
    elif errors_of_unknown_model and plan.B >= _RESAMPLES_TO_JUDGE:
        offset = np.abs(fits.estimate.mean(axis=0) - original.estimate)
        mc_error = fits.estimate.std(axis=0) / np.sqrt(plan.B)
        is_model = not np.isnan(original.model_se).all()
        if is_model and (offset > _OFF_CENTRE * mc_error).any():
            warn(OTHER_MODEL)


def _unmoved(estimates: Floats, model_se: Floats) -> Flags:
    for count in (2, _RESAMPLES_TO_SEE_MOVEMENT):  # two are nearly always enough
        highest, lowest = (f.reduce(estimates[:count]) for f in (np.fmax, np.fmin))
        rounding = np.fmax(1e-13 * np.abs(highest), 1e-9 * model_se)
        if (highest - lowest > rounding).all():
            break
    return np.asarray(highest - lowest <= rounding)


def _why_stuck(plan: Plan) -> str:
    if plan.is_weighted:
        return (
            "Bayesian resamples differ only in `resample_weight`, so a statistic must "
            "use it: a mean is pl.col('x').dot('resample_weight'). "
        )
    return "Residual and wild resamples differ only in the response. " * plan.keeps_rows
