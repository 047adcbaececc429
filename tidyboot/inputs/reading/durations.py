"""Tell a workbook's times and durations from its dates.

A workbook stores all three as days since its zero, which is in 1900 or in 1904, and
only a cell's format says which is meant. fastexcel gives each as a date, so 36 hours
arrives as noon on 1 January 1900. An .xlsx file shows its formats. Otherwise a column
is taken to hold durations if its values lie within a year of the zero.
"""

import io
import re
import zipfile
from datetime import timedelta
from xml.etree import ElementTree

_DAY, _YEAR = timedelta(days=1), timedelta(days=366)
# Formats such as [h]:mm count hours past 24. Number 46 is Excel's own [h]:mm:ss.
_ELAPSED, _BUILT_IN = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE), "46"


def formatted_as_elapsed(content: bytes) -> set[int]:
    """Return the seconds of each value with a format like [h]:mm in an .xlsx file."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            styles = ElementTree.fromstring(book.read("xl/styles.xml"))
            formats = {_BUILT_IN} | {
                each.get("numFmtId")
                for each in styles.iterfind("{*}numFmts/{*}numFmt")
                if _ELAPSED.search(each.get("formatCode", ""))
            }
            cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
            ids = "|".join(
                str(i) for i, s in cell_styles if s.get("numFmtId") in formats
            )
            cell = (
                rf'<c [^>]*\bs="(?:{ids})"(?: t="n")?>(?:<f[^<]*(?:</f>)?)?<v>([^<]+)'
            )
            return {
                round(float(days) * _DAY.total_seconds())
                for name in book.namelist()
                if ids and name.startswith("xl/worksheets/")
                for days in re.findall(cell.encode(), book.read(name))
            }
    except (zipfile.BadZipFile, KeyError, ValueError, ElementTree.ParseError):
        return set()


def are_durations(spans: list[timedelta], elapsed: set[int], is_1904: bool) -> bool:
    """Tell whether a column's cells, given as time since the zero, are not dates."""
    seconds = [int(span.total_seconds()) for span in spans]
    if all({each - 1, each, each + 1} & elapsed for each in seconds):
        return True
    # Whole days in 1904 are likelier to be real dates.
    if is_1904 and all(span and not span % _DAY for span in spans):
        return False
    return all(abs(span) < _YEAR for span in spans)


def clock_text(span: timedelta) -> str:
    """Write a duration as a spreadsheet shows it, such as "36:00:00"."""
    hours, rest = divmod(abs(span), timedelta(hours=1))
    return f"{'-' if span.days < 0 else ''}{hours}{str(rest).removeprefix('0')}"
