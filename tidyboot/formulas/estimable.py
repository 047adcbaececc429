"""Which terms of a design can be estimated, and which give way to absorbed effects.

Beside the effects of units and periods, `treated * post` has nothing to say of
`treated` or of `post`, and the cells of `C(period):treated` add up to `treated`. Two
kinds of column are therefore left out:

    1. One that the effects explain by themselves. No other coefficient changes.
    2. A cell at a factor's reference level, if the effects and the other cells of its
       own term explain it. Those cells are then compared with the reference.

To leave out any other column would change what the rest mean, in a way that their names
do not show. Such a design is refused, with the terms at fault.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.effects import Effects
from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, can_merge_levels, counted, listing, warn
from tidyboot.formulas.encoding import Encoder
from tidyboot.formulas.parser import HOW_TO_INSTRUMENT, Formula

_ROUNDING = 1e-12  # A column with less than this share left is wholly absorbed.


def estimable(
    sample: Sample, formula: Formula, encoder: Encoder
) -> tuple[Sample, Basis]:
    """Return the sample without the columns that effects absorb, and its QR factors.

    `encoder` made the sample, and leaves out the same columns from now on. The factors
    are taken after the effects. Raises if some other term cannot be estimated.
    """
    left, absorbed, instruments = sample, 0, None
    if sample.effects is None:
        _require_rows(sample, 0, encoder.widest_factor())
        basis = Basis(sample)
    else:
        effects = Effects(sample.effects, sample.weights)
        absorbed = round(effects.parameters()[0])
        left, basis, instruments = effects.taken_out_of(sample)
        if basis.rank < sample.X.shape[1] and len(sample.y) > absorbed + basis.rank:
            kept = _columns_to_keep(sample, left, effects, encoder)
            _require_purpose(kept, formula, encoder)
            encoder.keep_only(kept)
            sample = replace(sample, X=sample.X[:, kept])
            left, basis, instruments = effects.taken_out_of(sample)
        _require_rows(sample, absorbed, "Absorb fewer effects.")
    if basis.rank < (p := sample.X.shape[1]):
        is_aliased = np.isnan(basis.readout(np.eye(p))).any(axis=1)
        # With a rank of 0 every column is 0, and none is marked.
        terms = np.array(encoder.names)[is_aliased | (basis.rank == 0)].tolist()
        raise InputError(
            _absorbed(terms, formula) if absorbed else _aliased(terms, encoder.names)
        )
    if sample.instruments is not None:
        rank = (instruments or Basis(sample.first_stage())).rank
        if rank < p:
            raise InputError(
                f"{formula.text!r} needs {counted(p - rank, 'more instrument')}. "
                "There must be one for each endogenous term, and one that is "
                "constant, absorbed or a combination of other terms does not count."
            )
    if basis.fits_exactly(left):
        warn(
            f"The model fits {formula.response.label!r} exactly, so its standard "
            "errors, intervals and p-values mean nothing. Check whether the "
            "response is constant, or computed from the predictors."
        )
    return sample, basis


def _require_rows(sample: Sample, absorbed: int, advice: str) -> None:
    n, p = sample.X.shape
    if n <= p + absorbed:
        raise InputError(
            f"The model has {counted(p + absorbed, 'term')} but only "
            f"{counted(n, 'row')} to fit them; it needs more rows than terms. {advice}"
        )


def _columns_to_keep(
    sample: Sample, left: Sample, effects: Effects, encoder: Encoder
) -> list[int]:
    """List the columns of neither kind; `left` is the sample less the effects."""
    before, after = (np.sqrt(s.weights @ np.square(s.X)) for s in (sample, left))
    kept = np.flatnonzero(after > _ROUNDING * before).tolist()
    references = [len(encoder.references_in(name)) for name in encoder.names]
    for term in {encoder.origins[j] for j in kept if references[j]}:
        # A basis prefers earlier columns, so the cells at a reference level go last.
        cells = [j for j in kept if encoder.origins[j] == term]
        cells.sort(key=references.__getitem__)
        alone = replace(sample, X=sample.X[:, cells], instruments=None)
        needed = {cells[i] for i in effects.taken_out_of(alone)[1].columns}
        spare = {j for j in cells if references[j]} - needed
        kept = [j for j in kept if j not in spare]
    return kept


def _require_purpose(kept: Sequence[int], formula: Formula, encoder: Encoder) -> None:
    """Raise if the kept columns are not what the formula can have been written for."""
    remaining = {encoder.origins[j] for j in kept}
    lost = [term for term in dict.fromkeys(encoder.origins) if term not in remaining]
    exogenous = {frozenset(f.label for f in term) for term in formula.instruments}
    at_fault = [term for term in lost if _is_ivreg_habit(term, remaining, formula)]
    is_habit = bool(at_fault)
    if all(frozenset(term) in exogenous for term in remaining):
        at_fault += [term for term in lost if frozenset(term) not in exogenous]
    if at_fault or not kept:
        names = dict.fromkeys(":".join(term) for term in at_fault or lost)
        raise InputError(
            _absorbed(list(names), formula)
            + f" {HOW_TO_INSTRUMENT}, and not after a bar as in R's ivreg." * is_habit
        )


def _is_ivreg_habit(
    term: tuple[str, ...], remaining: set[tuple[str, ...]], formula: Formula
) -> bool:
    """Tell whether a term seems to be repeated after the bar as its own instrument.

    The main effect that `treated * post | unit + post` brings along is not, but the one
    in `d * female | z + female + z:female` is.
    """
    factors = [f for f in formula.predictors if (f.label,) == term]
    columns = tuple(name for factor in factors for _, name in factor.columns)
    if columns not in formula.effects:
        return False
    partners = {label for own in remaining if term[0] in own for label in own}
    is_crossed = any({*columns} < {*effect} for effect in formula.effects)
    return not partners or (is_crossed and any((k,) in remaining for k in partners))


def _aliased(terms: list[str], all_terms: Sequence[str]) -> str:
    """Explain that these terms are linear combinations of the others."""
    spline = any(term.startswith(("cr(", "cc(", "cs(")) for term in terms)
    has_cells = can_merge_levels([term for term in terms if ":" in term], all_terms)
    return (
        f"The terms {listing(terms)} are aliased: in these rows one is constant or a "
        "combination of the others, so their effects cannot be told apart. Remove one "
        f"from the formula{', or merge the levels of an empty cell' * has_cells}."
        + " A cubic spline already holds the intercept: give it "
        "constraints='center'." * spline
    )


def _absorbed(terms: list[str], formula: Formula) -> str:
    """Explain that the fixed effects leave these terms nothing to estimate."""
    return (
        f"The fixed effects of {listing(formula.effect_columns)} absorb "
        f"{listing(terms)}: once they are taken out, such a term is zero or a "
        "combination of the others, as happens to one that never changes within a "
        "unit. Remove one such term at a time from the formula, or remove an effect."
    )
