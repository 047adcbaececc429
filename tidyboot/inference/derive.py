"""`derive_terms`: fits in, the fits of functions of their terms out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import polars as pl

from tidyboot.errors import FitError, InputError, listing, term_listing, warn
from tidyboot.frame import recast
from tidyboot.inference.derived_jackknife import Sources, jackknife_derived
from tidyboot.inference.reader import FitsByTerm, numbers_in
from tidyboot.inputs.derivations import Derivations
from tidyboot.inputs.frames import (
    Data,
    float_column,
    integer_column,
    pick,
    side_by_side,
)
from tidyboot.inputs.groups import group_codes
from tidyboot.inputs.ranges import derived_facts
from tidyboot.support.arrays import Floats, Ints, finite_or_nan
from tidyboot.support.column_names import (
    CLUSTER_COLUMNS,
    DF_DESIGN,
    LEFT_OUT,
    N_INNER,
    N_RAREST,
    NULL_HYPOTHESIS,
    OF_THE_DATA,
    OF_THE_JACKKNIFE,
    OF_THE_MODEL,
    PER_RESAMPLE,
    PER_TERM,
    RESAMPLE,
    RESAMPLE_SET,
    RESAMPLE_TYPE,
    SEED,
    SEED_SOURCE,
    STRATA_COLUMNS,
    TERM_FACT_TYPES,
    VARIANCE_CENTRE,
    VARIANCE_SCALE,
    VERSION,
    design_df,
)
from tidyboot.support.fits_frame import FitsFrame
from tidyboot.support.meaning import (
    TermFacts,
)
from tidyboot.support.public import public_call

NOT_THE_SAME = (
    "These fits did not come from the same resamples, so their terms cannot be "
    "combined. Call tb.bootstrap once, on data with all the columns that you need, and "
    "fit every model to the frame that it returns."
)


@public_call
def derive_terms(
    fits: Data | Mapping[str, Data], /, *expressions: pl.Expr, **named: pl.Expr
) -> pl.DataFrame:
    """Compute functions of the terms, in every resample and in the original fit.

    Parameters
    ----------
    fits : frame or dict of frames
        What `fit_each`, `map_each` or `predict_each` returned, saved or not. With a
        dict such as `{"a": fits_a, "b": fits_b}` the terms are called "a.x" and "b.m",
        and all the fits must come from the same resamples.
    *expressions, **named : polars.Expr
        The new terms, named by alias or keyword. Each term is a column, as are the new
        terms before this one. They are computed within each `by` group and label.

    Returns
    -------
    polars.DataFrame
        A fits frame of the new terms. The resamples' own standard errors, statistics
        and p-values are null, so there is no studentized interval. The BCa and widened
        intervals work, even for a term that draws on several models.

    See Also
    --------
    fit_each : Its `derive=` also gives a standard error in each resample.
    summarize_terms : Its `exponentiate=True` gives odds ratios.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.fit_each(boots, "violent ~ poverty + metro")
    >>> ratio = tb.derive_terms(fits, ratio=pl.col("poverty") / pl.col("metro"))
    >>> round(tb.summarize_terms(ratio)["estimate"][0], 2)
    4.52
    """
    by_term = FitsByTerm.read(as_one_frame(fits))
    terms = by_term.heads["term"].unique(maintain_order=True).to_list()
    derivations = Derivations(terms, expressions, named)
    used = [terms[j] for j in derivations.used]
    each_fit = by_term.fits()
    derived = pl.concat(
        _derive(
            by_term,
            fit,
            used,
            derivations,
            derived_facts(_facts_of(by_term, fit), expressions, named),
        )
        for fit in each_fit
    )
    _report_missing(derived)
    derived = pick(derived, _columns_that_apply(by_term, each_fit, derived.columns))
    return recast(derived.sort(RESAMPLE, maintain_order=True), FitsFrame)


def _facts_of(by_term: FitsByTerm, fit: Ints) -> dict[str, TermFacts]:
    return {by_term.heads["term"][g]: by_term.facts[g] for g in fit.tolist()}


def _derive(
    by_term: FitsByTerm,
    fit: Ints,
    used: list[str],
    derivations: Derivations,
    facts: Mapping[str, TermFacts],
) -> pl.DataFrame:
    """Lay out the new terms of one fit, which is made of some groups of rows."""
    heads, meaning = by_term.heads[fit], by_term.meanings[fit[0]]
    is_used = heads["term"].is_in(used).to_numpy()
    groups = fit[is_used] if is_used.any() else fit
    rows = by_term.frame[np.concatenate([by_term.rows[group] for group in groups])]
    resample_of_row, first_rows = group_codes(pick(rows, [RESAMPLE]))
    _require_comparable(rows, len(first_rows))
    position = {term: j for j, term in enumerate(used)}
    columns = [position.get(term, -1) for term in by_term.heads["term"][groups]]
    sizes = [len(by_term.rows[group]) for group in groups]

    def spread(values: Floats) -> Floats:
        """Put each group's value under its term; the spare column takes the rest."""
        row = np.full(len(used) + 1, np.nan)
        row[columns] = values[groups]
        return row[:-1]

    def tabulate(name: str) -> Floats:
        """Arrange a column with a row for each resample and a column for each term."""
        table = np.full((len(first_rows), len(used) + 1), np.nan)
        table[resample_of_row, np.repeat(columns, sizes)] = numbers_in(rows, name)
        return table[:, :-1]

    sources = Sources(
        tabulate("estimate"),
        tabulate(LEFT_OUT),
        *(spread(by_term.constant(name)) for name in Sources._fields[2:]),
    )
    table, original = sources.estimate, sources.original_estimate
    derivations.require_one_fit_at_a_time(table)
    ids = rows[RESAMPLE].gather(first_rows).cast(pl.Float64, strict=False).to_numpy()
    left_out, jackknifed = jackknife_derived(derivations, sources, ids, meaning)
    smoothness = spread(np.array([own.is_smooth for own in by_term.facts], float))
    is_rough = derivations.reaches(smoothness == 0)
    is_unknown = derivations.reaches(np.isnan(smoothness)) & ~is_rough
    new_facts = [
        facts.get(name, TermFacts())._replace(is_smooth=None if unknown else not rough)
        for name, rough, unknown in zip(
            derivations.names, is_rough, is_unknown, strict=True
        )
    ]
    counts = {n: derivations.largest(spread(by_term.constant(n))) for n in OF_THE_DATA}
    fewest_rows = -derivations.largest(-spread(by_term.constant("n_rows")))
    counts["n_rows"][fewest_rows != counts["n_rows"]] = np.nan
    of_design = {DF_DESIGN: derivations.largest(spread(by_term.constant(DF_DESIGN)))}
    if not meaning.has_fixed_weights:
        if not meaning.is_random:
            # The terms may rest on different units, each of which moves one of them.
            moved = derivations.reaches(~np.isclose(table, original, 1e-13, 0))
            counts["n_units"] = np.maximum(counts["n_units"], moved.sum(axis=0))
            of_design[VARIANCE_SCALE] = 1 - 1 / counts["n_units"]
        of_design[DF_DESIGN] = design_df(counts["n_units"], counts["n_strata"])
    blank = np.full(len(derivations.names), np.nan)
    of_original, estimates = (
        derivations.values(original[None]),
        derivations.values(table),
    )
    # A term that is infinite for the data has no estimate to put an interval round.
    estimates[:, np.isinf(of_original[0])] = np.nan
    per_term = side_by_side(
        [
            pl.Series("term", derivations.names),
            float_column("original_estimate", finite_or_nan(of_original)),
            *(float_column(n, blank) for n in (*PER_RESAMPLE[3:], *OF_THE_MODEL)),
            *(float_column(name, values) for name, values in of_design.items()),
            *map(float_column, OF_THE_JACKKNIFE, jackknifed),
            *pl.DataFrame(new_facts, TERM_FACT_TYPES, orient="row"),
            *(integer_column(name, values) for name, values in counts.items()),
            pl.Series(RESAMPLE_TYPE, [meaning.resample_type] * len(blank)),
        ]
    ).cast(dict.fromkeys(("df_resid", N_RAREST, N_INNER), pl.Int64))
    return rows[np.repeat(first_rows, len(blank))].with_columns(
        *per_term[np.tile(np.arange(len(blank)), len(table))],
        float_column("estimate", estimates),
        float_column(LEFT_OUT, left_out),
    )


