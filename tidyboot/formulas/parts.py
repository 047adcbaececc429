"""Cut the right side of a formula into its terms, instruments and absorbed effects."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tidyboot.errors import InputError

# R's `%in%` is rewritten as this, which Python can parse, and which binds as tightly.
IS_IN = " ** _in_ ** "
_PIECE = re.compile(r""""[^"]*"|'[^']*'|\s*%in%\s*|.""", re.DOTALL)
_AS_FACTOR = re.compile(r"(?:C|factor)\(\s*([\w.]+)\s*\)")
HOW_TO_INSTRUMENT = "Instruments go in square brackets, as in 'y ~ x + [educ ~ z]'"


class Parts(NamedTuple):
    """The text of each part. `terms` includes the endogenous ones."""

    terms: str
    exogenous: str
    endogenous: str
    instruments: str
    effects: list[list[str]]


def split_right_side(right: str, text: str) -> Parts:
    """Split `x + [educ ~ z] | unit`; `text` is the whole formula, for messages."""
    terms, *after_bars = _split(right, "|")
    if len(after_bars) > 1 or any(
        len(_split(s, "~")) > 1 for s in (terms, *after_bars)
    ):
        raise InputError(
            f"The formula {text!r} has a second `~` or `|`. {HOW_TO_INSTRUMENT}, and "
            "fixed effects after one bar, as in 'y ~ x + [educ ~ z] | unit + year'. "
            "Pass clusters as cluster=."
        )
    summands = [summand.strip() for summand in _split(terms, "+")]
    brackets = [s for s in summands if s.startswith("[")]
    effects = [_effect(s, text) for bar in after_bars for s in _split(bar, "+")]
    if not brackets:
        return Parts(terms, terms, "", "", effects)
    inside, *rest = _split(brackets[0], "-")
    sides = _split(inside.strip()[1:-1], "~")
    is_whole = inside.strip().endswith("]") and all(side.strip() for side in sides)
    if len(brackets) > 1 or len(sides) != 2 or not is_whole:
        raise InputError(
            f"The square brackets in {text!r} cannot be read. Use one pair, with all "
            "the endogenous terms and then all the instruments, as in "
            "'y ~ x + [educ + exper ~ z1 + z2]'."
        )

    def replaced(by: str) -> str:
        new = "-".join([by, *rest])
        return " + ".join(new if s == brackets[0] else s for s in summands)

    endogenous, instruments = (f"({side})" for side in sides)
    return Parts(
        replaced(endogenous), replaced(instruments), sides[0], sides[1], effects
    )


def with_membership(code: str, *, everywhere: bool) -> str:
    """Rewrite `%in%` within calls; between terms it is an interaction, as in R."""
    code = "".join(
        IS_IN if piece.strip() == "%in%" and (is_in_call or everywhere) else piece
        for piece, _, is_in_call in _pieces(code)
    )
    if re.search(r"%in%\s*(c\(|\[)", code):
        raise InputError(
            "In a formula, put a test of membership inside I(), as in "
            "I(region %in% c('north', 'south'))."
        )
    return code.replace("%in%", ":")


def _effect(summand: str, text: str) -> list[str]:
    names = [name.strip() for name in re.split(r":|\*\*", summand)]
    names = [found[1] if (found := _AS_FACTOR.fullmatch(n)) else n for n in names]
    if not all(re.fullmatch(r"[^\W\d][\w.]*", name) for name in names):
        raise InputError(
            f"After the bar, {text!r} must name the columns whose effects are "
            "absorbed, as in 'y ~ x | unit + year' or 'y ~ x | unit + region:year'. "
            "Compute anything else as a column first."
        )
    return names


def _split(code: str, operator: str) -> list[str]:
    """Split at an operator, where it stands outside all brackets and quotes."""
    parts = [""]
    for piece, depth, _ in _pieces(code):
        if piece == operator and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _pieces(code: str) -> Iterator[tuple[str, int, bool]]:
    """Yield each character or string, its depth, and whether it is Python code."""
    are_calls: list[bool] = []
    previous = " "
    for piece in _PIECE.findall(code):
        if piece in "([{":
            are_calls.append(piece == "{" or previous.isalnum() or previous == "_")
        yield piece, len(are_calls), any(are_calls)
        if piece in ")]}" and are_calls:
            are_calls.pop()
        previous = piece
