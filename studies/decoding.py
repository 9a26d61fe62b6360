"""From the bytes of a user's file to its text, whatever program saved it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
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
_FULL_WIDTH_KANA = re.compile("[\u3041-\u30fa]{2}")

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
    """Read Unicode in any form, or else Shift-JIS if there are kana, or else Windows-1252."""
    text, assumed = _characters(data)
    text = text.rstrip("\0\x1a")  # what a memory card or DOS leaves after the end
    if "\0" in text or data.startswith(_ZIP):
        raise InputError(_NOT_TEXT)
    return Decoded(_unix_lines(text), assumed)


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
    japanese = data.decode("cp932", "replace")
    if "\ufffd" not in japanese and _FULL_WIDTH_KANA.search(japanese):
        return Decoded(japanese, "Shift-JIS")
    # Byte by byte, so that a UTF-8 file with one line pasted from elsewhere keeps the rest.
    mixed = data.decode("utf-8-sig", "surrogateescape")
    western = re.sub("[\udc80-\udcff]+", lambda bytes_: bytes_[0].translate(_WESTERN), mixed)
    return Decoded(western, "Windows-1252")


def _unix_lines(text: str) -> str:
    if "\r\r\n" in text:  # a Windows line end, translated once more
        text = re.sub(r"(?<!\r)\r+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")