def _require_comparable(rows: pl.DataFrame, resamples: int) -> None:
    if RESAMPLE_SET in rows.columns:
        known = pick(rows, [RESAMPLE, RESAMPLE_SET]).drop_nulls().unique()
        if known.height > known[RESAMPLE].n_unique():
            raise InputError(NOT_THE_SAME)
    if "kind" in rows and rows.height > resamples and "observation" in rows["kind"]:
        raise InputError(
            "Predictions with kind='observation' share one error in each resample, so "
            "they cannot be combined. Predict with kind='mean'."
        )


def _columns_that_apply(
    by_term: FitsByTerm, each_fit: list[Ints], made: list[str]
) -> list[str]:
    """Keep our own columns, and the labels that are constant within each fit."""
    heads = by_term.heads
    labels = [
        name
        for name in by_term.keys
        if all(heads.get_column(name)[fit].n_unique() == 1 for fit in each_fit)
    ]
    kept = {
        *PER_RESAMPLE,
        *PER_TERM,
        *labels,
        *{SEED}.difference(by_term.keys),
    }.intersection(heads.columns)
    return [
        name for name in made if name in kept | {"original_estimate", RESAMPLE_TYPE}
    ]


def _report_missing(derived: pl.DataFrame) -> None:
    missing = derived.filter(pl.col("estimate").is_null())["term"]
    cause = (
        "A term that it uses is missing from the resample, `by` group or label, or the "
        "result is undefined, as log(-1) is, or is infinite for the original data."
    )
    if len(missing) == derived.height:
        raise FitError(f"No resample gave a value of any derived term. {cause}")
    if len(missing):
        counts = Counter(missing).most_common()
        warn(
            "Some fits gave no value of a derived term: "
            f"{term_listing(f'{term!r} in {count:,}' for term, count in counts)}. "
            f"{cause} Those estimates are null, and the summary's n_resamples counts "
            "the rest."
        )


