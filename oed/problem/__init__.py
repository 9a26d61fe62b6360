"""What the user states: a model, a prior and the noise."""
