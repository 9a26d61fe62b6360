"""A cache that is limited by its bytes, and drops what was least recently used."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])

#: What Python takes for an entry besides the contents of its arrays.
_OVERHEAD = 500


class ArrayCache(Generic[_Arrays]):
    """It holds tuples of arrays. Nobody may write to the arrays."""

    def __init__(self, most_bytes: int) -> None:
        self._left = most_bytes
        self._entries: OrderedDict[Hashable, tuple[_Arrays, int]] = OrderedDict()

    def get(self, key: Hashable) -> _Arrays | None:
        """Return what was kept under `key`, if it still is."""
        if (entry := self._entries.get(key)) is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def keep(self, key: Hashable, arrays: _Arrays, key_bytes: int = 0) -> _Arrays:
        """Keep the arrays under a new `key`, and return them."""
        size = _OVERHEAD + key_bytes + sum(getattr(array, "nbytes", 0) for array in arrays)
        self._entries[key] = arrays, size
        self._left -= size
        while self._left < 0:
            self._left += self._entries.popitem(last=False)[1][1]
        return arrays