def as_one_frame(fits: object) -> object:
    """Stack a dict of fits; anything else, such as a dict of columns, is left alone."""
    if not isinstance(fits, Mapping) or {RESAMPLE, "term"} <= set(fits) or not fits:
        return fits
    each = {str(name): FitsByTerm.read(frame) for name, frame in fits.items()}
    labels = [set(own.fit_keys).intersection(own.keys) for own in each.values()]
    if any(own != labels[0] for own in labels):
        odd = set.union(*labels) - set.intersection(*labels)
        raise InputError(
            f"Only some of the fits are grouped by {listing(sorted(odd))}. Fit them "
            "all with the same `by`, or filter each down to one group."
        )
    frames = [_prefixed(name, own, sorted(labels[0])) for name, own in each.items()]
    _require_same_resamples(frames)
    whole = pl.concat(frames, how="diagonal_relaxed")
    if all(frame["method"].n_unique() == 1 for frame in frames):
        whole = whole.with_columns(pl.col("method", RESAMPLE_TYPE).first())
    return whole


def _prefixed(name: str, fits: FitsByTerm, labels: list[str]) -> pl.DataFrame:
    frame = fits.frame
    if "kind" in frame and "observation" in frame["kind"]:
        raise InputError(
            "Predictions with kind='observation' cannot be combined with other fits. "
            "Predict with kind='mean'."
        )
    group_of_row = np.empty(frame.height, np.intp)
    for group, rows in enumerate(fits.rows):
        group_of_row[rows] = group
    numbers = ("estimate", "original_estimate", LEFT_OUT, VARIANCE_SCALE, *OF_THE_DATA)
    of_terms = pl.DataFrame(fits.facts, TERM_FACT_TYPES, orient="row").with_columns(
        float_column(n, fits.constant(n)) for n in (*OF_THE_JACKKNIFE, DF_DESIGN)
    )
    of_resamples = (
        SEED,
        SEED_SOURCE,
        STRATA_COLUMNS,
        CLUSTER_COLUMNS,
        NULL_HYPOTHESIS,
        VERSION,
    )
    shared = [n for n in of_resamples if n in frame.columns and n not in fits.keys]
    return pick(frame, [RESAMPLE, "term", "method", *labels, *shared]).with_columns(
        (f"{name}." + pl.col("term")).alias("term"),
        *(float_column(column, numbers_in(frame, column)) for column in numbers),
        *of_terms[group_of_row],
        pl.Series(RESAMPLE_TYPE, [m.resample_type for m in fits.meanings])[
            group_of_row
        ],
        pl.Series(VARIANCE_CENTRE, [m.centre for m in fits.meanings], pl.Categorical)[
            group_of_row
        ],
        frame.get_column(RESAMPLE_SET, default=pl.lit(None, pl.String)).alias(
            RESAMPLE_SET
        ),
    )


def _require_same_resamples(frames: list[pl.DataFrame]) -> None:
    ids = [set(frame[RESAMPLE].unique()) for frame in frames]
    sets = [set(frame[RESAMPLE_SET].unique()) for frame in frames]
    known = [own for own in sets if None not in own]
    for facts in (ids, known):
        if any(own != facts[0] for own in facts):
            raise InputError(NOT_THE_SAME)
    if len(known) < len(frames) > 1:
        warn(
            f"Some of these fits have no `{RESAMPLE_SET}` column, so there is no "
            "telling whether they came from the same resamples. If they did not, the "
            "result is wrong. To be sure, fit them again to one frame of resamples."
        )
