"""The direction numbers of the Sobol' sequence (Joe and Kuo, 2008), taken from SciPy."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np
import scipy

from oed.arrays import Array
from oed.errors import InputError

#: SciPy holds direction numbers for this many dimensions.
MAX_DIMENSION = 21201
DIGITS = 30

_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def check_dimension(dimension: int, what: str) -> None:
    """Refuse more dimensions than the Sobol' sequence has."""
    if dimension > MAX_DIMENSION:
        raise InputError(
            f"{what} has {dimension} dimensions, past the limit of {MAX_DIMENSION} of the "
            "Sobol' sequence; use fewer"
        )


@functools.lru_cache(maxsize=256)
def direction_numbers(dimension: int, count: int) -> Array:
    """Return at least `count` numbers for each dimension, as the leading digits of 64 bits."""
    check_dimension(dimension, "the integral")
    # Importing scipy.stats takes longer than most estimates, so its table is read directly.
    numbers = from_table(dimension) if _TABLE.exists() else from_sequence(dimension, count)
    return numbers << np.uint64(64 - DIGITS)


def from_table(dimension: int) -> Array:
    """Extend SciPy's initial numbers by the recurrence of each primitive polynomial."""
    polynomials, initial = _read_table()
    rows = [[1] * DIGITS]
    for polynomial, first in zip(polynomials[1:dimension].tolist(), initial[1:], strict=False):
        degree = polynomial.bit_length() - 1
        row = first[:degree].tolist()
        while len(row) < DIGITS:
            number = row[-degree]
            for lag in range(1, degree + 1):
                number ^= (polynomial >> (degree - lag) & 1) * (row[-lag] << lag)
            row.append(number)
        rows.append(row)
    return np.array(rows, np.uint64) << np.arange(DIGITS, dtype=np.uint64)[::-1]


def from_sequence(dimension: int, count: int) -> Array:
    """Read the numbers off SciPy's points: in Gray-code order, point 2^(k+1) - 1 is number k."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=DIGITS)
    numbers = np.zeros((dimension, count), np.uint64)
    for digit in range(count):
        engine.fast_forward(2 ** (digit + 1) - 1 - engine.num_generated)
        numbers[:, digit] = engine.random(1)[0] * 2**DIGITS
    return numbers


@functools.cache
def _read_table() -> tuple[Array, Array]:
    with np.load(_TABLE) as table:
        return table["poly"], table["vinit"]
