"""Refuse a design whose terms cannot all be estimated, and say which and why."""

from collections.abc import Sequence

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.effects import Effects
from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, counted, listing, warn
from tidyboot.formulas.parser import Formula
from tidyboot.formulas.parts import HOW_TO_INSTRUMENT


def full_rank_basis(
    sample: Sample, formula: Formula, terms: Sequence[str], widest_factor: str
) -> Basis:
    """Return the basis of the design, once any effects are taken out of it."""
    (n, p), absorbed, instruments = sample.X.shape, 0, None
    if sample.effects is not None:
        effects = Effects(sample.effects, sample.weights)
        absorbed, hint = round(effects.parameters()[0]), "Absorb fewer effects."
    if n <= p + absorbed:
        raise InputError(
            f"The model has {counted(p + absorbed, 'term')} but only "
            f"{counted(n, 'row')} to fit them; it needs more rows than terms. "
            f"{hint if absorbed else widest_factor}"
        )
    if absorbed:
        sample, basis, instruments = effects.taken_out_of(sample)
    else:
        basis = Basis(sample)
    if basis.rank < p:
        aliased = np.array(terms)[np.isnan(basis.readout(np.eye(p))).any(axis=1)]
        explain = _absorbed if absorbed else _aliased
        raise InputError(explain(aliased.tolist(), formula))
    if sample.instruments is not None:
        rank = (instruments or Basis(sample.first_stage())).rank
        if rank < p:
            raise InputError(
                f"{formula.text!r} needs {counted(p - rank, 'more instrument')}. There "
                "must be one for each endogenous term, and one that is constant, "
                "absorbed or a combination of other terms does not count."
            )
    if basis.fits_exactly(sample):
        warn(
            f"The model fits {formula.response.label!r} exactly, so its standard "
            "errors, intervals and p-values mean nothing. Check whether the "
            "response is constant, or computed from the predictors."
        )
    return basis


def _aliased(terms: list[str], formula: Formula) -> str:
    spline = any(term.startswith(("cr(", "cc(", "cs(")) for term in terms)
    return (
        f"The terms {listing(terms)} are aliased: in these rows one is constant or a "
        "combination of the others, so their effects cannot be told apart. Remove one "
        "from the formula, or merge the levels of an empty cell."
        + " A cubic spline already holds the intercept: give it "
        "constraints='center'." * spline
    )


def _absorbed(terms: list[str], formula: Formula) -> str:
    is_on_both_sides = not set(terms).isdisjoint(formula.effect_columns)
    return (
        f"The fixed effects of {listing(formula.effect_columns)} absorb "
        f"{listing(terms)}: once they are taken out, such a term is zero or a "
        "combination of the others, as happens to one that never changes within a "
        "unit. Remove one such term at a time from the formula, or remove an effect."
        + f" {HOW_TO_INSTRUMENT}, and not after a bar as in R's ivreg."
        * is_on_both_sides
    )
