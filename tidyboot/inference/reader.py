"""Read a fits frame, however it has been filtered, stacked or saved.

The frame holds no hidden state, so this sorts its rows into one group for each term,
method and label, and rebuilds each group's `Replicates` from the columns. It is the
only place that knows what older formats lack, and it fills that in.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.frame import recast
from tidyboot.inference import edits
from tidyboot.inference.replicates import TERM_NUMBERS, Replicates
from tidyboot.inputs.frames import as_frame, float_column, floats, is_row_label, pick
from tidyboot.inputs.groups import group_codes, group_rows
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.support.arguments import choice
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.column_names import (
    DF_DESIGN,
    INNER_RANK,
    N_DRAWN,
    PER_RESAMPLE,
    PER_TERM,
    RECORD,
    RESAMPLE_TYPE,
    SEED,
    SEED_SOURCE,
    TERM_FACT_TYPES,
    VARIANCE_CENTRE,
    VARIANCE_SCALE,
    design_df,
)
from tidyboot.support.meaning import (
    BAYESIAN,
    BOOTSTRAP,
    ERROR_BOOTSTRAP,
    GLANCE_FACTS,
    JACKKNIFE,
    MEANINGS,
    Meaning,
    TermFacts,
)
from tidyboot.support.partition import members

# How the `method` labels of format version 1 begin.
_VERSION_1_MEANINGS = {
    **dict.fromkeys(("case", "jackboot", "smoothed", "block", "custom"), BOOTSTRAP),
    **dict.fromkeys(("residual", "wild", "fixed-x"), ERROR_BOOTSTRAP),
    "bayesian": BAYESIAN,
    "jackknife": JACKKNIFE,
}
_SETTINGS = ("method", "kind", RESAMPLE_TYPE)
# An expression, unlike a Series, leaves a column that is held as one value so.
_VARIES = {
    name: pl.col(name).ne_missing(pl.col(name).first()).any()
    for name in ("term", *_SETTINGS, SEED, *RECORD)
}
_ORIGINAL_ERRORS = ("ols_se", "model_se", "original_se")
# Below this share of the estimate, a standard error is the rounding of an exact fit.
_EXACT_FIT = 1e-9
_LONGEST_PERIOD = 20_000


@dataclass(frozen=True)
class FitsByTerm:
    """A fits frame cut into one group of rows for each term, method and key.

    `keys` are the user's columns that label a group, `rows` the positions of each
    group's rows in `frame`, and `heads` the first row of each group.
    """

    frame: pl.DataFrame
    keys: list[str]
    rows: list[Ints]
    heads: pl.DataFrame

    @classmethod
    def read(cls, fits: object) -> "FitsByTerm":
        # as_frame would write out in full each column that is held as a single value.
        is_ready = isinstance(fits, pl.DataFrame) and fits.height > 0
        frame = _checked(
            recast(cast(pl.DataFrame, fits), pl.DataFrame)
            if is_ready
            else as_frame(fits, "fits")
        )
        varying = _varying(frame)
        labels = [name for name in ("term", *_SETTINGS) if name in varying]
        keys = _key_columns(frame, labels, SEED in varying)
        rows = _grouped(frame, [*keys, *labels])
        if _has_repeats(frame, rows):
            raise InputError(
                "Some resample has more than one row for the same term and method, so "
                "these fits seem to be stacked from separate runs. To keep them apart, "
                "label each before stacking, as in with_columns(run=pl.lit('a')), or "
                "assign(run='a') in pandas. To pool bootstraps with different seeds, "
                "give them different `resample` numbers. If labels such as '01' and "
                "'1' merged in a CSV file, read them as text, with schema_overrides in "
                "polars or dtype in pandas."
            )
        first_rows = np.array([group[0] for group in rows])
        heads = frame[first_rows]
        if (order := _reading_order(heads, keys)).any():
            rows, heads = [rows[i] for i in order], heads[order]
        heads = heads.with_columns(_shared_record(frame, heads, keys, rows, varying))
        return _checked_for_edits(cls(frame, keys, rows, heads))

    def constant(self, name: str) -> Floats:
        """Return each group's value of a column that describes the original fit."""
        return numbers_in(self.heads, name)

    @cached_property
    def meanings(self) -> list[Meaning]:
        """What kind of resamples each group's fits came from."""
        return [_meaning(head) for head in self.heads.iter_rows(named=True)]

    @cached_property
    def facts(self) -> list[TermFacts]:
        """What is known of each group's term."""
        return [_facts(head) for head in self.heads.iter_rows(named=True)]

    @cached_property
    def fit_keys(self) -> list[str]:
        """The columns that tell one fit from another, as a `by` column does.

        One that only describes its term, as those of `new_data` do, is not among them.
        """
        heads = self.heads

        def count(names: list[str]) -> int:
            return len(group_codes(pick(heads, names))[1])

        ours = [name for name in _SETTINGS if name in heads.columns]
        keys = list(self.keys)
        for name in sorted(keys, key=lambda name: -count([name])):
            others = [key for key in keys if key != name]
            if count([*ours, *others, "term"]) == heads.height:
                keys = others
        return [*ours, *keys]

    def fits(self) -> list[Ints]:
        """Sort the groups into fits: terms that were estimated together."""
        codes, first_rows = group_codes(pick(self.heads, self.fit_keys))
        return members(codes, len(first_rows))

    def replicates(self) -> Iterator[Replicates]:
        """Yield each group's estimates, with all that the frame says of its term."""
        estimates, errors, originals = (
            numbers_in(self.frame, name)
            for name in ("estimate", "std_error", "original_estimate")
        )
        ranks = numbers_in(self.frame, INNER_RANK) if INNER_RANK in self.frame else None
        numbers = {name: self.constant(name) for name in TERM_NUMBERS}
        # Formats 1 and 2 leave the degrees of freedom to be worked out. A jackknife
        # whose units are unknown has a resample for each.
        is_random = np.array([meaning.is_random for meaning in self.meanings])
        counts = np.where(is_random, np.nan, [len(rows) for rows in self.rows])
        units = np.where(np.isnan(numbers["n_units"]), counts, numbers["n_units"])
        df = numbers[DF_DESIGN]
        numbers[DF_DESIGN] = np.where(
            np.isnan(df), design_df(units, numbers["n_strata"]), df
        )
        scales = None
        if any(meaning.has_fixed_weights for meaning in self.meanings):
            scales = numbers_in(self.frame, VARIANCE_SCALE)
            _require_multipliers(self.frame)
        for group, rows in enumerate(self.rows):
            if _differ(originals[rows]):
                raise InputError(
                    f"The fits of {self.heads['term'][group]!r} have more than one "
                    "original estimate, so they come from different models or data. "
                    "Label each before stacking, as in "
                    "with_columns(model=pl.lit('a')), or assign(model='a') in pandas."
                )
            own: dict[str, Any] = {k: float(v[group]) for k, v in numbers.items()}
            if scales is not None and self.meanings[group].has_fixed_weights:
                own["variance_scales"] = scales[rows]
            yield Replicates(
                estimates[rows],
                errors[rows],
                float(originals[rows[0]]),
                self.meanings[group],
                self.facts[group],
                None if ranks is None else ranks[rows],
                **own,
            )


