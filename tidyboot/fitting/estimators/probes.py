"""Learn what a user's statistic reads, by trying it on variants of the sample."""

import itertools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from tidyboot.errors import InputError, TidybootError, held_warnings, listing, warn
from tidyboot.inputs.frames import floats, gaps, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.inputs.ranges import is_indicator
from tidyboot.models.estimates import Estimates
from tidyboot.resampling.batches import RowBatch
from tidyboot.resampling.stream import Stream
from tidyboot.support.arrays import Flags, Floats
from tidyboot.support.column_names import (
    BOOKKEEPING,
    CLUSTER_DRAW,
    TWO_WAY_DRAWS,
    WEIGHT,
)
from tidyboot.support.partition import members

# Computes a statistic on each of some frames.
Compute = Callable[..., Estimates]

# Each pattern of missing values costs two more calls of the user's code.
_MOST_PATTERNS = 20
# A statistic whose sign is a toss-up stays positive on this many once in 65,000 times.
_VARIANTS = 16
_MOST_ROWS_IN_A_VARIANT = 1000


def rows_with_information(
    compute: Compute, sample: pl.DataFrame, terms: Sequence[str]
) -> Flags:
    """Mark the rows that each term rests on, as (terms, rows) or (1, rows).

    A term ignores the rows that lack some column's value if it is the same without
    them, and if alone they give it nothing.
    """
    patterns = {m.tobytes(): m for column in sample if (m := gaps(column)).any()}
    counted = np.ones((len(terms) if patterns else 1, sample.height), bool)
    for missing in [*patterns.values()][:_MOST_PATTERNS]:
        if not missing.all():
            variants = sample, sample.filter(~missing), sample.filter(missing)
            whole, without, alone = (
                quietly(compute, *variants).matched_to(terms).estimate
            )
            is_ignored = _same(whole, without) & ~(np.abs(alone) > 0)
            counted[np.ix_(is_ignored, missing)] = False
    return counted


def require_use_of_weights(
    compute: Compute, sample: pl.DataFrame, names: Sequence[str]
) -> None:
    """Raise unless a statistic reads just one of some columns with the same weights."""
    if not names:
        return
    # Weights that swing widely, both ways, move even a median of tied values.
    swings = [
        pl.Series(np.exp(8 * Stream(b"").uniforms(sample.height, k, k + 1)[0]))
        for k in range(4)
    ]
    unread: list[set[str]] = []
    for name in names:
        column = sample.get_column(name).cast(pl.Float64)
        fits = quietly(
            compute, *(sample.with_columns(column * s) for s in (1, *swings))
        )
        is_same = np.asarray(_same(fits.estimate[0], fits.estimate[1:]).all(axis=0))
        unread.append(set(itertools.compress(fits.terms, is_same)))
    if unweighted := [
        term for term in fits.terms if all(term in own for own in unread)
    ]:
        message = (
            f"The statistic {unweighted[0]!r} does not use the weights in "
            f"{names[0]!r}. tidyboot applies them to expressions such as pl.mean('x') "
            "and pl.median('x'); any other statistic must read the column itself. For "
            f"a mean, that is {weighted_mean_recipe(names[0])}."
        )
        if len(unweighted) == len(fits.terms):
            raise InputError(message)
        if WEIGHT in names:
            warn(message)
    if len(names) == 2 and set(fits.terms).difference(*unread):
        raise InputError(
            f"The statistic reads both {names[0]!r} and {names[1]!r}, but each holds "
            f"the whole weight of a row in that resample. Use only {names[0]!r}."
        )


