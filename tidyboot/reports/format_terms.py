"""`format_terms`: a summary as a table for a paper."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from tidyboot.errors import (
    InputError,
    InputTypeError,
    listing,
    suggestion,
    term_listing,
)
from tidyboot.habits import explaining_habits
from tidyboot.inputs.frames import Data, is_row_label
from tidyboot.plots.text import percent, value_texts
from tidyboot.reports import cells
from tidyboot.reports.paper_table import PaperTable, paper_table
from tidyboot.reports.rows import Row, read_rows
from tidyboot.support.arguments import whole_number
from tidyboot.support.column_names import (
    DETAILS,
    FORMULA,
    INTERVAL_NOTE,
    MODEL,
    OUR_COLUMNS,
    SEED,
    SUMMARY_OPTIONS,
    WEIGHT_COLUMN,
)
from tidyboot.table import worded_note

# Rows that differ in any of these belong to different models, which go side by side.
_SETTINGS = (
    *(FORMULA, MODEL, DETAILS, WEIGHT_COLUMN),
    *("method", "interval", "level", "kind"),
)
# What an exponentiated coefficient is called, by words in the name of its model.
_RATIOS = {
    "binomial glm with log link": "Risk ratio",
    "logit": "Odds ratio",
    "poisson": "Rate ratio",
    "negativebinomial": "Rate ratio",
    "phreg": "Hazard ratio",
    "cloglog": "Hazard ratio",
}


@explaining_habits
def format_terms(
    summary: Data, *, digits: int = 3, labels: Mapping[str, str] | None = None
) -> PaperTable:
    """Turn a summary into a table of text, ready for a paper.

    Each term gets its estimate, bootstrap SE, interval and p-value. Exponentiated
    estimates are headed "Odds ratio", "Rate ratio" and so on, and have no SE, since
    that is on the log scale. Stacked models, methods or intervals go side by side,
    also without the SE; a column called `model` names them. Groups get their own rows.

    Parameters
    ----------
    summary : frame
        What `summarize_terms`, `tidy_fit`, `wild_test` or `compare_methods` returned,
        perhaps stacked, or saved and read back.
    digits : int, default 3
        The significant digits of an estimate. Its SE and limits get the same decimals,
        and all get more if the SE would have fewer than two digits. P-values get three
        decimals, or are written as "< 0.001".
    labels : dict, optional
        Names to print for terms, or for variables wherever they appear in a term.

    Returns
    -------
    polars.DataFrame
        A frame of text that shows as a table in a notebook or a Quarto document. Its
        methods `to_markdown`, `to_latex` and `to_html` return the table, and write it
        if given a path. `write_csv` puts a quote before a label that a spreadsheet
        would take for a formula. `.style` hands it to great_tables, if you have that.

    See Also
    --------
    methods_text : Write the sentence that goes with the table.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_cps().head(1000), 1000, seed=1)
    >>> summary = tb.summarize_terms(tb.fit_each(boots, "log(wage) ~ education"))
    >>> table = tb.format_terms(summary, labels={"education": "Years of education"})
    >>> table.columns, table["Term"][1], table["p"][1]
    (['Term', 'Estimate', 'SE', '95% CI', 'p'], 'Years of education', '< 0.002')
    """
    digits = whole_number(digits, "digits", 1)
    frame, rows = read_rows(summary, ("term", "estimate"))
    names = _checked_labels(labels, [row["term"] for row in rows])
    keys = _keys(frame, rows)
    texts = {key: value_texts(frame.get_column(key)) for key in keys}
    for place, row in enumerate(rows):
        row["keys"] = {key: texts[key][place] for key in keys}
    models, named_by, footnotes = _models(rows, keys)
    groups = [key for key in keys if key not in named_by]
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for title, own in models.items():
        is_mixed = len({"se_scale" in row for row in own}) > 1
        layout = _Layout.of(own, with_se=len(models) == 1)
        for row in own:
            place_of = (*(row["keys"][key] for key in groups), row["term"])
            numbers = _numbers(row, layout, digits)
            lines.setdefault(place_of, {}).update(
                {f"{title}: {k}" if title else k: v for k, v in numbers.items()}
            )
        if is_mixed:
            plain = [
                cells.term_label(r["term"], names) for r in own if "se_scale" not in r
            ]
            footnotes.append(f"Not exponentiated: {', '.join(dict.fromkeys(plain))}.")
    numeric = _filled_columns(lines, models)
    heads = [f"{key} value" if key in ("Term", *numeric) else key for key in groups]
    body = [
        [*where, cells.term_label(term, names), *(own.get(k, "") for k in numeric)]
        for (*where, term), own in lines.items()
    ]
    schema = dict.fromkeys([*heads, "Term", *numeric], pl.String)
    table = pl.DataFrame(body, schema, orient="row")
    return paper_table(table, frozenset(numeric), footnotes, _advice(rows))


def _checked_labels(labels: object, terms: Sequence[str]) -> dict[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for text in (*labels, *labels.values())
    ):
        raise InputTypeError(
            "`labels` must be a dict from terms to the names to print, both text, such "
            f"as {{{terms[-1]!r}: 'A clearer name'}}."
        )
    known = [*terms, *(name for term in terms for name, _ in cells.parts_of(term))]
    for name in labels:
        if name not in known:
            raise InputError(
                f"`labels` names {name!r}, which is not a "
                f"term.{suggestion(name, known)} The terms are "
                f"{listing(dict.fromkeys(terms), 15)}."
            )
    return dict(labels)


def _keys(frame: pl.DataFrame, rows: list[Row]) -> list[str]:
    """List the user's columns before `term`, and any labels added after it."""
    if "resample" in frame.columns and "original_estimate" in frame.columns:
        raise InputError(
            "`summary` holds fits, one row for each resample. Pass them to "
            "tb.summarize_terms first."
        )
    names, ours = frame.columns, {*OUR_COLUMNS, *SUMMARY_OPTIONS, SEED}
    before, after = names[: names.index("term")], names[names.index("term") + 1 :]
    added = [
        name
        for name in after
        if name not in ours and not frame.schema[name].is_float()
        if len({(row["term"], row.get(name)) for row in rows})
        > len({row["term"] for row in rows})
        or (name == "model" and frame[name].n_unique() > 1)
    ]
    return [name for name in before if not is_row_label(name)] + added