def _require_multipliers(frame: pl.DataFrame) -> None:
    needed = (VARIANCE_SCALE, VARIANCE_CENTRE, DF_DESIGN)
    if absent := [name for name in needed if name not in frame.columns]:
        raise InputError(
            f"These fits lack {listing(absent)}, which the standard errors and "
            "intervals of replicate weights need. Keep every column of the fits."
        )


def _meaning(head: Mapping[str, Any]) -> Meaning:
    if text := _known(head, RESAMPLE_TYPE):
        meaning = MEANINGS[choice(text, RESAMPLE_TYPE, MEANINGS)]
        return replace(meaning, centre=_known(head, VARIANCE_CENTRE) or meaning.centre)
    # Format version 1 has no such column, and recorded the scheme only in its label.
    label = str(head["method"])
    meaning = _VERSION_1_MEANINGS.get(label.partition(" ")[0], BOOTSTRAP)
    return replace(meaning, is_clustered="clustered" in label)


def _facts(head: Mapping[str, Any]) -> TermFacts:
    if "is_smooth" not in head or head["term_minimum"] is None:
        # Formats 1 and 2 declare nothing, but their measures of fit have fixed names.
        return GLANCE_FACTS.get(head["term"], TermFacts())
    facts = {name: _known(head, name) for name in TERM_FACT_TYPES}
    # A CSV reader may have left any of these as text.
    for name, value in facts.items():
        if value is not None and TERM_FACT_TYPES[name] == pl.Boolean:
            facts[name] = str(value).lower() in ("true", "1", "1.0")
        elif value is not None and TERM_FACT_TYPES[name] == pl.Float64:
            facts[name] = float(value)
    return TermFacts(**{k: v for k, v in facts.items() if v is not None})


