"""The sets of designs that ``[sweep]``, ``[optimize]`` and ``[select]`` describe."""
