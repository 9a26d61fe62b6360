"""The tests. The benchmarks share their problems with known answers."""
