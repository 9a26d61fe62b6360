"""Surrogates for the model, each with a bound on its effect on the EIG."""
