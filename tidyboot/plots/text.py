"""Names and numbers as text that matplotlib draws literally and has room for."""

import re
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from tidyboot.inputs.groups import group_codes

_CHARACTERS_PER_INCH = 13
_LABEL_INCHES = 2.2


def plain(text: str, inches: float = 100) -> str:
    """Wrap text to a width, and keep a pair of dollar signs from starting mathtext."""
    width = max(int(inches * _CHARACTERS_PER_INCH), 8)
    lines = [line for part in text.split("\n") for line in _wrap(part, width)]
    return "\n".join(lines).replace("$", r"\$")


def percent(share: float) -> str:
    """Write 0.95 as "95%"."""
    return f"{100 * share:.6g}%"


def percents(shares: pl.Series) -> str:
    """List a column's distinct shares in order, as in "90%, 95%"."""
    return ", ".join(map(percent, shares.drop_nulls().unique().sort()))


def value_texts(column: pl.Series) -> list[str]:
    """Write a column's values briefly, but so that different ones stay different."""
    values = column.to_list()
    if column.dtype.is_float():
        distinct = set(values) - {None}
        digits = next((d for d in range(4, 17) if _tells_apart(distinct, f".{d}g")), 17)
        values = [
            v if v is None else f"{float(f'{v:.{digits}g}'):.15g}" for v in values
        ]
    return ["(missing)" if value is None else str(value) for value in values]


def categories(
    columns: Sequence[pl.Series], *, named: Collection[str] = ()
) -> pl.Series:
    """Describe each row by its values in one or more columns, as an ordered Enum.

    Numbers, dates and Enums keep their own order, and text its order of appearance.
    The columns in `named` are written as "name = value".
    """
    parts = [
        [f"{column.name} = " * (column.name in named) + t for t in value_texts(column)]
        for column in columns
    ]
    texts = [", ".join(filter(None, row)) for row in zip(*parts, strict=True)]
    order = np.lexsort([_ranks(column) for column in reversed(columns)])
    return pl.Series(texts, dtype=pl.Enum([*dict.fromkeys(texts[i] for i in order)]))


def levels(column: pl.Series) -> list[str]:
    """Return the categories of an Enum in their order."""
    assert isinstance(column.dtype, pl.Enum)
    return list(column.dtype.categories)


def for_display(column: pl.Series, inches: float = _LABEL_INCHES) -> pl.Series:
    """Wrap and escape the categories of an Enum, keeping them distinct."""
    shown: dict[str, str] = {}
    for level in levels(column):
        text = plain(level, inches) or " "
        while text in shown.values():
            text += " "
        shown[level] = text
    texts = [shown[value] for value in column]
    return pl.Series(column.name, texts, dtype=pl.Enum([*shown.values()]))


def extent(texts: Sequence[str]) -> tuple[float, int]:
    """Estimate the greatest width in inches, and count the most lines."""
    split = [text.split("\n") for text in texts]
    widest = max(len(line) for lines in split for line in lines)
    return widest / _CHARACTERS_PER_INCH, max(map(len, split))


def number_labels(breaks: Sequence[float]) -> list[str]:
    """Label ticks with the fewest digits that give each its value."""
    values = np.asarray(breaks, float) + 0.0
    largest = np.abs(values).max(initial=0)
    tolerance = 1e-4 * np.diff(np.sort(values)).min(initial=largest)
    style = "f" if largest == 0 or 1e-3 <= largest < 1e6 else "e"
    for digits in range(17):
        texts = [f"{value:.{digits}{style}}" for value in values]
        if (np.abs(np.array(texts, float) - values) <= tolerance).all():
            break
    are_years = ((values > 1500) & (values < 2200)).all()
    comma = "" if are_years else ","
    return [
        "0" if abs(value) <= tolerance else _compact(f"{value:{comma}.{digits}{style}}")
        for value in values
    ]


@dataclass(frozen=True)
class RoundBreaks:
    """Round tick positions, as many as have room along a horizontal axis."""

    inches: float

    def __call__(self, limits: tuple[float, float]) -> list[float]:
        from matplotlib.ticker import MaxNLocator

        low, high = limits
        # A label at the very edge would run into the next panel's.
        margin = 0.04 * (high - low)
        for count in range(7, 0, -1):
            locator = MaxNLocator(count, steps=[1, 2, 5, 10])
            ticks = locator.tick_values(low + margin, high - margin)
            inside = [float(t) for t in ticks if low + margin <= t <= high - margin]
            if len(inside) < 2:
                break
            room = self.inches * (inside[1] - inside[0]) / (high - low)
            if room >= extent(number_labels(inside))[0] + 0.12:
                break
        return inside[::2] if count == 1 and len(inside) > 2 else inside


@dataclass(frozen=True)
class RatioBreaks:
    """Round tick positions for a log axis, as many as have room."""

    inches: float

    def __call__(self, limits: tuple[float, float]) -> list[float]:
        low, high = np.log10(limits)
        if high - low < 0.7:  # So short a log axis is nearly linear.
            inside = RoundBreaks(self.inches * 0.7)(limits)
            apart = [t for t in inside if abs(np.log10(t)) > (high - low) / 8]
            return sorted([1.0, *apart]) if low <= 0 <= high else inside
        decades = np.arange(np.floor(low), high + 1)
        for steps in ([1, 2, 5], [1, 3], [1]):
            ticks = np.outer(10**decades, steps).ravel()
            ticks = ticks[(limits[0] <= ticks) & (ticks <= limits[1])]
            room = self.inches / (extent(ratio_labels([*ticks]) or [""])[0] + 0.2)
            if len(ticks) <= room:
                break
        every = max(int(np.ceil(len(ticks) / room)), 1)
        return [t for t in ticks.tolist() if round(np.log10(t)) % every == 0]


def ratio_labels(breaks: Sequence[float]) -> list[str]:
    """Label the ticks of a log axis, each with its own digits."""
    return [_compact(f"{value:.6g}") for value in breaks]


def _wrap(text: str, width: int) -> list[str]:
    """Break at spaces, or failing that after the punctuation in a term's name."""
    lines = [""]
    for word in re.findall(r"\S+\s*", text):
        is_long = len(word.rstrip()) > width
        for piece in re.split(r"(?<=[_:])|(?=[\[(])", word) if is_long else [word]:
            if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return [part for line in lines for part in textwrap.wrap(line, width)]


def _compact(number: str) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", number).replace("-", "\N{MINUS SIGN}")


def _tells_apart(values: Collection[float], spec: str) -> bool:
    return len({format(value, spec) for value in values}) == len(values)


def _ranks(column: pl.Series) -> np.ndarray:
    dtype = column.dtype
    if dtype.is_numeric() or dtype.is_temporal() or dtype in (pl.Enum, pl.Boolean):
        ranks = column.alias("").to_physical().rank("dense")
        return ranks.fill_null(len(column) + 1).to_numpy()
    return group_codes(column.to_frame())[0]
