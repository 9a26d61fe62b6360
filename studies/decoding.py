"""From the bytes of a user's file to its text, whatever program saved it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from oed import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Windows gives its five unused bytes the code points of the same numbers, which Python does not.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_LINE_THAT_IS_NOT_UTF8 = re.compile("(?m)^.*[\udc80-\udcff].*")
_ZIP = b"PK\3\4"
_NOT_TEXT = "this is not a text file, or it is damaged"
_SAVE_AGAIN = "Save it as plain UTF-8 text."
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
    if data.startswith(_ZIP):
        raise InputError(f"{_NOT_TEXT}. {_SAVE_AGAIN}")
    text = _unix_lines(text)
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise InputError(f"{_NOT_TEXT}: line {line} holds a zero byte. {_SAVE_AGAIN}")
    return Decoded(text, assumed)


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
    if assumed == "Windows-1252":
        data = bytes(max(_WESTERN.find(character), 0) for character in text)
    else:
        data = text.encode(CODE_PAGES[assumed], "replace")
    return [other.text for other in readings(data)]


def _characters(data: bytes) -> Decoded:
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return Decoded(data.decode(encoding or "utf-8-sig"), None)
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{_NOT_TEXT}. {_SAVE_AGAIN}") from None
    if _JAPANESE.search(data):
        with suppress(UnicodeDecodeError):
            return Decoded(data.decode("cp932"), "Shift-JIS")
    # Line by line, so that a UTF-8 file with one line pasted from elsewhere keeps the rest.
    mixed = data.decode("utf-8-sig", "surrogateescape")
    return Decoded(_LINE_THAT_IS_NOT_UTF8.sub(_as_western, mixed), "Windows-1252")


def _as_western(line: re.Match[str]) -> str:
    return codecs.charmap_decode(line[0].encode(errors="surrogateescape"), "strict", _WESTERN)[0]


def _unix_lines(text: str) -> str:
    if "\r\r\n" in text:  # a Windows line end, translated once more
        text = re.sub(r"(?<!\r)\r+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")
