"""The solves of an expensive model: kept on disk, run side by side, and never repeated."""
