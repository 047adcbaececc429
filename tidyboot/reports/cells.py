"""Numbers and terms, written as a paper would print them."""

import math
import re

from tidyboot.reports.rows import Row

_SMALLEST_P = 0.001
_MOST_DECIMALS = 8
_TIMES, _INFINITY = "\N{MULTIPLICATION SIGN}", "\N{INFINITY}"


def decimals_for(row: Row, digits: int) -> int:
    """Choose one number of decimals for a row's estimate, SE and limits.

    The largest of the estimate and its uncertainty gets `digits` significant digits,
    and more if the uncertainty would otherwise get fewer than two.
    """
    estimate = row.get("estimate", 0.0)
    reaches = [abs(row[k] - estimate) for k in ("conf_low", "conf_high") if k in row]
    error = None if "se_scale" in row else row.get("boot_se", row.get("std_error"))
    spread = (
        error if error is not None and math.isfinite(error) else min(reaches or [0])
    )

    def for_digits(size: float, count: int) -> int:
        if not 0 < size < math.inf:
            return 0
        return count - 1 - int(f"{size:.{count - 1}e}".partition("e")[2])

    # An SE that is only rounding error says nothing of the digits.
    spread = spread if spread > 1e-12 * abs(estimate) else 0
    size = max(abs(estimate), spread if math.isfinite(spread) else 0)
    return max(for_digits(size, digits), for_digits(spread, min(digits, 2)), 0)


def number(value: float | None, decimals: int, digits: int, *, is_ratio: bool) -> str:
    """Write a number; a ratio, which is never 0, always shows two digits."""
    if value is None:
        return ""
    if math.isinf(value):
        return "-" * (value < 0) + _INFINITY
    if is_ratio and value > 0:
        decimals = max(decimals, 1 - math.floor(math.log10(value)))
    if decimals > _MOST_DECIMALS or abs(value) >= 1e15:
        return f"{value:.{digits - 1}e}"
    text = f"{value:.{decimals}f}"
    return text.removeprefix("-") if value == 0 else text


def p_value(value: float | None, is_bound: bool) -> str:
    """Write a p-value to three decimals. A bound is rounded up, and marked with <."""
    if value is None:
        return ""
    if is_bound:
        return f"< {max(math.ceil(value * 1000 - 1e-9), 1) / 1000:.3f}"
    return f"< {_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"


def term_label(term: str, labels: dict[str, str]) -> str:
    """Name a term, as in "race: b" for "C(race)[T.b]"; `labels` may name its parts."""
    if term in labels:
        return labels[term]
    named = []
    for variable, level in parts_of(term):
        name = labels.get(variable, variable)
        named.append(name if level in (None, "True") else f"{name}: {level}")
    return f" {_TIMES} ".join(named)


def parts_of(term: str) -> list[tuple[str, str | None]]:
    """Split a model's term into its variables, each with its level if it has one."""
    pieces, depth = [""], 0
    for place, character in enumerate(term):
        depth += (character in "([") - (character in ")]")
        # A colon before a space is prose, as a user's own name for a term may be.
        if character == ":" and depth == 0 and term[place + 1 : place + 2].strip():
            pieces.append("")
        else:
            pieces[-1] += character
    return [_variable_and_level(piece) for piece in pieces]


def _variable_and_level(part: str) -> tuple[str, str | None]:
    coded = re.fullmatch(
        r"(?:C|factor|relevel)\(([^,()]+)(?:,.*)?\)\[(?:T\.)?(.*)\]", part
    )
    if found := coded or re.fullmatch(r"(.+?)\[T\.(.*)\]", part):
        return _bare(found[1]), found[2]
    return _bare(part), None


def _bare(name: str) -> str:
    """Take off I() and backticks, and write a power as R does."""
    inside = re.fullmatch(r"I\((.*)\)", name)
    return (inside[1].replace(" ** ", "^") if inside else name).replace("`", "")
