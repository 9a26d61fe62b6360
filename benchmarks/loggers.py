"""Time the reader of loggers' files against NumPy's, and against itself on a tenth of the rows.

./run python -m benchmarks.loggers [ROWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from studies.loggers import read_matrix, read_sheet

SENSORS = 8


def simulate(path: Path, rows: int, german: bool) -> None:
    """Write a record of 10 Hz, with seconds and points, or with dates and decimal commas."""
    readings = 20 + np.random.default_rng(0).normal(size=(rows, SENSORS))
    stamps = np.datetime64("2026-01-31T23:00") + np.arange(rows) * np.timedelta64(100, "ms")
    times = stamps.astype(str) if german else (np.arange(rows) / 10).astype(str)
    with path.open("w") as file:
        file.write(";".join(["time", *(f"T{n}" for n in range(SENSORS))]) + "\n")
        for moment, row in zip(times, readings, strict=True):
            line = moment + ";%.4f" * SENSORS % tuple(row) + "\n"
            file.write(line.replace(".", ",") if german else line)


def seconds_to_read(path: Path) -> float:
    """Return the CPU time to open the file, and to take its times and four sensors."""
    start = time.process_time()
    sheet = read_sheet(path)
    sheet.seconds("time")
    for n in range(4):
        sheet.numbers(f"T{n}")
    return time.process_time() - start


def frames(path: Path) -> None:
    """Print the CPU time to read a camera's matrix, and to open its list of points."""
    random = np.random.default_rng(0)
    print("\n| a camera's frame | seconds |\n|---|---|")
    for name, shape, read in (
        ("a matrix of 640 by 512", (512, 640), read_matrix),
        ("a list of 5,000 points, opened", (5000, 11), read_sheet),
    ):
        np.savetxt(path, 20 + random.normal(size=shape), "%.2f", ";")
        start = time.process_time()
        read(path)
        print(f"| {name} | {time.process_time() - start:.2f} |")


def main(rows: int) -> None:
    """Print a table in Markdown."""
    print(f"| {rows:,} rows | seconds | against a tenth of the rows | against `numpy.loadtxt` |")
    print("|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path, plain = Path(folder, "log.csv"), 0.0
        for german in (False, True):
            simulate(path, rows // 10, german)
            short = seconds_to_read(path)
            simulate(path, rows, german)
            long = seconds_to_read(path)
            if not german:
                start = time.process_time()
                np.loadtxt(path, delimiter=";", skiprows=1)
                plain = time.process_time() - start
            name = "dates, decimal commas" if german else "seconds, decimal points"
            print(f"| {name} | {long:.1f} | {long / short:.1f} | {long / plain:.0f} |")
        frames(path)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