def totals(compute: Compute, sample: pl.DataFrame) -> list[str]:
    """List the terms that double when the sample does, as a sum does.

    Half of the sample is tried too, in case the whole one gives 0. Each copy of a
    cluster counts as a new one.
    """
    parts = [sample, sample.head((sample.height + 1) // 2)]
    copies = parts
    if CLUSTER_DRAW in sample.columns:
        copies = [p.with_columns(pl.col(CLUSTER_DRAW) + sample.height) for p in parts]
    fits = quietly(compute, *parts, *map(pl.concat, zip(parts, copies, strict=True)))
    once, twice = np.nan_to_num(fits.estimate[:2]), np.nan_to_num(fits.estimate[2:])
    doubles = _same(2 * once, twice).all(axis=0) & once.any(axis=0)
    return list(itertools.compress(fits.terms, np.asarray(doubles)))


def weighted_mean_recipe(weights: str) -> str:
    """Write a weighted mean that is right within groups and with missing values."""
    return (
        f"np.average(kept['x'], weights=kept[{weights!r}]), after "
        "kept = rows.drop_nulls('x')"
    )


def warn_of_merged_copies(
    compute: Compute, sample: pl.DataFrame, draw: Callable[[], RowBatch]
) -> None:
    """Warn if a statistic groups by a column that names the clusters, or their parts.

    It then gives the same result however the clusters' names are dealt out, but another
    result once each copy of a cluster has a name of its own.
    """
    for copies in (CLUSTER_DRAW, *TWO_WAY_DRAWS):
        if copies in sample.columns:
            _warn_of_merged(compute, sample, draw, copies)


def _warn_of_merged(
    compute: Compute, sample: pl.DataFrame, draw: Callable[[], RowBatch], copies: str
) -> None:
    clusters, first_rows = group_codes(pick(sample, [copies]))
    for column in sample.drop(BOOKKEEPING, strict=False):
        if column.dtype.is_nested() or column.dtype == pl.Object:
            continue
        names = column.gather(first_rows)
        is_name = names.n_unique() == len(names) and column.equals(
            names.gather(clusters)
        )
        if not (is_name or (copies == CLUSTER_DRAW and _names_parts(column, sample))):
            continue
        keys = [copies] if is_name else [copies, column.name]
        batch = draw()
        resamples = [
            batch.take(rows).frame
            for rows in members(batch.resample_of_row, len(batch.sizes))
        ]
        codes = [group_codes(pick(rows, keys))[0] for rows in [sample, *resamples]]
        if column.dtype.is_numeric() or not is_name:
            # New names, so that a use of their values shows, and there are enough.
            count = max(own.max(initial=0) for own in codes) + 1
            names = pl.Series(column.name, -np.arange(1, count + 1))
            names = names if column.dtype.is_numeric() else names.cast(pl.String)
        codes[0] = (codes[0] + 1) % (codes[0].max() + 1)
        renamed = [
            rows.with_columns(names.gather(own % len(names)))
            for rows, own in zip([sample, *resamples], codes, strict=True)
        ]
        before = quietly(compute, sample, *resamples)
        after = quietly(compute, *renamed).matched_to(before.terms)
        same = _same(before.estimate, after.estimate)
        moved = ~same & ~np.isnan(before.estimate + after.estimate)
        if merged := [*itertools.compress(before.terms, same[0] & moved.any(axis=0))]:
            warn(
                f"The statistic {listing(merged)} groups by {column.name!r}, so the "
                "copies of a cluster that is drawn twice are merged, and the SE is "
                f"wrong. Group by {copies if is_name else keys!r}, which differs "
                "for each copy."
            )


def _names_parts(column: pl.Series, sample: pl.DataFrame) -> bool:
    """Tell whether a column labels groups of rows that each lie in one cluster."""
    if column.dtype.is_float() or (count := column.n_unique()) == len(column):
        return False
    return len(group_codes(pick(sample, [CLUSTER_DRAW, column.name]))[1]) == count


def never_negative(
    compute: Compute,
    original: Callable[[], Estimates],
    sample: pl.DataFrame,
    fixed: Sequence[str | None],
) -> set[str]:
    """Return the terms that seem to have a minimum of 0, as a distance or an F does.

    Such a term is negative on none of many variants of the sample, is defined on nearly
    all, and varies widely in size. The `fixed` columns, such as weights, are left
    alone.
    """
    sample = sample.gather_every(sample.height // _MOST_ROWS_IN_A_VARIANT + 1)
    try:
        first = quietly(original)
        seen = first.estimate
        for number in range(_VARIANTS):
            if (seen < 0).any(axis=0).all():
                return set()
            variant = _variant(sample, number, [*fixed, *BOOKKEEPING])
            fit = quietly(compute, variant).matched_to(first.terms)
            seen = np.vstack([seen, fit.estimate])
    except (TidybootError, pl.exceptions.PolarsError):
        return set()
    seen = np.where(np.isfinite(seen), seen, np.nan)
    least, most = np.fmin.reduce(seen), np.fmax.reduce(seen)
    is_defined = np.isnan(seen).sum(axis=0) <= _VARIANTS // 8
    passes = is_defined & (least >= 0) & (least < most / 3)
    return set(itertools.compress(first.terms, passes))


def _variant(
    sample: pl.DataFrame, number: int, fixed: Sequence[str | None]
) -> pl.DataFrame:
    """Return the sample with each column negated (variant 0), or redrawn on its own.

    A numeric column gets a new centre, scale and sign, and in half of the variants a
    new shape. Any other is drawn from its own values, with new shares in that half.
    """
    columns = []
    for place, column in enumerate(sample):
        if (
            column.name in fixed
            or column.dtype.is_nested()
            or column.dtype == pl.Object
        ):
            continue
        k = number * sample.width + place
        draws = Stream(b"").uniforms(sample.height + 3, k, k + 1)[0]
        (sign, size, shift), draws = draws[:3], draws[3:]
        is_measured = column.dtype.is_numeric() and not is_indicator(column)
        if number == 0:
            columns += [-column.cast(pl.Float64)] if is_measured else []
            continue
        if number % 2:
            column = column.gather(draws.argsort())
        else:
            levels = column.unique(maintain_order=True)
            lopsided = draws ** (4 ** (2 * shift - 1))
            lopsided = lopsided if size < 0.5 else 1 - lopsided
            column = levels.gather((lopsided * len(levels)).astype(int) % len(levels))
        if is_measured:
            values = floats(column)
            finite = values[np.isfinite(values)]
            if len(finite):
                # Half are moved far, both ways, and neighbouring columns also apart.
                way = (-1) ** (number + place * (number // 4)) * (number % 4 > 1)
                reach = way * (np.abs(finite).max() + 1) * 10 ** (1 + 3 * shift)
                scale = np.sign(sign - 0.5) * 10 ** (3 * size - 2)
                moved = scale * (values - finite.mean()) + reach
                column = pl.Series(column.name, moved, nan_to_null=True)
        columns.append(column)
    return sample.with_columns(columns)


def quietly(compute: Compute, *frames: pl.DataFrame) -> Estimates:
    """Compute a statistic on some made-up samples, and hide what it warns of."""
    # The user did not ask for these calls, so should not see what they provoke.
    with warnings.catch_warnings(action="ignore"), held_warnings():
        return compute(*frames)


def _same(first: Floats, second: Floats) -> Flags:
    return np.isclose(first, second, rtol=1e-10, atol=0)
