"""Tell a file's kind from its first bytes, since names mislead.

A file that is of no kind we read is refused here, by what it is. Otherwise it would be
taken for text, and its encoding would get the blame.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tidyboot.errors import InputError, TidybootError, listing

_COMPRESSIONS = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "arrow": rb"ARROW1\0",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[f-s][\0-\x02]\x01\0.{0,200}\0\0",
    "sav": rb"\$FL[23]|\x5b\xc6\xd3\xf2",
    "por": rb".{0,60}SPSS PORT FILE|.{456,470}SPSSPORT",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[ABX][23]\r?\n[ABX]\r?\n|X\n\0\0\0|B\n[\x02\x03]\0\0\0"
    rb"|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n",
}
_EXPORT = "Save the table as CSV from the program that made it."
# What each file is, and what to do about it.
_UNREAD = {
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP": (
        "an image, not text. Find the file that has the table itself."
    ),
    rb"%PDF-": f"a PDF document. {_EXPORT}",
    rb"\x80[\x02-\x05]": "a Python pickle. If you trust it, use pd.read_pickle.",
    rb"SQLite format 3\0": "an SQLite database. Query it with pl.read_database.",
    rb".{8}DUCK.\0": "a DuckDB database. Query it with duckdb.",
    rb"\x93NUMPY": "a NumPy array. Use np.load.",
    rb"\x89HDF|MATLAB \d\.\d MAT": f"an HDF5 or MATLAB file. {_EXPORT}",
    rb"PK\x05\x06|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ][0 ][0\0]": (
        "an archive. Unpack it, and name a file from it."
    ),
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of formats. Name the .sas7bdat file.",
    rb"\*\*COMPRESSED\*\*": (
        "from SAS's PROC CPORT. Restore it with PROC CIMPORT, and name the .sas7bdat "
        "file."
    ),
    rb".{8}ENCRYPTED": "locked with a password. Save a copy without one.",
}
_BINARY_SUFFIXES = {
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"),
    *(".rds", ".rda", ".rdata", ".parquet"),
}
_SAMPLE_BYTES = 4096
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
# Text can have a few kinds, as padding or between cells and rows.
_MOST_KINDS_OF_CONTROL = 3


def damaged(kind: str) -> InputError:
    """Return the error for a file that starts as this kind should, but is broken."""
    return InputError(
        f"The file cannot be read as {kind}: it is cut short or damaged. Check that it "
        "was saved in full, or save or download it again."
    )


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Replace whatever a library raises on a broken file, even a panic in Rust."""
    try:
        yield
    except (TidybootError, MemoryError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:
        raise damaged(kind) from None


def unpacked(content: bytes) -> bytes:
    """Undo any compression by gzip, bzip2 or xz."""
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, content):
            with reporting_damage("a compressed file"):
                return unpacked(decompress(content))
    return content


def kind_of(content: bytes, file: Path, encoding: str | None) -> str:
    """Return "text" or a key of `_SIGNATURES`, or raise for any other kind."""
    start = content[:_SAMPLE_BYTES]
    if start.startswith(b"PK\x03\x04"):
        _refuse_archive(content)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        _refuse_cut_workbook(content)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    for signature, what in _UNREAD.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{file.name!r} is {what}")
    is_text = _is_text(start, encoding)
    if file.suffix.lower() in _BINARY_SUFFIXES and not (
        is_text and start.count(b"\n") > 1
    ):
        raise InputError(
            f"{file.name!r} cannot be read: it does not start as a {file.suffix} file "
            "does. Check that it was saved in full, and which program made it."
        )
    if not is_text:
        raise InputError(
            f"{file.name!r} is not text, nor an Excel, R, SAS, SPSS, Stata, Parquet or "
            f"Arrow file. Check that it was saved in full. {_EXPORT}"
        )
    return "text"


def _refuse_archive(content: bytes) -> None:
    """Raise for a zip file that is not a workbook."""
    with reporting_damage("a workbook or zip archive"):
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if not any(
        name.lower().startswith(("xl/", "xl\\", "content.xml")) for name in names
    ):
        raise InputError(
            f"The file is a zip archive of {listing(names, 5)}, and not a workbook. If "
            "one of these is your table, unpack it and name that file."
        )


def _refuse_cut_workbook(content: bytes) -> None:
    """Raise if an .xls file ends before a sector that its index says is in use.

    The library that reads workbooks would panic, and print a page about it.
    """
    with reporting_damage("a workbook"):
        size = 1 << content[30]
        entries = size // 4
        for sector in struct.unpack_from("<109i", content, 76):
            if sector < 0:
                break
            index = struct.unpack_from(f"<{entries}i", content, (sector + 1) * size)
            # Each entry is the number of the next sector in a chain.
            if (max(index) + 1) * size >= len(content):
                raise damaged("a workbook")


def _is_text(start: bytes, encoding: str | None) -> bool:
    """Return True if some reading of these bytes has few control characters."""
    if start.startswith(
        (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
    ):
        return True
    if re.match(r"utf.?(16|32)", encoding or "", re.IGNORECASE):
        return True
    for half, wide in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if half.count(0) > len(half) / 2:
            text = start[:-2].decode(wide, "replace")[:-1]
            if text and not _CONTROL.search(text) and "\ufffd" not in text:
                return True
    text = start.decode(errors="replace")
    controls = _CONTROL.findall(text)
    if "\0" in controls and "\ufffd" in text[:-1] and encoding is None:
        return False
    is_mostly_printed = len(controls) <= len(text) / 2
    return is_mostly_printed and len(set(controls)) <= _MOST_KINDS_OF_CONTROL
