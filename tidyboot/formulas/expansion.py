"""Expand a formula's operators into terms, and stop as soon as there are too many.

formulaic does the expanding. A short formula can stand for any number of terms, as
`a * b * c * ...` doubles them with each name, so they are counted at every step.
"""

from functools import cache, partial
from typing import Any

from tidyboot.errors import InputError
from tidyboot.lazy import formulaic

MOST_TERMS = 5000
# Many products may be the same term, so there can be more of them than of terms.
_MOST_PRODUCTS = 20 * MOST_TERMS


def expand(code: str) -> Any:
    """Return formulaic's terms for the right side of a formula."""
    return formulaic.Formula(code, _parser=_parser())


def require_few_terms(count: int, most: int = MOST_TERMS) -> None:
    """Refuse a formula with more than `most` terms besides the intercept."""
    if count > most + 1:
        raise InputError(
            f"The formula expands to more than {MOST_TERMS:,} terms, which is the "
            "limit. Use fewer variables, or only low-order interactions: "
            "(a + b + c)^2 gives those of pairs, where a * b * c gives them all."
        )


@cache
def _parser() -> Any:
    """Build formulaic's parser, with a count of the terms that each operator makes."""

    class Resolver(formulaic.parser.DefaultOperatorResolver):  # type: ignore[misc]
        @property
        def operators(self) -> list[Any]:
            return _counting(super().operators)

    return formulaic.parser.DefaultFormulaParser(operator_resolver=Resolver())


def _counting(usual: list[Any]) -> list[Any]:
    cross = next(operator for operator in usual if operator.symbol == ":")
    return [
        formulaic.parser.types.Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=partial(_power, operator, cross)
            if operator.symbol == "**"
            else partial(_counted, operator),
        )
        if operator.arity == 2 and not operator.structural
        else operator
        for operator in usual
    ]


def _counted(operator: Any, left: Any, right: Any) -> Any:
    if operator.symbol in ("*", ":"):
        require_few_terms(len(left) * len(right), _MOST_PRODUCTS)
    terms = operator.to_terms(left, right)
    require_few_terms(len(terms))
    return terms


def _power(power: Any, cross: Any, base: Any, exponent: Any) -> Any:
    """Cross `base` with itself a step at a time, dropping repeats after each.

    formulaic would list all n**k products of n terms first.
    """
    written = str(next(iter(exponent), ""))
    if not written.isdecimal():
        return power.to_terms(base, exponent)  # Which explains what is wrong.
    if int(written) == 0:
        raise SyntaxError("a power must be at least 1")
    terms = base
    # After n steps, neither the terms nor their order can change.
    for _ in range(min(int(written) - 1, len(base))):
        terms = _counted(cross, terms, base)
    return terms
