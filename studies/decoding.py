"""From the bytes of a user's file to its text, whatever program saved it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from oed.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
_ZIP = b"PK\3\4"
_NOT_TEXT = "this is not a text file, or it is damaged. Save it as plain UTF-8 text."
# Two kana or common kanji in a row. In Windows-1252 they would be letters between stray signs.
_JAPANESE = re.compile(rb"(?:[\x82\x83\x88-\x98][\x40-\x7e\x80-\xfc]){2}")

# Only forms that mean the same. Unicode's own folding would turn ten to the fourth into 104.
_PLAIN_SIGNS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys((0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000), ord(" ")),
    **dict.fromkeys((0x2212, 0x2013), ord("-")),
    **dict.fromkeys((0x200B, 0xFEFF)),
}

CODE_PAGES = {
    "Shift-JIS": "cp932",
    "GBK": "gb18030",
    "Big5": "cp950",
    "EUC-KR": "cp949",
    "Windows-1252": "cp1252",
    "Windows-1250": "cp1250",
    "Windows-1251": "cp1251",
    "Windows-1253": "cp1253",
    "Windows-1254": "cp1254",
    "DOS 850": "cp850",
    "Mac Roman": "mac-roman",
}
"""What programs save in when they do not save Unicode. No mark in a file tells them apart."""


class Decoded(NamedTuple):
    """Text with Unix line ends, and the code page that had to be assumed for it, if any."""

    text: str
    assumed: str | None


def decode(data: bytes) -> Decoded:
    """Read Unicode in any form, or else Shift-JIS if it looks Japanese, or else Windows-1252."""
    text, assumed = _characters(data)
    text = text.rstrip("\0\x1a")  # what a memory card or DOS leaves after the end
    if "\0" in text or data.startswith(_ZIP):
        raise InputError(_NOT_TEXT)
    return Decoded(_unix_lines(text), assumed)


def plain_signs(text: str) -> str:
    """Return text with full-width forms, typographic spaces and minus signs as those of ASCII."""
    return text if text.isascii() else text.translate(_PLAIN_SIGNS)


def readings(data: bytes) -> Iterator[Decoded]:
    """Yield the text under each code page in which the bytes are valid."""
    for name, codec in CODE_PAGES.items():
        try:
            yield Decoded(_unix_lines(data.decode(codec)), name)
        except UnicodeDecodeError:
            continue


def respellings(text: str, assumed: str | None) -> list[str]:
    """Return what ``text`` would read as, had another code page been assumed."""
    if assumed is None or text.isascii():
        return []
    return [other.text for other in readings(text.encode(CODE_PAGES[assumed], "replace"))]


def _characters(data: bytes) -> Decoded:
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return Decoded(data.decode(encoding or "utf-8-sig"), None)
    except UnicodeDecodeError:
        if encoding:
            raise InputError(_NOT_TEXT) from None
    if _JAPANESE.search(data):
        with suppress(UnicodeDecodeError):
            return Decoded(data.decode("cp932"), "Shift-JIS")
    # Byte by byte, so that a UTF-8 file with one line pasted from elsewhere keeps the rest.
    mixed = data.decode("utf-8-sig", "surrogateescape")
    western = re.sub("[\udc80-\udcff]+", lambda bytes_: bytes_[0].translate(_WESTERN), mixed)
    return Decoded(western, "Windows-1252")


def _unix_lines(text: str) -> str:
    if "\r\r\n" in text:  # a Windows line end, translated once more
        text = re.sub(r"(?<!\r)\r+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")