def _models(
    rows: list[Row], keys: list[str]
) -> tuple[dict[str, list[Row]], list[str], list[str]]:
    """Sort the rows into titled models, and give the keys in the titles, and notes."""
    found: dict[tuple[Any, ...], list[Row]] = {}
    repeats: Counter[tuple[Any, ...]] = Counter()
    for row in rows:
        settings = (*(row.get(name) for name in _SETTINGS), row["keys"].get("model"))
        # Unlabelled runs that agree in all settings are told apart by their order.
        repeats[place := (*settings, *row["keys"].values(), row["term"])] += 1
        found.setdefault((*settings, repeats[place]), []).append(row)
    models = list(found.values())
    if len(models) == 1:
        return {"": rows}, [], []
    named_by = [
        key
        for key in keys
        if all(len({row["keys"][key] for row in own}) == 1 for own in models)
        if len({own[0]["keys"][key] for own in models}) > 1
    ]
    firsts = [own[0] for own in models]
    parts = [[first["keys"][key] for key in named_by] for first in firsts]
    for name in ("method", "interval", "level", "kind", MODEL):
        more = [
            [*own, _setting(first, name)]
            for own, first in zip(parts, firsts, strict=True)
        ]
        if len({*map(tuple, more)}) > len({*map(tuple, parts)}):
            parts = more
    titles = [", ".join(filter(None, own)) for own in parts]
    if len(set(titles)) == len(titles) and all(titles):
        return dict(zip(titles, models, strict=True)), named_by, []
    titles = [f"({k}) {title}".strip() for k, title in enumerate(titles, 1)]
    tells_details = len({first.get(DETAILS) for first in firsts}) > 1
    notes = [
        f"({k}) {first[FORMULA]}"
        + f", {first.get(DETAILS)}" * (tells_details and DETAILS in first)
        + f", weighted by {first.get(WEIGHT_COLUMN)}" * (WEIGHT_COLUMN in first)
        for k, first in enumerate(firsts, 1)
        if FORMULA in first
    ]
    return dict(zip(titles, models, strict=True)), named_by, notes


