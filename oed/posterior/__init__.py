"""Approximations to many posteriors at once, to draw importance samples from."""
