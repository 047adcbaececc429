"""Read Stata and SPSS files, whose numbers can have labels and codes for missing.

The file is read twice, with its missing codes cleared and with them kept, so that the
codes can be reported or replaced by the user's own. A column becomes a category only if
each of its values has a label of its own. Otherwise, as for ages with one label for
"refused", it stays numeric.
"""

from pathlib import Path
from typing import Any

import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.reading.options import Notes, Options


def read_labelled(path: Path, options: Options, notes: Notes) -> pl.DataFrame:
    """Read a Stata or SPSS file."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "Reading Stata and SPSS files needs pyreadstat. Install it with "
            "`pip install pyreadstat`, or with tidyboot's extra `stats-files`."
        ) from None
    library: Any = pyreadstat
    read = library.read_dta if path.suffix.lower() == ".dta" else library.read_sav
    common = {"encoding": options.encoding, "output_format": "dict"}
    try:
        cleared, _ = read(str(path), **common)
        coded, meta = read(str(path), user_missing=True, **common)
    except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"The file cannot be read as a Stata or SPSS file ({error}). Check that it "
            "was saved in full. If its text is the trouble, pass encoding=."
        ) from None
    options.check_columns(list(coded))
    columns = {}
    for name in coded:
        labels = meta.variable_value_labels.get(name, {}) if options.labels else {}
        values = _without_codes(name, cleared[name], coded[name], options, notes)
        ranges = meta.missing_ranges.get(name, [])
        columns[name] = _labelled(name, values, labels, ranges, options, notes)
    return pl.DataFrame(columns)


def _code(value: Any) -> str:
    return str(value).removesuffix(".0")


def _without_codes(
    name: str, cleared: Any, coded: Any, options: Options, notes: Notes
) -> pl.Series:
    """Return a column with null for the file's missing codes, or for the user's."""
    pairs = list(zip(_listed(cleared), _listed(coded), strict=True))
    given = options.missing_in(name)
    # Stata's codes .a to .z come as letters among numbers, and have no value to keep.
    has_numbers = any(isinstance(value, int | float) for value, _ in pairs)
    values = [
        value
        if given is None or (has_numbers and isinstance(code, str))
        else (None if _code(code) in given else code)
        for value, code in pairs
    ]
    codes = {_code(c) for value, c in pairs if value is None and c is not None}
    if codes and given is None:
        notes.add(
            f"Read the file's codes {listing(sorted(codes))} as missing in <columns>. "
            "To choose what is missing, pass missing=.",
            name,
        )
    return pl.Series(values, strict=False)


def _listed(values: Any) -> list[Any]:
    plain = values.tolist() if hasattr(values, "tolist") else values
    return [None if value != value or value == "" else value for value in plain]


def _labelled(
    name: str,
    values: pl.Series,
    labels: dict[Any, str],
    missing_ranges: list[dict[str, Any]],
    options: Options,
    notes: Notes,
) -> pl.Series:
    """Replace codes by their labels, if every code in use has a label of its own."""
    present = set(values.drop_nulls())
    if not present & set(labels):
        return values
    given, is_text = options.missing_in(name) or (), values.dtype == pl.String
    levels = {}
    for code in sorted(c for c in labels if isinstance(c, str) == is_text):
        in_ranges = (each["lo"] <= code <= each["hi"] for each in missing_ranges)
        if code in present or not (_code(code) in given or any(in_ranges)):
            levels[code] = labels[code]
    if present <= set(levels) and len(set(levels.values())) == len(levels):
        return pl.Series(map(levels.get, values), dtype=pl.Enum(list(levels.values())))
    used = {_code(code): label for code, label in levels.items() if code in present}
    notes.add(
        f"Kept the codes of {name!r}, as not each has a label of its own: "
        f"{listing(used.items(), 4)}. If one is a missing value, pass missing=; to "
        "ignore labels, pass labels=False."
    )
    return values