def _setting(row: Row, name: str) -> str:
    value = row.get(name, "")
    return percent(value) if name == "level" and value else str(value)


class _Layout(NamedTuple):
    """The heading of a model's estimates, and which optional columns it has."""

    heading: str
    has_se: bool
    has_null: bool
    has_alternative: bool

    @classmethod
    def of(cls, model: list[Row], *, with_se: bool) -> _Layout:
        heading = _estimate_heading(model)
        usual = [float("se_scale" in row or heading == "Ratio") for row in model]
        nulls = [
            row.get("null_value", own) for row, own in zip(model, usual, strict=True)
        ]
        tails = {row.get("alternative", "two-sided") for row in model}
        has_se = with_se and not any("se_scale" in row for row in model)
        is_test = not any("conf_low" in row for row in model)
        return cls(
            heading, has_se, nulls != usual and not is_test, tails != {"two-sided"}
        )


def _numbers(row: Row, layout: _Layout, digits: int) -> dict[str, str]:
    """Write one row's cells, each under its heading."""
    decimals, is_raised = cells.decimals_for(row, digits), "se_scale" in row

    def number(name: str) -> str:
        return cells.number(row.get(name), decimals, digits, is_ratio=is_raised)

    low, high = number("conf_low"), number("conf_high")
    interval = "prediction interval" if row.get("kind") == "observation" else "CI"
    interval = f"{percent(row['level'])} {interval}" if "level" in row else interval
    return {
        layout.heading: number("estimate"),
        "SE": (number("boot_se") or number("std_error")) * layout.has_se,
        interval: f"[{low}, {high}]" if low and high else "",
        "Null value": f"{row.get('null_value', 0):g}" * layout.has_null,
        "Alternative": row.get("alternative", "two-sided") * layout.has_alternative,
        "p": cells.p_value(row.get("p_value"), row["p_is_bound"]),
        "Adjusted p": cells.p_value(row.get("p_adjusted"), row["p_adjusted_is_bound"]),
    }


def _estimate_heading(model: list[Row]) -> str:
    first = model[0]
    details = first.get(DETAILS, "")
    if "ratios of average predictions" in details:
        return "Ratio"
    is_prediction = "kind" in first or "average predictions" in details
    if is_prediction or not any("se_scale" in row for row in model):
        return "Estimate"
    name = first.get(MODEL, "").lower()
    if re.search(r" with (?!log |logit |cloglog )\S+ link", name):
        return "exp(Estimate)"  # With any other link, it is no ratio.
    return next(
        (ratio for word, ratio in _RATIOS.items() if word in name), "exp(Estimate)"
    )


def _filled_columns(
    lines: Mapping[Any, Mapping[str, str]], models: Mapping[str, Any]
) -> list[str]:
    """List the columns that some row has a value in, model by model."""
    every = dict.fromkeys(name for own in lines.values() for name in own)
    filled = [name for name in every if any(own.get(name) for own in lines.values())]
    order = {title: place for place, title in enumerate(models)}
    return sorted(filled, key=lambda name: order[name.rpartition(": ")[0]])


def _advice(rows: list[Row]) -> list[str]:
    """Repeat the summary's notes, which the author should act on before publishing."""
    terms: dict[str, dict[str, None]] = {}
    for row in rows:
        for note in row.get(INTERVAL_NOTE, "").splitlines():
            terms.setdefault(note, {})[repr(row["term"])] = None
    return [worded_note(note, term_listing(own)) for note, own in terms.items()]
