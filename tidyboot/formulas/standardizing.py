"""Which of a design's terms depend on the means and SDs in `scale` and `center`."""

import numpy as np

from tidyboot.algebra.effects import Effects
from tidyboot.algebra.sample import Sample
from tidyboot.formulas.design import Design

# A coefficient that moves by less than this, on columns of unit length, has not moved.
_NO_MOVE = 1e-7


def is_always_centred(design: Design) -> bool:
    """Tell whether, once rebuilt, the response and every slope's column average 0.

    It is tried on the rows used, and again with some of them repeated.
    """

    def is_centred(sample: Sample) -> bool:
        slopes = sample.X[:, np.not_equal(design.terms, "Intercept")]
        return all(
            abs(np.average(own, weights=sample.weights)) < _NO_MOVE * own.std()
            for own in (sample.y, *slopes.T)
        )

    if not is_centred(design.sample):
        return False
    ends = np.argmax(np.column_stack([design.sample.y, design.sample.X]), axis=0)
    rows = np.append(np.arange(len(design.rows)), ends)
    return is_centred(design.rebuilt(design.frame[rows]).sample)


def moved_by_standardizing(design: Design) -> list[str]:
    """List the slopes that depend on what `scale` or `center` has learnt.

    With other means and scales the columns are X', and if X = X' A then the
    coefficients b become A b. So a term moves unless its row of A is that of I.
    """
    old, new = design.sample, design.with_other_means()
    if new is None or not new.finite_rows().all():
        return []
    is_rescaled = abs(new.y.std() - old.y.std()) > _NO_MOVE * old.y.std()
    if old.effects is not None:
        effects = Effects(old.effects, old.weights)
        old, new = (effects.taken_out_of(sample)[0] for sample in (old, new))
    lengths = np.linalg.norm(old.X, axis=0)
    changes = np.linalg.lstsq(new.X / lengths, (old.X - new.X) / lengths)[0]
    moves = is_rescaled | (abs(changes) > _NO_MOVE).any(axis=1)
    moved = [term for term, own in zip(design.terms, moves, strict=True) if own]
    return [term for term in moved if term != "Intercept"]
