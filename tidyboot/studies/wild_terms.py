"""What the `terms` of `wild_test` name: coefficients, sums of them, or whole factors.

Each becomes a row of weights on the coefficients, which is a row of R in the null
hypothesis R b = r. A coefficient's exact name is always taken as that coefficient.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.errors import InputError, listing
from tidyboot.formulas.design import Design
from tidyboot.formulas.parser import Factor
from tidyboot.inference.question import terms_named
from tidyboot.support.arguments import choice, names
from tidyboot.support.arrays import Floats

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_EXPLAINED = 1e-8  # A column with a smaller share left over is among the instruments.


def chosen_terms(
    terms: object, design: Design, joint: bool
) -> tuple[list[str], dict[str, Floats]]:
    """Return the names to test, and the weights of those that are sums of terms."""
    known = design.terms
    if terms is None:
        slopes = [term for term in known if term != "Intercept"]
        return (slopes or known) if joint else known, {}
    chosen, sums = [], {}
    for text in _listed(terms):
        if text in known:
            chosen.append(text)
        elif joint and (columns := terms_named(text, design.terms)):
            chosen += columns
        else:
            sums[text] = _weights(text, known)
            chosen.append(text)
    chosen = list(dict.fromkeys(chosen))
    if joint:
        rows = dict(zip(known, np.eye(len(known)), strict=True)) | sums
        _check_joint({name: rows[name] for name in chosen})
    return chosen, sums


def instrumented_terms(terms: object, design: Design) -> list[str]:
    """Return the instrumented terms; `terms` must name all of them, or be None."""
    formula, sample = design.formula, design.sample
    own = [term for term in formula.terms if term not in formula.instruments]
    named = [name for term in own for name in _columns_of(term, design)]
    # An interaction without its main effects has columns that do not bear its name.
    first = sample.first_stage()
    if sample.effects is not None:
        first = replace(first, X=np.column_stack([np.ones(len(first.y)), first.X]))
    X, Z = sample.X * np.sqrt(sample.weights)[:, None], Basis(first).Q
    left = np.linalg.norm(X - Z @ (Z.T @ X), axis=0) / np.linalg.norm(X, axis=0)
    instrumented = [
        name
        for name, share in zip(design.terms, left, strict=True)
        if name in named or share > _EXPLAINED
    ]
    if terms is None:
        return instrumented
    chosen = chosen_terms(terms, design, joint=True)[0]
    if set(chosen) != set(instrumented):
        raise InputError(
            f"With instruments, wild_test can test only {listing(instrumented)}, all "
            "at once if there are several, because the Anderson-Rubin test needs a "
            "null value for every instrumented term and for nothing else. Leave "
            "`terms` out. For other terms, use tb.tidy_fit or tb.bootstrap, which "
            "need strong instruments."
        )
    return chosen


def _listed(terms: object) -> list[str]:
    if not (listed := names(terms, "terms")):
        raise InputError("`terms` is empty. Name a term, or leave it out to test all.")
    return listed


def _columns_of(term: Sequence[Factor], design: Design) -> list[str]:
    """List the coefficients named for these factors, each with or without a level."""
    level = r"(\[(?:(?!\]:).)*\])?"
    pattern = ":".join(re.escape(factor.label) + level for factor in term)
    return [name for name in design.terms if re.fullmatch(pattern, name)]


def _weights(text: str, known: list[str]) -> Floats:
    """Read a sum such as "a - 2*b" as a weight for each known term."""
    name = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    part = re.compile(rf"\s*([-+])\s*(?:({_NUMBER})\s*\*\s*)?({name})\s*(?=[-+]|$)")
    rest = text if text.lstrip().startswith(("+", "-")) else f"+{text}"
    weights = np.zeros(len(known))
    while found := part.match(rest):
        sign, size, term = found.groups()
        weights[known.index(term)] += float(sign + (size or "1"))
        rest = rest[found.end() :]
    if rest:
        others = ", a sum of them such as 'a - 2*b', or with joint=True a whole factor"
        choice(text, "terms", known, others)
    if not (weights.any() and np.isfinite(weights).all()):
        raise InputError(
            f"The sum {text!r} in `terms` is always 0 or infinite, so there is nothing "
            "to test. Check its names and numbers."
        )
    return weights


def _check_joint(rows: dict[str, Floats]) -> None:
    matrix = np.array([*rows.values()])
    if len(rows) == 1 and np.count_nonzero(matrix) > 1:
        raise InputError(
            f"{listing(rows)} is one sum of terms. To test that each of them is 0, "
            "pass a list of their names. To test their sum, leave out joint=True."
        )
    if np.linalg.matrix_rank(matrix) < len(rows):
        raise InputError(
            f"One of {listing(rows)} follows from the others, so they cannot be tested "
            "jointly. Leave that one out of `terms`."
        )
