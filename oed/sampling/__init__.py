"""Random points that depend on a key alone, never on how the work is split."""
