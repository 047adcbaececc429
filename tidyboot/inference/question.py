"""What is asked of a term: a confidence level, a null value and an alternative."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from tidyboot.errors import InputError, InputTypeError, counted, listing, suggestion
from tidyboot.support.arguments import choice, proportion

ALTERNATIVES = ("two-sided", "greater", "less")
Null: TypeAlias = float | Sequence[float] | Mapping[str, float]


@dataclass(frozen=True)
class Question:
    """A two-sided question wants both limits, "greater" the lower, "less" the upper."""

    level: float = 0.95
    null: float = 0.0
    alternative: str = "two-sided"

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    @property
    def tail(self) -> float:
        """The probability beyond each limit that is wanted."""
        return (1 - self.level) / self.sides

    def least(self, for_lower: float, for_upper: float) -> float:
        """Return the smaller of two values, among the limits that are wanted."""
        options = {"greater": for_lower, "less": for_upper}
        return options.get(self.alternative, min(for_lower, for_upper))

    def p_value(self, greater: float, less: float) -> float:
        """Combine the p-values of the two one-sided tests."""
        return float(min(self.sides * self.least(greater, less), 1))

    def ends(self, low: float, high: float) -> tuple[float, float]:
        """Make infinite the limit that is not wanted, unless there is no interval."""
        if self.sides == 2 or math.isnan(self.least(low, high)):
            return low, high
        return (low, math.inf) if self.alternative == "greater" else (-math.inf, high)


def read_alternative(alternative: object) -> str:
    """Check an `alternative=` argument; R's spelling "two.sided" will do."""
    text = "two-sided" if alternative in ("two.sided", "two_sided") else alternative
    return choice(text, "alternative", ALTERNATIVES)


def read_levels(level: object) -> list[float]:
    """Check a `level=` argument, and return it as a list."""
    several = isinstance(level, list | tuple | np.ndarray) and len(level) > 0
    listed: Any = level if several else [level]
    return list(dict.fromkeys(proportion(each, "level") for each in listed))


def read_nulls(null: object, terms: Sequence[str]) -> dict[str, float]:
    """Check a `null=` argument, and return the values of the terms that it covers."""
    if null is None:
        return {}
    if isinstance(null, list | tuple | np.ndarray):
        if len(null) != len(terms):
            raise InputError(
                f"`null` has {counted(len(null), 'value')}, but the terms are "
                f"{listing(terms)}. Give one for each, or a dict such as "
                f"{{{terms[-1]!r}: 1}}."
            )
        null = dict(zip(terms, null, strict=True))
    given: Mapping[str, Any] = (
        null if isinstance(null, Mapping) else dict.fromkeys(terms, null)
    )
    for term, value in given.items():
        if term not in terms:
            raise InputError(
                f"`null` names {term!r}, but the terms are {listing(terms)}."
                + suggestion(str(term), terms)
            )
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not math.isfinite(value)
        ):
            raise InputTypeError(
                "`null` must be a number, or a dict from terms to numbers, not "
                f"{value!r}."
            )
    return {term: float(given[term]) for term in terms if term in given}


def terms_named(name: str, known: Sequence[str]) -> list[str]:
    """Return the terms that a name stands for: itself, or those of a factor.

    A factor may be written with or without C(), and an interaction in any order.
    """
    split = interaction_parts if re.search(r"\]\s*(:|$)", name) else _factors
    return [name] if name in known else [t for t in known if split(t) == split(name)]


def interaction_parts(term: str) -> list[str]:
    """Split an interaction at the colons outside brackets, and sort the parts."""
    parts, depth = [""], 0
    for character in term:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            parts.append("")
        elif character not in " `":
            parts[-1] += character
    return sorted(parts)


def _factors(term: str) -> list[str]:
    """Return a term's variables without levels or coding: g for "C(g)[T.b]"."""
    bare = (re.sub(r"\[.*\]$", "", part) for part in interaction_parts(term))
    return sorted(re.sub(r"^C\(([^,()]+)(,.*)?\)$", r"\1", part) for part in bare)
