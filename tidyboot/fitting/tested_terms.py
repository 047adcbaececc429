"""Find the terms that a shifted null hypothesis tests, and leave out the others.

Shifting a column to a stated mean makes that one statement true, and leaves all else as
it was in the sample. So a term's p-value is valid only if the hypothesis alone decides
the term's true value: it must be the same in any population where the hypothesis holds,
and differ where it does not. The plan's probes are such populations.
"""

from dataclasses import replace

import numpy as np

from tidyboot.errors import InputError, term_listing, warn
from tidyboot.fitting.fits import Fits
from tidyboot.support.arrays import Floats

# Values that are closer than this share of the null distribution's SD are the same.
_SAME = 1e-4
# With fewer units to a group, a 5% test of a bare mean rejects more than 6.5% of the
# time.
_FEW_UNITS = 30
_TOO_OFTEN = "With so few {unit}s, the test of this term rejects too often. "
_FOR_A_STATISTIC = (
    "Use a t statistic, which divides the distance from the null value by its standard "
    "error, as in (x.mean() - value) / x.std() for one mean."
)
_FOR_A_MODEL = "Use tb.joint_test(fits, terms), which allows for that."
# At 50 rows it rejects 13% of the time, and the percentile interval's test about 5%.
_FOR_A_MEDIAN = (
    "The test of this term rejects too often, as resamples of a shifted median are "
    "lumpy. For a better p-value, use tb.bootstrap, and give summarize_terms the value "
    "as `null`."
)


def only_tested(fits: Fits, probed: Floats) -> Fits:
    """Keep the outputs that the hypothesis tests, given their values on the probes."""
    meaning, is_model = fits.plan.meaning, fits.estimators[0].se_column is not None
    true, also_true, false, doubled = probed
    known = np.isfinite(fits.estimate)
    spread = np.where(known, np.abs(fits.estimate - true), 0).mean(axis=0)
    is_decided = np.abs(also_true - true) <= _SAME * spread
    is_tested = is_decided & ~(np.abs(false - true) <= _SAME * spread)
    is_tested |= np.isnan(fits.original.estimate)
    message = (
        f"{term_listing(np.array(fits.names)[~is_tested])} does not test the null "
        f"hypothesis that {meaning.hypothesis}, as its value depends on more than "
        "that, or not on that at all. Use a statistic of the mean or median that "
        "tb.Centered names, without weights or other columns, and name any groups in "
        "its `by`. For a slope, or with covariates, use tb.permute."
    )
    if not is_tested.any():
        raise InputError(message)
    if not (is_tested.all() or is_model):
        warn(f"{message} It is left out.")
    # A term in the column's own units, unlike a t statistic, takes its spread as known.
    has_units = np.abs(doubled - false) > _SAME * spread
    is_few = fits.original.n_units / np.fmax(fits.original.n_strata, 1) < _FEW_UNITS
    note = _TOO_OFTEN.format(unit=meaning.unit)
    note += _FOR_A_MODEL if is_model else _FOR_A_STATISTIC
    facts = dict(fits.facts)
    for term, is_noted in zip(fits.outputs["term"], has_units & is_few, strict=True):
        if facts[term].is_smooth is False:
            facts[term] = facts[term]._replace(fit_note=_FOR_A_MEDIAN)
        elif is_noted:
            facts[term] = facts[term]._replace(fit_note=note)
    return replace(fits, facts=facts).keeping(is_tested)
