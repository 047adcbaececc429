"""The four example data sets; data/README.md has their columns and sources."""

from __future__ import annotations

import gzip
from pathlib import Path

import polars as pl

_PACKAGE = Path(__file__).parent


def load_crime() -> pl.DataFrame:
    """Load 1993 crime rates and demographics for the US states and DC.

    Returns
    -------
    polars.DataFrame
        `state, violent, murder, poverty, single, metro, white, highschool`.

    See Also
    --------
    load_cps, load_un, load_vietnam : The other example data sets.

    References
    ----------
    Agresti, A. and Finlay, B. (1997). *Statistical Methods for the Social Sciences*,
    third edition, table 9.1. Prentice Hall.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.load_crime().shape
    (51, 8)
    """
    return _read("crime.csv")


def load_un() -> pl.DataFrame:
    """Load 1998 infant mortality and GDP per head for 207 countries.

    Returns
    -------
    polars.DataFrame
        `country, region, infant_mortality, gdp`, with missing values as nulls.

    See Also
    --------
    load_cps, load_crime, load_vietnam : The other example data sets.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.load_un().drop_nulls().shape
    (193, 4)
    """
    return _read("un.csv")


def load_vietnam() -> pl.DataFrame:
    """Load a 1997 survey of spending by Vietnamese households.

    Returns
    -------
    polars.DataFrame
        `sex, age, educyr, farm, urban, hhsize, lntotal, lnmed, lnrlfood, lnexp12m,
        commune`. Each row is a household, and `commune` identifies its survey cluster.

    See Also
    --------
    load_cps, load_crime, load_un : The other example data sets.

    References
    ----------
    Cameron, A. C. and Trivedi, P. K. (2005). *Microeconometrics: Methods and
    Applications*. Cambridge University Press.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.load_vietnam().height
    5999
    """
    return _read("vietnam.csv.gz")


def load_cps() -> pl.DataFrame:
    """Load men's wages from the March 1988 US Current Population Survey.

    Returns
    -------
    polars.DataFrame
        `wage, education, experience, ethnicity, smsa, region, parttime`.

    See Also
    --------
    load_crime, load_un, load_vietnam : The other example data sets.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.load_cps().shape
    (28155, 7)
    """
    return _read("cps.csv.gz")


def _read(name: str) -> pl.DataFrame:
    # A wheel holds the files inside the package; a checkout holds them beside it.
    packaged = _PACKAGE / "data" / name
    path = packaged if packaged.exists() else _PACKAGE.parent / "data" / name
    content = path.read_bytes()
    if path.suffix == ".gz":
        content = gzip.decompress(content)
    return pl.read_csv(content, infer_schema_length=None)
