"""Find terms that measure one thing at several values, and so belong on one axis."""

import re
from collections.abc import Sequence

import polars as pl

_PERIOD = r"\[(?:T\.)?(-?\d+(?:\.\d+)?)\]"


def without_at(terms: pl.Series, keys: Sequence[str]) -> pl.Series:
    """Turn `marginal_each`'s "smoke at age=20" into "smoke", and other terms to null.

    `keys` names the columns that label the rows, which include those of `at`.
    """
    names = "|".join(re.escape(_as_given(key)) for key in keys)
    pattern = re.compile(f"(.+?) at (?:{names})(?:_value)*=")
    found = [pattern.match(term) if keys else None for term in terms]
    return pl.Series("term", [each and each[1] for each in found], pl.String)


def split_periods(terms: pl.Series) -> tuple[pl.Series, pl.Series] | None:
    """Split an event study's "C(year)[2010]:treated" into "C(year):treated" and 2010.

    Return None unless the terms are all interactions, and differ only in that number.
    """
    stems = terms.str.replace(_PERIOD, "")
    periods = terms.str.extract(_PERIOD).cast(pl.Float64).alias("period")
    is_family = stems.n_unique() == 1 and ":" in stems[0] and not periods.has_nulls()
    return (stems, periods) if is_family and periods.n_unique() > 1 else None


def unstated(keys: Sequence[pl.Series], terms: pl.Series) -> list[pl.Series]:
    """Leave out the columns of `at` whose values the terms' names already give."""
    text = terms.cast(pl.String).str.extract(" at( .+)").drop_nulls()
    return [
        key
        for key in keys
        if not text.str.contains(f" {re.escape(_as_given(key.name))}(?:_value)*=").any()
    ]


def _as_given(name: str) -> str:
    """Undo the renaming of a column that clashed with one of ours."""
    return re.sub("(_value)+$", "", name)
