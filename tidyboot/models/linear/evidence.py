"""How much the data really say about each least-squares term."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tidyboot.support.arrays import Flags, Floats, Ints


class Evidence(NamedTuple):
    """What the summary's notes rest on; NaN where it does not apply.

    Attributes
    ----------
    df_effective
        Bell and McCaffrey's degrees of freedom.
    n_rarest
        For a term that compares groups, the units in the smallest of them.
    serial_correlation
        Of each residual with the next, where the rows are taken to be independent.
    """

    df_effective: float = math.nan
    n_rarest: float = math.nan
    serial_correlation: float = math.nan


def rarest_groups(X: Floats, factors: Sequence[object], units: Ints | None) -> Floats:
    """Count the units in the smallest group that each column of X compares.

    Columns with the same entry in `factors` are the dummies of one factor, and are
    compared with its baseline, as is the intercept. A column that is mostly 0, such as
    a dummy times a number, is a group of the rest.
    """

    def count(rows: Flags) -> float:
        found = np.count_nonzero(rows if units is None else np.bincount(units[rows]))
        # A group that is found in every cluster is not rare, however few those are.
        is_everywhere = units is not None and found > units.max()
        return math.nan if is_everywhere else float(found or math.nan)

    smallest, constants = np.full(X.shape[1], np.nan), []
    baselines: dict[object, Flags] = {}
    for j, column in enumerate(X.T):
        is_low = column == column.min()
        if is_low.all():
            constants.append(j)
        elif (is_low | (column == column.max())).all():
            smallest[j] = count(~is_low)
            baselines[factors[j]] = baselines.get(factors[j], is_low) & is_low
        elif 2 * np.count_nonzero(column) < len(column):
            smallest[j] = count(column != 0)
    for factor, rows in baselines.items():
        own = [*constants, *(j for j, each in enumerate(factors) if each == factor)]
        smallest[own] = np.fmin(smallest[own], count(rows))
    return smallest
