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
from typing import TypeVar

import numpy as np

from oed.arrays import Array, Keys, compiled
from oed.sampling.directions import DIGITS, direction_numbers

_Bits = TypeVar("_Bits", np.uint64, Keys)

_TABLE_DIGITS = 12
_BITS_OF_ONE = np.uint64(0x3FF << 52)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@functools.lru_cache(maxsize=256)
def root_key(seed: int, *labels: str) -> Keys:
    """Return the key, shape (1,), of the stream that `labels` name under `seed`."""
    # These are the words of a seed and a spawn key, which NumPy takes twice as long to lay out.
    words = [
        int(seed) >> low & 0xFFFFFFFF for low in range(0, max(int(seed).bit_length(), 128), 32)
    ]
    words += [zlib.crc32(label.encode()) for label in labels]
    return np.random.SeedSequence(np.array(words, np.uint32)).generate_state(1, np.uint64)


def child_keys(keys: Keys, start: int, stop: int) -> Keys:
    """Return children `start` to `stop` of each key, those of one parent together."""
    steps = np.arange(start + 1, stop + 1, dtype=np.uint64) * _GOLDEN
    # Hashing twice keeps the children apart from the keys of the coordinates.
    return _mix_all(_mix_all(keys[:, None] + steps)).ravel()


def sobol(keys: Keys, start: int, stop: int, dimension: int) -> Array:
    """Return points `start` to `stop` of one scrambled Sobol' sequence per key.

    Returns
    -------
    array of shape (len(keys), stop - start, dimension)
        Strictly inside the unit cube. Each coordinate is contiguous in memory.
    """
    depth = (stop - 1).bit_length()  # Digits that can be nonzero before scrambling.
    tabled = min(max((stop - start - 1).bit_length(), 1), _TABLE_DIGITS)
    points = np.empty((dimension, len(keys), stop - start))
    lines, tables = np.empty((2, stop - start), np.uint64), np.empty((2, 1 << tabled), np.uint64)
    _scramble(
        direction_numbers(dimension, depth), keys, start, depth, tabled, lines, tables, points
    )
    return points.transpose(1, 2, 0)


def seeded_sobol(count: int, dimension: int, seed: int, *labels: str) -> Array:
    """Return the first points, shape (count, dimension), of the stream that `labels` name."""
    return sobol(root_key(seed, *labels), 0, count, dimension)[0]


def uniform(keys: Keys, start: int, stop: int, dimension: int) -> Array:
    """Return independent uniform points, addressed and laid out like those of `sobol`."""
    points = np.empty((dimension, len(keys), stop - start))
    _write_independent(keys, start, points)
    return points.transpose(1, 2, 0)


def _mix_all(bits: _Bits) -> _Bits:
    """Hash each 64 bits with the finalizer of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_mix = compiled(_mix_all)


@compiled
def _child(key: np.uint64, index: int) -> np.uint64:
    return _mix(key + np.uint64(index + 1) * _GOLDEN)


@compiled
def _to_unit(bits: np.uint64) -> float:
    """Return the centre of the cell of width 2^-52, which is never 0 or 1."""
    one_to_two = np.uint64((bits >> np.uint64(12)) | _BITS_OF_ONE).view(np.float64)
    return float(one_to_two - (1 - 2.0**-53))


@compiled
def _draw(key: np.uint64, stem: np.uint64) -> np.uint64:
    """Return the random bits of a stem, which is written in the leading digits."""
    return _mix(key + (stem >> np.uint64(64 - DIGITS)) * _GOLDEN)


@compiled
def _splice(earlier: np.uint64, later: np.uint64, digit: np.uint64) -> np.uint64:
    """Return `earlier` down to the one digit that is set in `digit`, and `later` below it."""
    return earlier ^ ((earlier ^ later) & (digit - np.uint64(1)))


@compiled
def _scramble(
    directions: Array,
    keys: Keys,
    start: int,
    depth: int,
    tabled: int,
    lines: Array,
    tables: Array,
    points: Array,
) -> None:
    """Write the `points`. `lines`, and `tables` for stems of `tabled` digits, are scratch."""
    dimension, count, shift = len(points), points.shape[2], np.uint64(64 - tabled)
    plain, flips, draws, table = lines[0], lines[1], tables[0], tables[1]
    for axis in range(dimension):
        _fill_plain(directions[axis], start, plain)
        for row in range(len(keys)):
            key = _child(keys[row], axis)
            for cell in range(len(draws)):
                draws[cell] = _draw(key, np.uint64(cell) << shift)
            table[0] = draws[0]
            for cell in range(1, len(table)):
                # Digits up to a stem's last 1 are flipped as for the stem without that 1.
                parent = np.uint64(cell & (cell - 1))
                table[cell] = _splice(table[parent], draws[cell], np.uint64(cell & -cell) << shift)
            for index in range(count):
                flips[index] = table[plain[index] >> shift]
            for length in range(tabled + 1, depth + 1):
                digit = np.uint64(1) << np.uint64(64 - length)
                for index in range(count):
                    stem = plain[index] & ~(digit - np.uint64(1))
                    entered = _splice(flips[index], _draw(key, stem), digit)
                    flips[index] = entered if stem & digit else flips[index]
            for index in range(count):
                points[axis, row, index] = _to_unit(plain[index] ^ flips[index])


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
def _write_independent(keys: Keys, start: int, points: Array) -> None:
    for axis in range(len(points)):
        for row in range(len(keys)):
            key = _child(keys[row], axis)
            for index in range(points.shape[2]):
                points[axis, row, index] = _to_unit(_child(key, start + index))
