"""Which columns a name means."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence

from studies.decoding import respellings

UNIT_SUFFIX = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)$")


def matches(
    wanted: str, names: Sequence[str], labels: Sequence[Sequence[str]], code_page: str | None
) -> list[int]:
    """Return the columns that pass the strictest comparison which any column passes."""
    joined = [_runs(own) for own in labels]
    # Of the code pages that the file could be in, the name that is asked for picks one.
    recoded = [[other for text in own for other in respellings(text, code_page)] for own in joined]
    bare = [[UNIT_SUFFIX.sub("", text) for text in own] for own in joined]
    spellings = ([[name] for name in names], joined, recoded, bare)
    # Letter case is the last thing to be forgiven: "t" means "t (s)" rather than "T".
    forms: list[Callable[[str], str]] = [str.strip, squeezed, _folded]
    for form, known in itertools.product(forms, spellings):
        key = form(wanted)
        if found := [n for n, own in enumerate(known) if key and key in map(form, own)]:
            return found
    return []


def squeezed(name: str) -> str:
    """Return a name without its spacing and quotes, and without the brackets around its unit."""
    return re.sub(r'[\s_/()\[\]"\u200b\ufeff]+', "", unicodedata.normalize("NFKC", name))


def _folded(name: str) -> str:
    return squeezed(name).casefold()


def _runs(labels: Sequence[str]) -> list[str]:
    """Return each label, and each run of them: a group with its name, a name with its unit."""
    ends = itertools.combinations(range(len(labels) + 1), 2)
    return [" ".join(labels[start:stop]) for start, stop in ends]
