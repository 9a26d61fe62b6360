"""Sobol' points under Owen's nested scrambling, and plain Monte Carlo points, from keys.

A key is 64 bits that name one randomization. Keys are derived from the seed and from labels
such as the replicate and the outer index, so any rank can produce any block of any point set,
and a point set can be extended later.

Owen's scramble flips each binary digit of a coordinate at random, independently for every
value of the digits before it: one random bit per node of a binary tree. Call a path that ends
in a 1, or is empty, a *stem*. Every node lies on exactly one path "stem, then only zeros", so
one hash per stem supplies independent bits to all nodes. A table of the short stems then
makes the cost about one hash per coordinate, instead of one per digit.
"""

from __future__ import annotations

import functools
import zlib

import numpy as np

from oed.arrays import Array, Keys, compiled
from oed.sampling.directions import DIGITS, direction_numbers

_TABLE_DIGITS = 12
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ALL_ONES = np.uint64(2**64 - 1)


@functools.lru_cache(maxsize=256)
def root_key(seed: int, *labels: str) -> Keys:
    """Return the key, shape (1,), of the stream that `labels` name under `seed`."""
    path = [zlib.crc32(label.encode()) for label in labels]
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)


def child_keys(keys: Keys, start: int, stop: int) -> Keys:
    """Return children `start` to `stop` of each key, those of one parent together."""
    return _children(keys, start, stop)


def sobol(keys: Keys, start: int, stop: int, dimension: int) -> Array:
    """Return points `start` to `stop` of one scrambled Sobol' sequence per key.

    Returns
    -------
    array of shape (len(keys), stop - start, dimension)
        Strictly inside the unit cube. Each coordinate is contiguous in memory.
    """
    directions = direction_numbers(dimension, (stop - 1).bit_length())
    return _scramble(directions, keys, start, stop).transpose(1, 2, 0)


def uniform(keys: Keys, start: int, stop: int, dimension: int) -> Array:
    """Return independent uniform points, addressed and laid out like those of `sobol`."""
    return _independent(keys, start, stop, dimension).transpose(1, 2, 0)


@compiled
def _mix(bits: np.uint64) -> np.uint64:
    """Hash 64 bits with the finalizer of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def _child(key: np.uint64, index: int) -> np.uint64:
    return _mix(key + np.uint64(index + 1) * _GOLDEN)


@compiled
def _children(keys: Keys, start: int, stop: int) -> Keys:
    children = np.empty(len(keys) * (stop - start), np.uint64)
    for parent in range(len(keys)):
        for index in range(start, stop):
            # Hashing twice keeps the children apart from the keys of the coordinates.
            children[parent * (stop - start) + index - start] = _mix(_child(keys[parent], index))
    return children


@compiled
def _to_unit(bits: np.uint64) -> float:
    """Return the centre of the cell of width 2^-52, which is never 0 or 1."""
    return (np.int64(bits >> np.uint64(11)) | 1) * 2.0**-53  # type: ignore[return-value]


@compiled
def _enter_stem(flips: np.uint64, key: np.uint64, stem: np.uint64, length: int) -> np.uint64:
    """Keep the flips of the first `length` digits, and draw the later ones from `stem`."""
    later = _ALL_ONES >> np.uint64(length)
    return (flips & ~later) | (_mix(key + (stem >> np.uint64(64 - DIGITS)) * _GOLDEN) & later)


@compiled
def _scramble(directions: Array, keys: Keys, start: int, stop: int) -> Array:
    dimension, count = directions.shape[0], stop - start
    depth = 0  # Digits that can be nonzero before scrambling.
    while (1 << depth) < stop:
        depth += 1
    tabled = 1
    while (1 << tabled) < count and tabled < _TABLE_DIGITS:
        tabled += 1
    shift = np.uint64(64 - tabled)

    points = np.empty((dimension, len(keys), count))
    plain = np.empty(count, np.uint64)
    table = np.empty(1 << tabled, np.uint64)
    for axis in range(dimension):
        _fill_plain(directions[axis], start, plain)
        for row in range(len(keys)):
            key = _child(keys[row], axis)
            table[0] = _mix(key)
            for length in range(1, tabled + 1):
                step = 1 << (tabled - length)
                for cell in range(step, 1 << tabled, 2 * step):
                    stem = np.uint64(cell) << shift
                    table[cell] = _enter_stem(table[cell - step], key, stem, length)
            for index in range(count):
                digits = plain[index]
                flips = table[digits >> shift]
                for length in range(tabled + 1, depth + 1):
                    last = np.uint64(64 - length)
                    entered = _enter_stem(flips, key, (digits >> last) << last, length)
                    flips = entered if (digits >> last) & np.uint64(1) else flips
                points[axis, row, index] = _to_unit(digits ^ flips)
    return points


@compiled
def _fill_plain(directions: Array, start: int, plain: Array) -> None:
    """Write one unscrambled coordinate of the points from `start` on, in Gray-code order."""
    digits = np.uint64(0)
    for digit in range(len(directions)):
        if ((start ^ (start >> 1)) >> digit) & 1:
            digits ^= directions[digit]
    plain[0] = digits
    for index in range(1, len(plain)):
        digit = 0
        while not ((start + index) >> digit) & 1:
            digit += 1
        digits ^= directions[digit]
        plain[index] = digits


@compiled
def _independent(keys: Keys, start: int, stop: int, dimension: int) -> Array:
    points = np.empty((dimension, len(keys), stop - start))
    for axis in range(dimension):
        for row in range(len(keys)):
            key = _child(keys[row], axis)
            for index in range(start, stop):
                points[axis, row, index - start] = _to_unit(_child(key, index))
    return points
