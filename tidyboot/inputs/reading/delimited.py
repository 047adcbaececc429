"""Split CSV, TSV and the like into rows of cells.

A file's name does not tell its separator, as many ".csv" files have semicolons. So each
usual separator is tried on the first lines, and the one that gives most of them the
same number of cells wins. Excel's first line "sep=;" settles the matter.
"""

import csv
import io
import re
from collections import Counter
from contextlib import suppress

from tidyboot.errors import InputError
from tidyboot.inputs.notation import looks_numeric
from tidyboot.inputs.reading.cells import Rows
from tidyboot.inputs.reading.options import Notes, Options

# In a tie the earlier wins: commas turn up inside cells far more often than tabs do.
_SEPARATORS = "\t;,|"
_SAMPLE_BYTES = 1 << 16
_DECLARATION = re.compile(rb'"?sep=([^\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def first_lines(content: bytes) -> str:
    """Return enough whole lines to tell how the file is laid out."""
    end = content.find(b"\n", _SAMPLE_BYTES)
    return content[: end + 1 if end > 0 else None].decode()


def find_separator(content: bytes, is_csv: bool) -> str:
    """Return the mark that splits most lines into the same number of cells."""
    if declared := _DECLARATION.match(content):
        return declared[1].decode()
    sample = first_lines(content)
    lines = [line for line in sample.splitlines() if line.strip()]
    if not lines:
        return ","
    if not set(lines[0]) & set(_SEPARATORS) and all(
        looks_numeric(line) and " " not in line for line in lines[1:]
    ):
        # One column, in which a comma can only be part of a number.
        return ";" if "," in sample else ","
    best = max(_SEPARATORS, key=lambda mark: _agreement(sample, mark))
    if _agreement(sample, best) > len(lines) / 10:
        return best
    has_numbers = any(map(looks_numeric, lines[-1].split()))
    is_spaced = has_numbers and _agreement(sample, " ") >= max(1, len(lines) - 1)
    return " " if is_spaced and not is_csv else ","


def split_rows(text: str, separator: str, options: Options, notes: Notes) -> Rows:
    """Split the text into rows, which may differ in length."""
    if declared := _DECLARATION.match(text[:_SAMPLE_BYTES].encode()):
        text = text[declared.end() :]
    if options.quoted and separator != " ":
        text = _unpad_quotes(text, separator, notes)
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if options.quoted else csv.QUOTE_NONE,
        skipinitialspace=separator == " ",
        strict=True,
    )
    rows: Rows = []
    try:
        for row in reader:
            rows.append(row)
    except csv.Error as error:
        raise InputError(
            f"Row {len(rows) + 1} has a quotation mark that does not enclose a whole "
            f"cell ({error}). Correct it in the file or, if the file's quotation marks "
            "are ordinary characters, pass quoted=False."
        ) from None
    return rows


def _unpad_quotes(text: str, separator: str, notes: Notes) -> str:
    """Remove spaces around a quoted cell, which would hide that it is quoted."""
    if ' "' not in text and '" ' not in text:
        return text
    edge = rf"[^{re.escape(separator)}\r\n]"
    trimmed = re.sub(rf'(?<!{edge}) *("(?:[^"]|"")*+") *(?!{edge})', r"\1", text)
    if len(trimmed) < len(text):
        notes.add("Trimmed spaces around quoted cells.")
    return trimmed


def _agreement(sample: str, separator: str) -> int:
    """Count the lines that split into the commonest number of cells above one."""
    widths: Counter[int] = Counter()
    lines = io.StringIO(sample, newline="")
    with suppress(csv.Error):
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            widths[len(row)] += 1 + sum(cell.count("\n") for cell in row)
    return max((rows for width, rows in widths.items() if width > 1), default=0)
