"""Rank the older encodings by how well they spell a file's words.

Nearly any bytes are valid in nearly any code page, but the wrong one gives words that
nobody writes: "Wroc³aw" with a symbol in the middle, "Ìîñêâà" with accents alone, or
rare Chinese characters glued to Latin letters. Each encoding is charged for the bytes
of such words. This works on a few words, where a statistical detector needs pages.
"""

import re
from itertools import islice

_MOST_WORDS = 2000
# The second byte of an East Asian character can be any of these.
_WORD = re.compile(rb"(?<![@-\xff])[@-\x7f]*+[\x80-\xff][@-\xff]*")
_LETTER = r"[^\W\d_²³¹¼½¾]"
_JOINERS = "\xa0\xad\xb4\u2018\u2019\u2013\u2014“”…•·°\xd7®™"
_ODD_LATIN = re.compile(
    r"[¤¦¨¬¯\xb8ƒ\u02c6\u02dc\u02d8-\u02ddˇ\ufffd]"
    # A symbol between letters, unless it follows the m of a unit.
    rf"|{_LETTER}(?<!\bm)(?:(?!{_LETTER})[^\0-\x7f{_JOINERS}])+{_LETTER}"
    r"|[a-z][À-ÖØ-ÞŒŠŽŸ]|[À-ÖØ-öø-\u017f]{4}"
    # Czech, as cp1252 spells it.
    r"|ì[a-z]|[øèØÈ][íáì]"
)
_LATIN = ("cp1252", "cp1250", "mac_roman")
_ALPHABETS = {
    "cp1251": "[\u0410-\u044fЁёЄєЇїҐґЎўЂђЉљЊњЋћЏџ\u0406\u0456\u0408\u0458]+",
    "cp1253": "[\u0386-\u03ce]+",
    "cp1255": "[\u05d0-\u05ea]+",
    "cp1256": "[\u0621-\u06d2]+",
}
# Each standard puts its punctuation and its everyday characters in blocks of their own.
_EVERYDAY = {
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "big5": rb"[\xa1-\xc6].",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
}
CODE_PAGES = (*_LATIN, *_ALPHABETS, *_EVERYDAY)


def telling_words(content: bytes) -> list[bytes]:
    """Return the first distinct words that are not plain ASCII."""
    found = islice(_WORD.finditer(content), _MOST_WORDS)
    return list(dict.fromkeys(word[0] for word in found))


def weight(word: bytes) -> int:
    """Count the bytes that are not ASCII."""
    return sum(byte > 0x7F for byte in word)


def oddness(words: list[bytes], encoding: str) -> float:
    """Count the bytes, other than ASCII, that this encoding spells implausibly."""
    return sum(
        weight(word) * _odd_share(word.decode(encoding, "replace"), encoding)
        for word in words
    )


def _odd_share(word: str, encoding: str) -> float:
    """Return how much of a word is implausible, from 0 to 1."""
    foreign = [each for each in word if not each.isascii()]
    if encoding in _EVERYDAY:
        if re.search("[a-z][^\0-\x7f]|[^\0-\x7f][a-z]|^[A-Z][^\0-\x7f]$", word):
            return 1
        codes = [each.encode(encoding, "replace") for each in foreign]
        return sum(not re.match(_EVERYDAY[encoding], c) for c in codes) / len(codes)
    has_letters = any(map(str.isalpha, foreign))
    if encoding in _LATIN:
        has_no_plain = len(set(foreign) - set("«»")) > 1 and not re.search(
            "[A-Za-z]", word
        )
        return bool(_ODD_LATIN.search(word)) or (has_letters and has_no_plain)
    if re.search(
        f"[A-Za-z][^\0-\x7f{_JOINERS}«»]|[^\0-\x7f{_JOINERS}«»][A-Za-z]", word
    ):
        return 1
    parts = re.findall(f"{_LETTER}+", word)
    return bool(_ODD_LATIN.search(word)) or not all(
        re.fullmatch(_ALPHABETS[encoding], part)
        and (part[1:] == part[1:].lower() or part.isupper())
        for part in parts
        if not part.isascii()
    )
