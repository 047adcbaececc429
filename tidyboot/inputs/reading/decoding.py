"""Turn the bytes of a text file into UTF-8.

A file does not say what its encoding is. The evidence is taken from the surest to the
weakest: the user's word, a byte-order mark or the zero bytes of UTF-16, valid UTF-8,
and last a guess among the usual code pages. A guess is reported with a word from the
file, as it and its likely rivals spell it, so that the user can check.
"""

import codecs
import re
from contextlib import suppress

from tidyboot.errors import InputError
from tidyboot.inputs.reading.code_pages import (
    CODE_PAGES,
    oddness,
    telling_words,
    weight,
)
from tidyboot.inputs.reading.options import Notes

# UTF-32 comes first, as one of its marks starts with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_SAMPLE_BYTES = 4096
# cp1252 is so much the commonest that it is forgiven one odd byte, and wins a tie.
_HEAD_STARTS = {"cp1252": 1.5, "mac_roman": -0.5}
# Shares of the text: encodings this close to the best are tied, or are worth naming.
_TIED, _WORTH_NAMING = 0.05, 0.5
# The detector is often wrong about a word or two.
_FEWEST_BYTES_TO_DETECT = 200
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_STRAY_IN_A_RUN = re.compile(
    "[\udc80-\udcff](?=[^\0-\x7f])|(?<=[^\0-\x7f\udc80-\udcff])[\udc80-\udcff]"
)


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
    # A short East Asian text can be half valid UTF-8 by chance, but its stray bytes are
    # not alone among ASCII, as those of a pasted Western word are.
    is_mostly_valid = len(re.findall("[^\0-\x7f]", text)) >= 2 * strays
    if is_mostly_valid and len(_STRAY_IN_A_RUN.findall(text)) <= strays / 2:
        text = _STRAY_BYTE.sub(
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text
        )
        encoding, rivals = "UTF-8 with some cp1252", []
    else:
        encoding, *rivals = _code_pages(content)
        text = content.decode(encoding)
    found = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    example, advice = found[0] if found else text[:20], "encoding="
    if rivals:
        spellings = _spellings(telling_words(content), [encoding, *rivals])
        example = spellings.pop(encoding)
        advice = _choices(spellings) or advice
    notes.add(
        f"The file is not UTF-8, and was read as {encoding}. If {example!r} is "
        f"misspelt, pass {advice}."
    )
    return text


def _code_pages(content: bytes) -> list[str]:
    """List the likely older encodings, best first, or raise if none stands out."""
    from charset_normalizer import from_bytes

    words = telling_words(content)
    size = sum(map(weight, words))
    odd = {
        name: (oddness(words, name) - _HEAD_STARTS.get(name, 0)) / size
        for name in CODE_PAGES
        if _reading(content, name)
    }
    ranked = sorted(odd, key=odd.__getitem__)
    least = max(odd[ranked[0]], 0)
    likely = [name for name in ranked if odd[name] <= least + _WORTH_NAMING]
    tied = [name for name in ranked if odd[name] <= odd[ranked[0]] + _TIED]
    if least < _WORTH_NAMING:
        best = "cp1252" if "cp1252" in tied else tied[0] if len(tied) == 1 else None
        text = b" ".join(re.findall(rb"[\x80-\xff][@-\xff ]*", content))
        if not best and len(text) >= _FEWEST_BYTES_TO_DETECT:
            detected = from_bytes(text, cp_isolation=tied).best()
            best = detected.encoding if detected else None
        if best in tied:
            return list(dict.fromkeys([best, *likely]))
    raise InputError(
        "The file is not UTF-8, and its encoding cannot be told from its text. Save it "
        "as UTF-8, or pass the encoding that spells it rightly: "
        f"{_choices(_spellings(words, ranked))}."
    )


def _spellings(words: list[bytes], encodings: list[str]) -> dict[str, str]:
    """Spell the word that best tells the encodings apart, once in each way."""

    def spell(word: bytes) -> dict[str, str]:
        ways = {word.decode(name, "replace")[:20]: name for name in reversed(encodings)}
        spelt = {name: text for text, name in ways.items()}
        return {name: spelt[name] for name in encodings if name in spelt}

    return max(map(spell, words), key=len)


def _choices(spellings: dict[str, str]) -> str:
    return ", ".join(f"encoding={n!r} for {text!r}" for n, text in spellings.items())


def _reading(content: bytes, encoding: str) -> str:
    """Return the decoded text, or "" if it is not valid in this encoding."""
    with suppress(UnicodeDecodeError):
        return content.decode(encoding)
    return ""
