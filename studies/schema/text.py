"""Read TOML as editors, word processors and other systems leave it."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

from oed import InputError
from studies import limits
from studies.decoding import Decoded, decode, plain_signs, readings
from studies.errors import nearest, warn
from studies.inputs import follow, why_absent

_STRING_OR_COMMENT = re.compile(
    r'("""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#[^\n]*)', re.S
)
_FLAT_ARRAY = re.compile(r"\[([^\[\]{}]*)\]")
_COMMA_NUMBER = r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?"

_SYNTAX_HINTS = (
    (
        r"=[^\"'#]*[\xb2\xb3\xb9\u2070-\u207b]",
        "Write a power of ten as 1e4, not with raised digits.",
    ),
    (r"=[^\"'#]*[\xbc-\xbe\u2150-\u215e]", "Write a fraction as a decimal number."),
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'Replace the curly quotes by straight ones (").'),
    (r'"[^"]*\\', "In double quotes a backslash starts an escape: write paths with '/'."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A decimal point needs a digit on both sides: 0.5, 1.0."),
    (r"=\s*(#.*)?$", "The key has no value: give it one, or remove the line."),
    (r"=\s*\d+\s*/\s*\d", 'Write a fraction in quotes ("1/16") or as a decimal number.'),
    (r"=\s*[+-]?\d[\d.eE+-]*\s*[^\W\deE_]", 'A number with its unit needs quotes: "10 mm".'),
    (r"=\s*[^\W\d]", 'Text needs quotes: key = "text".'),
)


def read_toml(path: Path, data: bytes | None = None) -> dict[str, Any]:
    """Return the tables of a TOML file, or of its `data`, whatever the encoding and line ends."""
    data = read_bytes(path) if data is None else data
    try:
        return _parse(path, decode(data))
    except InputError as error:
        # In these code pages the second byte of a character may be that of a backslash.
        if "\\" in str(error) and (pages := _code_pages_that_parse(data)):
            raise InputError(
                f"the file is not UTF-8, but {' or '.join(pages)}. Save it as UTF-8."
            ) from error
        raise


def _code_pages_that_parse(data: bytes) -> list[str]:
    pages = []
    for text, page in readings(data) if decode(data).assumed else ():
        with suppress(ValueError, RecursionError):
            tomllib.loads(text)
            pages.append(str(page))
    return pages


def _parse(path: Path, decoded: Decoded) -> dict[str, Any]:
    text, guessed = decoded.text, bool(decoded.assumed)
    pieces = _STRING_OR_COMMENT.split(text)
    pieces[::2] = map(_tidy, pieces[::2])
    text = "".join(pieces)

    strings = (piece for piece in pieces[1::2] if not piece.startswith("#"))
    doubtful = next((string for string in strings if guessed and not string.isascii()), None)
    if doubtful:
        warn(
            f"{path} is not UTF-8, so it was read as {decoded.assumed}. If {doubtful} is not what "
            "you wrote, save the file as UTF-8."
        )
    pieces[1::2] = ("\n" * piece.count("\n") for piece in pieces[1::2])
    bare = "".join(pieces)
    _refuse_commas_in_arrays(bare)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError("the brackets are nested too deeply to be a study.") from None
    except ValueError as error:
        raise _explain_syntax(str(error), text, bare, guessed) from error
    if not tables:
        raise InputError("the file is empty. `oed init` writes a study to start from.")
    return tables


def locate(name: str, folder: Path) -> Path:
    """Return the file that a study in ``folder`` means by ``name``."""
    # Windows writes backslashes, and macOS stores accents as separate characters.
    slashed = name.strip().replace("\\", "/")
    spellings = (name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD")))
    try:
        for spelling in spellings:
            if (path := follow(spelling, folder)).is_file():
                return path
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot look for {name!r}: {error}") from error
    if lack := why_absent(slashed, folder):
        raise InputError(lack)
    raise InputError(
        f"there is no file {folder / slashed}.{_similar_file(folder / slashed)} "
        "Paths are relative to the study file."
    )


def _similar_file(path: Path) -> str:
    match = nearest(path.name, (entry.name for entry in path.parent.glob("*")))
    return f" Did you mean '{match}'?" if match else ""


def read_bytes(path: Path) -> bytes:
    """Return the content of a study file."""
    try:
        with path.open("rb") as stream:
            data = stream.read(limits.STUDY_BYTES + 1)
    except FileNotFoundError:
        remedy = _similar_file(path) or " `oed init` writes a study to start from."
        raise InputError(f"there is no such file.{remedy}") from None
    except OSError as error:
        raise InputError(f"cannot read the study file: {error.strerror}.") from error
    if len(data) > limits.STUDY_BYTES:
        raise InputError(
            f"the file is over the limit of {limits.STUDY_BYTES >> 20} MiB for a study. "
            "Write long sweeps as ranges, or run them from a script."
        )
    return data


def _tidy(code: str) -> str:
    """Mend, outside strings and comments, what can mean only one thing."""
    code = re.sub(r"(?m)^```\w*[ \t]*$", "", plain_signs(code))
    return re.sub(r"(?i)(=[ \t]*)(true|false)\b", lambda m: m[1] + m[2].lower(), code)


def _refuse_commas_in_arrays(bare: str) -> None:
    """Catch ``[1,5, 2,5]``, which TOML would silently read as four numbers."""
    for array in _FLAT_ARRAY.finditer(bare):
        entries = re.split(r"[,;]\s+", array[1].strip())
        suspect = next((entry for entry in entries if re.fullmatch(_COMMA_NUMBER, entry)), None)
        if suspect and len(entries) > 1:
            raise InputError(
                f"line {bare.count(chr(10), 0, array.start()) + 1}: {decimal_comma(suspect)} "
                "If two numbers are meant, put a space after the comma.",
                key=_key_before(bare[: array.start()]),
            )


def decimal_comma(number: str) -> str:
    """Return the complaint about a number written with a comma."""
    return (
        f"{number} has a decimal comma. Write {number.replace(',', '.')} with a point, "
        "and no thousands separators."
    )


def _key_before(bare: str) -> str | None:
    """Return the dotted key whose value is being written where ``bare`` ends."""
    table, key = "", ""
    for line in bare.split("\n"):
        if header := re.fullmatch(r"\s*\[+\s*([^\W\d][\w.]*)\s*\]+\s*", line):
            table, key = header[1], ""
        elif assignment := re.match(r"\s*([\w.-]+)\s*=", line):
            key = assignment[1]
    return ".".join(filter(None, (table, key))) or None


def _explain_syntax(message: str, text: str, bare: str, guessed: bool) -> InputError:
    place = re.search(r"at line (\d+)", message)
    if place is None:
        return InputError(f"this is not valid TOML: {message}. Close every bracket and quote.")
    number = int(place[1])
    line, bare_lines = text.split("\n")[number - 1].strip(), bare.split("\n")[:number]
    if re.search("overwrite|twice", message):
        hint = "This is given twice: keep one."
    elif guessed and not line.partition("#")[0].isascii():
        hint = "The file is in a code page that cannot be told from its bytes: save it as UTF-8."
    elif comma := re.search(rf"(?<![\w.]){_COMMA_NUMBER}", bare_lines[-1]):
        hint = decimal_comma(comma[0])
    else:
        hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
        hint = next(hints, "Check the brackets, quotes and commas here and on the line above.")
    return InputError(
        f"line {number}, `{line[:120]}`, is not valid TOML: {message}. {hint}",
        key=_key_before("\n".join(bare_lines)),
    )
