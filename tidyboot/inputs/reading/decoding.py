"""Turn the bytes of a text file into UTF-8.

A file does not say what its encoding is. The evidence is taken from the surest to the
weakest: the user's word, a byte-order mark or the zero bytes of UTF-16, valid UTF-8,
and last a guess among the usual code pages. A guess is reported with a word from the
file, so that the user can check its spelling.
"""

import codecs
import re
from contextlib import suppress

from tidyboot.errors import InputError
from tidyboot.inputs.reading.options import Notes

# UTF-32 comes first, as one of its marks starts with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_SAMPLE_BYTES = 4096
# Western text has an accent here and there, where other scripts have runs of them.
_LONGEST_WESTERN_RUN = 2
# The detector is often wrong about a word or two.
_FEWEST_BYTES_TO_DETECT = 200
_USUAL_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "mac_roman"),
    *("gb18030", "big5", "cp932", "cp949"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Return the text in UTF-8, with no byte-order mark."""
    encoding = encoding or _wide_encoding(content[:_SAMPLE_BYTES])
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"The file cannot be read as {encoding!r}: {error}. Pass another "
                "encoding=, such as 'cp1252', or save the file as UTF-8."
            ) from None
    elif not (content.isascii() or _reading(content, "utf-8")):
        content = _guess(content.removeprefix(codecs.BOM_UTF8), notes).encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _wide_encoding(start: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by its mark, or UTF-16 by its many zero bytes."""
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    for half, encoding in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if half.count(0) > len(half) / 2:
            return encoding
    return None


def _guess(content: bytes, notes: Notes) -> str:
    """Decode text that is not valid UTF-8, and note which encoding was used."""
    if b"\0" in content[:_SAMPLE_BYTES]:
        raise InputError(
            "The file is not text, nor an Excel, Stata, SPSS, Parquet or Arrow file. "
            "Save it as CSV from the program that made it."
        )
    text = content.decode(errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    if len(re.findall("[^\0-\x7f]", text)) >= 2 * strays:
        encoding = "UTF-8 with some cp1252"
        text = _STRAY_BYTE.sub(
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text
        )
    else:
        encoding = _code_page(content)
        text = content.decode(encoding)
    example = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    notes.add(
        f"The file is not UTF-8, and was read as {encoding}. If "
        f"{example[0] if example else text[:20]!r} is misspelt, pass encoding=."
    )
    return text


def _code_page(content: bytes) -> str:
    """Choose the likeliest older encoding, or raise with a sample of each."""
    from charset_normalizer import from_bytes

    # A few accents are too little for a detector, which then picks a rare code page.
    runs = re.findall(rb"[\x80-\xff]+", content)
    is_western = sum(map(len, runs)) <= _LONGEST_WESTERN_RUN * len(runs)
    if is_western and _reading(content, "cp1252"):
        return "cp1252"
    words = b" ".join(re.findall(rb"[\x80-\xff][@-\xff ]*", content))
    if len(words) >= _FEWEST_BYTES_TO_DETECT:
        best = from_bytes(words, cp_isolation=list(_USUAL_CODE_PAGES)).best()
        if best and _reading(content, best.encoding):
            return best.encoding
    readings = [
        f"encoding={name!r} for {text[:12]!r}"
        for name in _USUAL_CODE_PAGES
        if _reading(content, name) and (text := words[:24].decode(name, "ignore"))
    ]
    raise InputError(
        "The file is not UTF-8, and its encoding cannot be told from its text. Save it "
        f"as UTF-8, or pass the encoding that spells it rightly: {', '.join(readings)}."
    )


def _reading(content: bytes, encoding: str) -> str:
    """Return the decoded text, or "" if it is not valid in this encoding."""
    with suppress(UnicodeDecodeError):
        return content.decode(encoding)
    return ""