def _known(head: Mapping[str, Any], name: str) -> Any:
    """Return a column's value, or None if it is absent, null or NaN."""
    value = head.get(name)
    return None if value != value else value


def _shared_record(
    frame: pl.DataFrame,
    heads: pl.DataFrame,
    keys: list[str],
    groups: list[Ints],
    varying: list[str],
) -> Iterator[pl.Series]:
    """Yield, for each column that says how a run was made, each group's one value.

    That is null where a group pools runs that differ, as in their seeds.
    """
    names = [n for n in (SEED, *RECORD) if n in frame.columns and n not in keys]
    for name in names:
        column = heads.get_column(name)
        if name in varying:
            mixed = [frame[name][rows].n_unique() > 1 for rows in groups]
            column = column.clear(len(column)).zip_with(pl.Series(mixed), column)
        if name != SEED:
            yield column.cast(pl.String)
        else:  # A file with missing seeds is read as text or as floats.
            whole = column.cast(pl.Int64, strict=False)
            yield whole if whole.count() == column.count() else column


def _checked_for_edits(fits: FitsByTerm) -> FitsByTerm:
    """Warn of edits that spoil the summary, and blank what no longer applies."""
    is_random = np.array([meaning.is_random for meaning in fits.meanings])
    counts, drawn = np.array([len(rows) for rows in fits.rows]), fits.constant(N_DRAWN)
    # Older fits do not record the number of resamples, but have one for each unit.
    too_few = counts < np.fmax(drawn, fits.constant("n_units"))
    partial = ~is_random & (too_few | (counts > drawn))
    transformed = _transformed(fits)
    for found, say in [
        (_lacks_a_type(fits), edits.warn_of_unknown_type),
        (partial, edits.warn_of_partial_jackknife),
        (_cut_off(fits, is_random, counts), edits.warn_of_cut_off),
        (transformed, edits.warn_of_transformed),
    ]:
        if found.any():
            say(fits.heads["term"].filter(found))
    stale = [
        float_column(name, np.where(transformed, np.nan, fits.constant(name)))
        for name in (*_ORIGINAL_ERRORS, "acceleration", "jackknife_se")
        if name in fits.heads.columns and transformed.any()
    ]
    return replace(fits, heads=fits.heads.with_columns(stale)) if stale else fits


def _lacks_a_type(fits: FitsByTerm) -> Flags:
    labels = fits.heads["method"]
    types = fits.heads.get_column(RESAMPLE_TYPE, default=[None] * len(labels))
    return np.array(
        [
            not (kind or str(label).startswith(tuple(_VERSION_1_MEANINGS)))
            for kind, label in zip(types, labels, strict=True)
        ]
    )


def _transformed(fits: FitsByTerm) -> Flags:
    estimates, errors, statistics = (
        numbers_in(fits.frame, name) for name in ("estimate", "std_error", "statistic")
    )
    changed = edits.contradicts_statistic(estimates, errors, statistics)
    originals = np.column_stack([fits.constant(name) for name in _ORIGINAL_ERRORS])
    rounding = _EXACT_FIT * np.abs(fits.constant("estimate"))
    originals[originals <= rounding[:, None]] = np.nan
    # Shuffling away a strong effect rightly makes the standard errors far larger.
    originals[[meaning.is_null for meaning in fits.meanings]] = np.nan
    return np.array(
        [
            changed[rows].any() or edits.is_on_another_scale(errors[rows], own)
            for rows, own in zip(fits.rows, originals, strict=True)
        ]
    )


def _cut_off(fits: FitsByTerm, is_bootstrap: Flags, counts: Ints) -> Flags:
    found = np.zeros(len(fits.rows), bool)
    resample = fits.frame.get_column("resample")
    if not resample.dtype.is_numeric():
        return found
    if (may_lack_rows := is_bootstrap & (counts < cast(float, resample.max()))).any():
        names = ("resample", "estimate", "statistic")
        columns = [numbers_in(fits.frame, name) for name in names]
        for group in np.flatnonzero(may_lack_rows):
            found[group] = edits.is_cut_off(*(c[fits.rows[group]] for c in columns))
    return found


def _checked(frame: pl.DataFrame) -> pl.DataFrame:
    required = ("resample", "term", "estimate")
    if absent := [name for name in required if name not in frame.columns]:
        raise InputError(
            f"`fits` lacks the columns {listing(absent)}. Pass what fit_each, map_each "
            "or predict_each returned."
        )
    if frame.schema["term"] == frame.schema.get("method") == pl.String:
        return frame
    method = pl.col("method") if "method" in frame.columns else pl.lit(None)
    return frame.with_columns(
        pl.col("term").cast(pl.String), method.cast(pl.String).alias("method")
    )


