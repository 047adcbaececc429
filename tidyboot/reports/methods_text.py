"""`methods_text`: how a summary was made, in the words of a methods section.

Every phrase comes from a column of the summary, and is left out if that is missing.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from tidyboot.errors import InputError
from tidyboot.habits import explaining_habits
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.plots.text import percent
from tidyboot.reports.rows import Row, read_rows
from tidyboot.support.column_names import (
    CLUSTER_COLUMNS,
    DETAILS,
    FORMULA,
    MODEL,
    N_INNER,
    N_TRIED,
    NULL_HYPOTHESIS,
    RESAMPLE_TYPE,
    SEED,
    SEED_SOURCE,
    STRATA_COLUMNS,
    VERSION,
    WEIGHT_COLUMN,
)

# Rows that agree in all of these, and in their seed, are described together.
_OF_A_RUN = (
    *("method", RESAMPLE_TYPE, STRATA_COLUMNS, CLUSTER_COLUMNS, WEIGHT_COLUMN),
    *(NULL_HYPOTHESIS, VERSION, N_TRIED, N_INNER),
)
_DAVISON_AND_HINKLEY = "Davison and Hinkley, 1997"
# By how the `method` label begins: the name in a sentence, and its source.
_SCHEMES = {
    "case": ("the case bootstrap", "Efron, 1979"),
    "residual": ("the residual bootstrap", "Efron, 1979"),
    "wild_test": ("the wild bootstrap test", "Roodman and others, 2019"),
    "wild": ("the wild bootstrap", "Wu, 1986"),
    "jackboot": (
        "jackboot sampling",
        "Hesterberg, Smoothed Bootstrap and Jackboot Sampling",
    ),
    "smoothed": ("the smoothed bootstrap", "Silverman and Young, 1987"),
    "bayesian": ("the Bayesian bootstrap", "Rubin, 1981"),
    "block": ("the block bootstrap", "Künsch, 1989"),
    "two-way": ("the two-way (pigeonhole) bootstrap", "Owen, 2007"),
    "parametric": ("the parametric bootstrap", _DAVISON_AND_HINKLEY),
    "jackknife": ("the jackknife", "Efron, 1982"),
    "permutation (freedman": ("a permutation test", "Freedman and Lane, 1983"),
    "permutation": ("a permutation test", "Fisher, 1935"),
    "null simulation": ("simulation under the null hypothesis", _DAVISON_AND_HINKLEY),
}
_INTERVALS = {
    "bca": "BCa {} (Efron, 1987)",
    "bc": "bias-corrected {} (Efron, 1982)",
    "se": "normal {}",
    "normal": "bias-corrected normal {}",
    "studentized": "studentized (bootstrap-t) {}",
    "expanded": "expanded percentile {} (Hesterberg, 2015)",
    "calibrated": "calibrated {} (McCarthy and others, 2018)",
    "widened": "widened {} (a rule of tidyboot's that allows for a small sample)",
    "simultaneous-widened": "simultaneous widened {}",
}
_ADJUSTMENTS = {
    "holm": "Holm's (1979) method",
    "fdr": "Benjamini and Hochberg's (1995) method",
    "max-t": "the max-t method (Westfall and Young, 1993)",
}
_MODELS = {"ols": "least squares", "lad": "least absolute deviations"}
# These methods do not draw rows or clusters from the sample.
_KEEP_OR_REPLACE_ROWS = ("wild", "residual", "parametric", "null")
_NOUNS = ("replicate", "permutation")
# Words of a `method` label that the sentence gives in another way.
_SAID_OTHERWISE = ("clustered", "stratified")


@explaining_habits
def methods_text(summary: Data) -> str:
    """Write the sentences that describe a summary in a methods section.

    They give the model, the resampling method and its source, what was resampled, the
    number of resamples and of failures, the seed, the interval or test, and the version
    of tidyboot. They say only what the frame records, so one that was saved by an
    earlier release gets less. Stacked runs get a paragraph each.

    Parameters
    ----------
    summary : frame
        What `summarize_terms`, `joint_test` or `wild_test` returned, perhaps saved and
        read back.

    Returns
    -------
    str
        The text, to paste and edit. The help of each method has its full references.

    See Also
    --------
    format_terms : Make the table that goes with the text.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> summary = tb.summarize_terms(tb.fit_each(boots, "violent ~ metro"))
    >>> print(tb.methods_text(summary))
    We fitted violent ~ metro by least squares. We estimated standard errors and 95%
    percentile confidence intervals by the case bootstrap (Efron, 1979), with 1,000
    resamples of rows (51 rows used; seed 1). ...
    """
    frame = as_frame(summary, "summary")
    if "terms" in frame.columns and "term" not in frame.columns:  # A joint test.
        frame = frame.with_columns(term="terms")
    if "method" not in frame.columns or "resample" in frame.columns:
        raise InputError(
            "`summary` does not say how it was resampled. Pass the whole table that "
            "tb.summarize_terms, tb.joint_test or tb.wild_test returned."
        )
    runs: dict[tuple[object, ...], list[Row]] = {}
    for row in read_rows(frame, ("term",))[1]:
        runs.setdefault((_seed(row), *map(row.get, _OF_A_RUN)), []).append(row)
    return "\n\n".join(" ".join(filter(None, _sentences(own))) for own in runs.values())


def _sentences(rows: list[Row]) -> Iterator[str]:
    yield from dict.fromkeys(map(_model, rows))
    yield f"We {_purpose(rows)} by {_scheme(rows[0])}{_resamples(rows)}."
    yield _failures(rows)
    yield from _tests(rows)
    yield f"We used tidyboot {rows[0].get(VERSION, '')}".rstrip() + "."


def _model(row: Row) -> str:
    weights = f"weighted by {row[WEIGHT_COLUMN]}" if WEIGHT_COLUMN in row else ""
    if FORMULA not in row:
        return f"The estimates were {weights}." * bool(weights)
    name = row.get(MODEL, "")
    how = f" by {_MODELS[name]}" if name in _MODELS else f" with the model {name!r}"
    if name in ("logit", "probit", "poisson"):
        how = f" by {name.replace('poisson', 'Poisson')} regression"
    if name == "ols" and "instrumented" in row.get(DETAILS, ""):
        how = " by two-stage least squares"
    extras = _in_brackets([row.get(DETAILS, ""), weights])
    return f"We fitted {row[FORMULA]}{how * bool(name)}{extras}."


def _purpose(rows: list[Row]) -> str:
    """Say what the resamples were used for."""
    intervals = []
    for row in rows:
        if "conf_low" in row and "level" in row:
            name = row.get("interval", "")
            kind = "prediction" if row.get("kind") == "observation" else "confidence"
            sided = "one-sided " * (row.get("alternative", "two-sided") != "two-sided")
            words = _INTERVALS.get(
                name, name.replace("{", "{{").replace("}", "}}") + " {}"
            )
            named = words.format(f"{kind} intervals").strip()
            intervals.append(f"{sided}{percent(row['level'])} {named}")
    errors = ["standard errors"] * any("boot_se" in row for row in rows)
    if errors or intervals:
        return f"estimated {_joined([*errors, *intervals])}"
    if NULL_HYPOTHESIS in rows[0]:
        return f"tested the null hypothesis that {rows[0][NULL_HYPOTHESIS]},"
    if "terms" in rows[0]:
        return f"tested {_joined(row['terms'] for row in rows)} jointly"
    return "computed p-values"


def _scheme(row: Row) -> str:
    """Name the method, with its options and source."""
    label, kind = str(row.get("method", "")), row.get(RESAMPLE_TYPE, "")
    options = label.partition("(")[2].removesuffix(")").split(", ")
    options = [each for each in options if each and each not in _SAID_OTHERWISE]
    if "replicate" in kind:
        return "replicate weights" + _in_brackets([label, "Wolter, 2007"])
    for start, (name, source) in _SCHEMES.items():
        if label.lower().startswith(start):
            if start == "case" and "cluster" in label + kind:
                name, source = "the cluster bootstrap", _DAVISON_AND_HINKLEY
            if start == "block" and "stationary" in options:
                source = "Politis and Romano, 1994"
            return name + _in_brackets([", ".join(options), source])
    # The label is the user's own, or that of a baseline which draws no resamples.
    return f"the method {label!r}" + _in_brackets([kind])


def _resamples(rows: list[Row]) -> str:
    """Say how many resamples there were, of what, and from which seed."""
    first = rows[0]
    if not (count := _span(rows, N_TRIED) or _span(rows, "n_resamples")):
        return ""
    label, kind = str(first.get("method", "")), first.get(RESAMPLE_TYPE, "")
    column = first.get(CLUSTER_COLUMNS)
    units = "clusters" if column or "cluster" in label + kind else "rows"
    units = "blocks" if label.startswith("block") else units
    sizes = {units: _span(rows, "n_units")} | {"rows": _span(rows, "n_rows")}
    sizes["strata"] = _span([r for r in rows if r.get("n_strata", 0) > 1], "n_strata")
    if "two-way" in kind:
        sizes["clusters in the smaller factor"] = sizes.pop(units)
    is_each = _has_groups(rows) or any(" to " in size for size in sizes.values())
    noun = next((f"{word}s" for word in _NOUNS if word in kind), "resamples")
    text = f", with {count} {noun}"
    if (
        label.startswith(_KEEP_OR_REPLACE_ROWS)
        or "error" in kind
        or "replicate" in kind
    ):
        text += f", clustered by {column}" if column else ""
    elif kind or units != "rows" or label.startswith("case"):
        text += f" of {units}" + (f" defined by {column}" if column else "")
    if STRATA_COLUMNS in first or "stratified" in label:
        text += ", within strata" + f" of {first.get(STRATA_COLUMNS)}" * (
            STRATA_COLUMNS in first
        )
    if inner := _span(rows, N_INNER):
        text += f", each with {inner} inner resamples"
    # The frame counts the rows that were fitted, which may be fewer than were drawn
    # from.
    counts = [f"{size} {name}" for name, size in sizes.items() if size]
    used = _joined(counts) + " used" + " for each estimate" * is_each if counts else ""
    return text + _in_brackets([used, _seed(first)])


def _has_groups(rows: list[Row]) -> bool:
    """Tell whether a term comes up again, as it does in each `by` group."""
    names = ("term", "interval", "level", "kind", FORMULA, MODEL)
    return len({tuple(row.get(name) for name in names) for row in rows}) < len(rows)


def _seed(row: Row) -> str:
    source = str(row.get(SEED_SOURCE, ""))
    if source:  # A column called `seed` is then the user's own, or empty.
        return f"seed {source}" if source.isdigit() else f"seed: {source}"
    seed = row.get(SEED) if VERSION in row else None
    return "" if seed is None else f"seed {str(seed).removesuffix('.0')}"


def _failures(rows: list[Row]) -> str:
    lost = {
        row["term"]: row[N_TRIED] - row["n_resamples"]
        for row in rows
        if row.get(N_TRIED, 0) > row.get("n_resamples", float("inf"))
    }
    if not lost:
        return ""
    known = [row for row in rows if N_TRIED in row and "n_resamples" in row]
    gaps = [{"lost": row[N_TRIED] - row["n_resamples"]} for row in known]
    count = _span([gap for gap in gaps if gap["lost"]], "lost")
    which = "" if all(gap["lost"] for gap in gaps) else f" for {_joined(lost)}"
    noun = "resample failed and was" if count == "1" else "resamples failed and were"
    return f"Of these, {count} {noun} left out{which}."


def _tests(rows: list[Row]) -> Iterator[str]:
    tested = [row for row in rows if "p_value" in row]
    if not tested:
        return
    first = tested[0]
    names = {
        "two-sided": "two-sided",
        "greater": "upper-tailed",
        "less": "lower-tailed",
    }
    tails = _joined(
        (names[row.get("alternative", "two-sided")] for row in tested), "or"
    )
    if "conf_low" in first:
        nulls = (row.get("null_value", float("se_scale" in row)) for row in tested)
        values = _joined((f"{null:g}" for null in nulls), "or")
        agreement = "and agree with the intervals"
        yield f"P-values are {tails} tests of the value {values}, {agreement}."
    elif "terms" not in first:
        yield f"P-values are {tails}."
    if used := [row["p_adjustment"] for row in tested if "p_adjustment" in row]:
        methods = _joined((_ADJUSTMENTS.get(name, name) for name in used), "or")
        which = "They" if len(used) == len(tested) else "Some"
        yield f"{which} were adjusted for multiple comparisons by {methods}."


def _span(rows: list[Row], name: str) -> str:
    """Write a count, or its range if the rows differ; "" if none has it."""
    values = [row[name] for row in rows if name in row]
    ends = dict.fromkeys(f"{end(values):,.0f}" for end in (min, max) if values)
    return " to ".join(ends)


def _joined(items: Iterable[str], word: str = "and") -> str:
    *others, last = dict.fromkeys(items)
    return f"{', '.join(others)} {word} {last}" if others else last


def _in_brackets(parts: Iterable[str]) -> str:
    text = "; ".join(filter(None, parts))
    return f" ({text})" if text else ""
