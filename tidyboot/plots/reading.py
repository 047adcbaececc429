"""Check the frame for a plot or a report, and find the columns that label its rows."""

from collections.abc import Collection, Mapping, Sequence

import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing, suggestion
from tidyboot.inputs.frames import as_frame, is_row_label, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.support.arguments import flag, names
from tidyboot.support.column_names import OUR_COLUMNS, SEED, SUMMARY_OPTIONS

_LOOKALIKES = (
    (
        {"resample", "term", "estimate"},
        "It holds fits, one row for each resample: pass it to summarize_terms first, "
        "or draw it with plot_distribution.",
    ),
    ({"term", "coverage"}, "It is a coverage study: draw it with plot_coverage."),
    (
        {"term", "conf_low", "conf_high"},
        "It is a summary: draw it with plot_terms or plot_predictions.",
    ),
    ({"resample"}, "It holds resamples: pass it to fit_each or map_each first."),
)


def read_frame(
    data: object, name: str, required: Sequence[str], source: str
) -> pl.DataFrame:
    """Return `data` as a frame with text terms, if it has the `required` columns."""
    frame = as_frame(data, name)
    if absent := [column for column in required if column not in frame.columns]:
        found = (text for signs, text in _LOOKALIKES if signs <= set(frame.columns))
        raise InputError(
            f"`{name}` lacks the columns {listing(absent)}. {next(found, '')} "
            f"Pass what {source} returned.".replace("  ", " ")
        )
    return frame.with_columns(texts(frame, "term", "(missing)"))


def numbers(frame: pl.DataFrame, name: str) -> pl.Series:
    """Return a column as floats with null for NaN; all null if it is absent."""
    column = frame.get_column(name, default=pl.Series(name, [None] * frame.height))
    try:
        # A column that starts with nulls comes back from a CSV file as text.
        return column.cast(pl.Float64).fill_nan(None)
    except pl.exceptions.PolarsError:
        raise InputError(
            f"Column {name!r} must be numeric. If it was read from a file, check the "
            "reader's null_values."
        ) from None


def texts(frame: pl.DataFrame, name: str, default: str) -> pl.Series:
    """Return a column as text, with `default` wherever it is null or absent."""
    column = frame.get_column(name, default=pl.Series(name, [None] * frame.height))
    return column.cast(pl.String).fill_null(default)


def count_distinct(*columns: pl.Series) -> int:
    """Count the different rows that some columns make."""
    table = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
    return len(group_codes(table)[1])


def key_columns(
    frame: pl.DataFrame,
    identity: Sequence[pl.Series],
    values: Sequence[pl.Series],
    ours: Collection[str] = (),
) -> list[str]:
    """Return the user's columns before `term`, and later ones that tell rows apart.

    Rows that agree in the keys and `identity` must agree in `values`. A label added
    by `with_columns` before stacking comes last, so it is looked for there.
    """
    theirs = [
        name
        for name in frame.columns
        if name not in OUR_COLUMNS and name not in ours and not is_row_label(name)
        if name not in SUMMARY_OPTIONS
        or frame.columns.index(name) < frame.columns.index("term")
    ]
    keys = [n for n in theirs if frame.columns.index(n) < frame.columns.index("term")]

    def clashes(keys: list[str]) -> int:
        known = [*pick(frame, keys), *identity]
        return count_distinct(*known, *values) - count_distinct(*known)

    later = [name for name in theirs if name not in keys]
    for name in sorted(
        later, key=lambda n: (n == SEED, count_distinct(frame.get_column(n)))
    ):
        if clashes([*keys, name]) < clashes(keys):
            keys.append(name)
    if clashes(keys):
        raise InputError(
            "Some term has different results under the same method and interval, so "
            "the frame seems to be stacked from separate runs. Label each before "
            "pl.concat, as in with_columns(model=pl.lit('a'))."
        )
    return keys


def column_argument(value: object, name: str, options: Sequence[str]) -> str:
    """Return `value`, if it names one of the columns in `options`."""
    if not isinstance(value, str):
        raise InputTypeError(
            f"`{name}` must be the name of a column, not a {type(value).__name__}. "
            f"Choose from {listing(options, 15)}."
        )
    if value not in options:
        raise InputError(
            f"`{name}` cannot be {value!r}. Choose from the columns "
            f"{listing(options, 15)}.{suggestion(value, options)}"
        )
    return value


def choose_terms(
    column: pl.Series, labels: object, intercept: object, terms: object
) -> dict[str, str]:
    """Map the terms to draw, in the model's order, to their display names."""
    known: list[str] = column.unique(maintain_order=True).to_list()
    if labels is None:
        labels = {}
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for text in (*labels, *labels.values())
    ):
        raise InputTypeError(
            "`labels` must be a dict from terms to display names, both text, such as "
            f"{{{known[-1]!r}: 'A clearer name'}}."
        )
    asked = names(terms, "terms")
    for argument, given in (("labels", labels), ("terms", asked)):
        for term in given:
            if term not in known:
                raise InputError(
                    f"`{argument}` names {term!r}, which is not a term."
                    f"{suggestion(term, known)} The terms are {listing(known, 15)}."
                )
    if terms is not None and not asked:
        raise InputError("`terms` is empty. Name a term, or leave it out for all.")
    wanted = set(asked or [term for term in known if term != "Intercept"] or known)
    if flag(intercept, "intercept"):
        wanted.add("Intercept")
    shown = {term: labels.get(term, term) for term in known if term in wanted}
    for label in shown.values():
        if len(alike := [term for term in shown if shown[term] == label]) > 1:
            raise InputError(
                f"`labels` gives {listing(alike)} the same name, {label!r}. Give each "
                "term its own."
            )
    return shown


def term_labels(column: pl.Series, shown: Mapping[str, str]) -> pl.Series:
    """Return each row's display name, as an Enum in the model's order."""
    return column.replace_strict(shown, return_dtype=pl.Enum([*shown.values()]))