def numbers_in(frame: pl.DataFrame, name: str) -> Floats:
    """Read a column of the fits as numbers, all NaN if there is no such column."""
    column = frame.get_column(name, default=None)
    if column is None:
        return np.full(frame.height, np.nan)
    try:
        # A column that starts with nulls comes back from a CSV file as text.
        return floats(column)
    except pl.exceptions.PolarsError:
        refuse_misread_text(column.cast(pl.String), could_be_factor=False)
        raise InputError(
            f"Column {name!r} of `fits` must be numeric. If it was read from a file, "
            "check the reader's null_values (na_values in pandas)."
        ) from None


def _key_columns(
    frame: pl.DataFrame, labels: list[str], seed_varies: bool
) -> list[str]:
    """Find the extra columns that label a group, not those that vary by resample.

    `labels` are those of our own columns that tell groups apart.
    """
    ours, has_our_seed = {*PER_RESAMPLE, *PER_TERM}, SEED_SOURCE in frame.columns
    extras = [n for n in frame.columns if n not in ours and not is_row_label(n)]
    if SEED in extras and has_our_seed and not seed_varies:
        extras.remove(SEED)
    keys = [n for n in extras if len(_grouped(frame, [n, *labels])) <= frame.height / 2]
    for name in reversed(keys):
        others = [key for key in keys if key != name]
        # The first rows are usually enough to show that a key is needed.
        top = frame.head(_LONGEST_PERIOD)
        if _has_repeats(top, _grouped(top, [*others, *labels])):
            continue
        merged = _grouped(frame, [*others, *labels])
        # Every run has a seed, so that is a label only if nothing else tells them
        # apart.
        is_ours = name == SEED and has_our_seed
        is_idle = is_ours or len(merged) < len(_grouped(frame, [*keys, *labels]))
        if is_idle and _are_one_run(frame, merged):
            keys = others
    return keys


def _are_one_run(frame: pl.DataFrame, groups: list[Ints]) -> bool:
    originals = numbers_in(frame, "original_estimate")
    return not (
        _has_repeats(frame, groups) or any(_differ(originals[rows]) for rows in groups)
    )


def _differ(originals: Floats) -> bool:
    return bool(np.ptp(originals) > 1e-9 * abs(originals[0]))


def _grouped(frame: pl.DataFrame, names: list[str]) -> list[Ints]:
    if not names:
        return [np.arange(frame.height)]
    labels = pick(frame, names)
    if width := _period(labels, frame.get_column("resample")):
        return list(np.arange(frame.height).reshape(-1, width).T)
    order, sizes = group_rows(labels)
    return np.split(order, np.cumsum(sizes)[:-1])


def _period(labels: pl.DataFrame, resample: pl.Series) -> int:
    """Count the rows of a resample, if all have the same distinct labels in one order.

    That is how fits are made, and is much quicker to check than to group. Otherwise it
    returns 0.
    """
    width = resample.head(_LONGEST_PERIOD).ne(resample[0]).arg_max() or 0
    if (
        not width
        or labels.height % width
        or len(group_rows(labels.head(width))[1]) < width
    ):
        return 0
    is_periodic = labels.slice(width).equals(labels.head(labels.height - width))
    return width if is_periodic else 0


def _varying(frame: pl.DataFrame) -> list[str]:
    """List those of our own labels and records that have more than one value."""
    present = frame.columns
    names = [name for name in _VARIES if name in present]
    return [*itertools.compress(names, frame.select(_VARIES[n] for n in names).row(0))]


def _has_repeats(frame: pl.DataFrame, groups: list[Ints]) -> bool:
    resample = frame.get_column("resample")
    if not resample.dtype.is_integer():
        resample = resample.rank("dense")
    numbers = floats(resample)
    unsorted = (own for rows in groups if (np.diff(own := numbers[rows]) <= 0).any())
    return any(len(np.unique(own)) < len(own) for own in unsorted)


def _reading_order(heads: pl.DataFrame, keys: list[str]) -> Ints:
    """Keep the order of appearance, but put a term's methods side by side."""
    if heads.height == 1:
        return np.zeros(1, np.intp)
    return np.argsort(group_codes(pick(heads, [*keys, "term"]))[0], kind="stable")
