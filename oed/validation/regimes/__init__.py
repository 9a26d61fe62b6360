"""Finding the small parts of the prior in which a model behaves differently."""
