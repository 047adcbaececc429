"""The null hypotheses of `simulate_null`, each a statement about one column.

Each makes one or more versions of that column in which the hypothesis is true: the
column shifted; the column and its mirror image; or a column of each label. A resample
then gives every row a value from one of the versions.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing, suggestion
from tidyboot.inputs.frames import floats, pick
from tidyboot.inputs.groups import distinct_keys, group_codes
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.schemes.simulated import (
    ChoicePlan,
    Hypothesis,
    ShiftedPlan,
    Versions,
)
from tidyboot.support.arguments import names, proportion
from tidyboot.support.arrays import Floats
from tidyboot.support.meaning import SIMULATED_NULL, Change, Meaning
from tidyboot.support.partition import members

_ROUNDING = 1e-6  # Shares may miss a total of 1 by this much.


@dataclass(frozen=True)
class Proportions(Hypothesis):
    """The null hypothesis that a column's values occur in stated shares.

    Each row, or each cluster, gets a value drawn independently with those chances.

    Parameters
    ----------
    column : str
        A Boolean or 0/1 column, or a column of labels.
    shares : float or dict, optional
        The share of True or 1, or a dict from each label to its share. Of two labels,
        one is enough. The default is equal shares of the labels in the data.

    See Also
    --------
    simulate_null : Takes this as `null`.
    chi_square : The statistic for a test of goodness of fit.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> games = {"won": [1] * 16 + [0] * 9}
    >>> null = tb.simulate_null(games, tb.Proportions("won", 0.5), 9999, seed=1)
    >>> fits = tb.map_each(null, pl.mean("won"))
    >>> round(tb.summarize_terms(fits, alternative="greater")["p_value"][0], 1)
    0.1
    """

    shares: Any = None
    name: ClassVar[str] = "proportions"
    takes: ClassVar[tuple[str, ...]] = ("cluster",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shares is None or isinstance(self.shares, Real):
            if self.shares is not None:
                object.__setattr__(self, "shares", proportion(self.shares, "shares"))
        else:
            object.__setattr__(self, "shares", share_pairs(self.shares, "shares"))

    def plan_class(self) -> type[DrawnPlan]:
        return ChoicePlan

    def versions(self, data: pl.DataFrame) -> Versions:
        column = data.get_column(self.column)
        labels, shares = stated_shares(column, self.shares, "shares")
        if len(labels) == 2 and isinstance(self.shares, float):
            words = f"the share of {labels[0]!r} in {self.column!r} is {self.shares:g}"
        elif np.ptp(shares) == 0:
            words = f"the {len(labels)} values of {self.column!r} are equally likely"
        else:
            each = (
                f"{share:.4g} for {k!r}"
                for k, share in zip(labels, shares, strict=True)
            )
            words = f"the shares in {self.column!r} are {', '.join(each)}"
        columns = [labels.new_from_index(k, data.height) for k in range(len(labels))]
        return Versions(columns, words, shares, labels)


@dataclass(frozen=True)
class Centered(Hypothesis):
    """The null hypothesis that a mean or median has a stated value, or means are equal.

    The column is shifted so that the hypothesis is true, and its rows are then drawn
    with replacement. Its spread and shape stay as they are, in each group.

    Parameters
    ----------
    column : str
        A numeric column.
    mean, median : float, optional
        The value under the null hypothesis. Give one of them, or only `by`.
    by : str or list of str, optional
        Shift and resample each of these groups on its own. Without `mean` or `median`
        they all get the overall mean. To test for equal medians, give any `median`.

    See Also
    --------
    simulate_null : Takes this as `null`.
    permute : An exact test that groups do not differ in any way.
    joint_test : One p-value for several groups.

    Notes
    -----
    A statistic must measure what the hypothesis states. One that would vary even if the
    hypothesis is true, such as a slope, or a median under `mean=`, is refused.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap*, chapter
    16. Chapman & Hall.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> crime = tb.load_crime()
    >>> null = tb.simulate_null(crime, tb.Centered("poverty", mean=13), seed=1)
    >>> summary = tb.summarize_terms(tb.map_each(null, pl.mean("poverty")))
    >>> summary["null_hypothesis"][0]
    "the mean of 'poverty' is 13"
    """

    _: KW_ONLY
    mean: float | None = None
    median: float | None = None
    by: str | Sequence[str] | None = None
    name: ClassVar[str] = "centered"
    meaning: ClassVar[Meaning] = replace(SIMULATED_NULL, change=Change.ROWS)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "by", tuple(names(self.by, "by")))
        for name in ("mean", "median"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _number(getattr(self, name), name))
        stated = [value for value in (self.mean, self.median) if value is not None]
        if len(stated) == 2 or not (stated or self.by):
            raise InputError(
                f"Say what the null hypothesis is: tb.Centered({self.column!r}, "
                "mean=...) or median=... for a stated value, but not both; or "
                "by='group' for equal means."
            )

    @property
    def groups(self) -> Sequence[str]:
        return self.by or ()

    def plan_class(self) -> type[DrawnPlan]:
        return ShiftedPlan

    def versions(self, data: pl.DataFrame) -> Versions:
        values = _measurements(data.get_column(self.column))
        kind, stated = (
            ("mean", self.mean) if self.median is None else ("median", self.median)
        )
        centre = values.mean() if stated is None else stated
        codes = group_codes(pick(data, self.groups))[0] if self.by else 0 * values
        groups = codes.astype(np.intp)
        if stated is None and groups.max() == 0:
            raise InputError(
                f"{listing(self.groups)} has only one group, so there are no means to "
                "compare. Name another column in `by`, or state a `mean`."
            )
        average = np.mean if self.median is None else np.median
        own = np.array(
            [average(values[rows]) for rows in members(groups, groups.max() + 1)]
        )
        words = f"the {kind} of {self.column!r} is "
        words += "the same" if stated is None else f"{stated:.12g}"
        words += f" in each group of {listing(self.groups)}" * bool(self.by)
        shifted = pl.Series(self.column, values - own[groups] + centre)
        return Versions(
            [shifted], words, centre=centre, is_stated=stated is not None, groups=groups
        )


@dataclass(frozen=True)
class Symmetric(Hypothesis):
    """The null hypothesis that a column is symmetric about a value: the sign-flip test.

    It suits paired differences. Each row, or each cluster, keeps its distance from
    `about` and is put on either side of it with equal chance.

    Parameters
    ----------
    column : str
        A numeric column, such as the difference within each pair.
    about : float, default 0
        The centre under the null hypothesis.

    See Also
    --------
    simulate_null : Takes this as `null`.
    Centered : A test of the mean that does not assume symmetry.

    References
    ----------
    Fisher, R. A. (1935). *The Design of Experiments*, section 21. Oliver and Boyd.

    Examples
    --------
    >>> import tidyboot as tb
    >>> null = tb.simulate_null({"gain": [3, -1, 4]}, tb.Symmetric("gain"), 5, seed=1)
    >>> null["gain"].abs().head(6).to_list()
    [3.0, 1.0, 4.0, 3.0, 1.0, 4.0]
    """

    about: float = 0
    name: ClassVar[str] = "symmetric"
    takes: ClassVar[tuple[str, ...]] = ("cluster",)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "about", _number(self.about, "about"))

    def plan_class(self) -> type[DrawnPlan]:
        return ChoicePlan

    def versions(self, data: pl.DataFrame) -> Versions:
        values = _measurements(data.get_column(self.column))
        sides = [pl.Series(self.column, x) for x in (values, 2 * self.about - values)]
        words = f"{self.column!r} is symmetric about {self.about:.12g}"
        return Versions(sides, words, np.array([0.5, 0.5]))


HYPOTHESES: dict[str, type[Hypothesis]] = {
    kind.name: kind for kind in (Proportions, Centered, Symmetric)
}


def share_pairs(shares: object, name: str) -> tuple[tuple[Any, float], ...]:
    """Check a dict from labels to shares, and return its items."""
    pairs = list(shares.items()) if isinstance(shares, Mapping) else shares
    if not (
        isinstance(pairs, list | tuple)
        and pairs
        and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs)
    ):
        raise InputTypeError(
            f"`{name}` must be a number, or a dict from each label to its share, as in "
            f"{{'A': 0.2, 'B': 0.8}}, not {shares!r}."
        )
    for label, share in pairs:
        if not (isinstance(share, Real) and 0 < float(share) < math.inf):
            raise InputError(
                f"The share of {label!r} in `{name}` must be a number above 0, not "
                f"{share!r}. Leave out a label that cannot occur."
            )
    plain = (k.item() if isinstance(k, np.generic) else k for k, _ in pairs)
    return tuple(zip(plain, (float(share) for _, share in pairs), strict=True))


def stated_shares(
    column: pl.Series, shares: Any, name: str
) -> tuple[pl.Series, Floats]:
    """Return the labels that a column can hold, in its own type, and the share of each.

    `shares` is None for equal ones, the share of 1 or True, or from `share_pairs`.
    """
    seen = distinct_keys(column.to_frame()).to_series().drop_nulls()
    seen = seen.drop_nans() if seen.dtype.is_float() else seen
    if shares is None:
        if len(seen) < 2:
            raise InputError(
                f"{column.name!r} has only one value, so give `{name}`, with every "
                "label that could occur."
            )
        return seen, np.full(len(seen), 1 / len(seen))
    if isinstance(shares, float):
        is_number = seen.dtype.is_numeric() or seen.dtype == pl.Boolean
        if not (is_number and {*seen} <= {0, 1}):
            raise InputError(
                f"One share needs a column of 0 and 1, or of True and False, but "
                f"{column.name!r} holds {listing(seen)}. Say which value it is the "
                f"share of, as in {{{seen[-1]!r}: {shares:g}}}, and with more than two "
                "values give a share for each."
            )
        return pl.Series(column.name, [1, 0]).cast(column.dtype), np.array(
            [shares, 1 - shares]
        )
    given, values = [k for k, _ in shares], [share for _, share in shares]
    labels = pl.Series(column.name, given, strict=False)
    try:
        labels = labels.cast(column.dtype)
    except pl.exceptions.PolarsError:
        raise InputError(
            f"`{name}` names {listing(given)}, but {column.name!r} holds "
            f"{column.dtype} values such as {listing(seen, 4)}. Write the labels as "
            "they are there."
        ) from None
    unnamed = [value for value in seen if value not in labels.to_list()]
    if len(unnamed) == 1 == len(labels) and values[0] < 1:
        labels.append(pl.Series(unnamed, dtype=column.dtype))
        values.append(1 - values[0])
    elif unnamed:
        raise InputError(
            f"{column.name!r} holds {listing(unnamed)}, which `{name}` lacks."
            f"{suggestion(str(unnamed[0]), map(str, given))} Give a share for every "
            "label, or filter those rows out."
        )
    if abs(sum(values) - 1) > _ROUNDING or len(values) < 2:
        raise InputError(
            f"`{name}` must have two or more shares that add up to 1, but they add up "
            f"to {sum(values):.6g}. If they are counts, percentages or rounded, divide "
            "each by that total."
        )
    return labels, np.array(values) / sum(values)


def _number(value: object, name: str) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, Real) and math.isfinite(value)
    ):
        raise InputTypeError(f"`{name}` must be a number, not {value!r}.")
    return float(value)


def _measurements(column: pl.Series) -> Floats:
    if column.dtype == pl.String:
        refuse_misread_text(column, could_be_factor=False)
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        raise InputTypeError(
            f"{column.name!r} is {column.dtype}, but this null hypothesis needs "
            "numbers. For labels, use tb.Proportions."
        )
    if np.isinf(values := floats(column)).any():
        raise InputError(f"{column.name!r} has infinite values. Filter those rows out.")
    return values
