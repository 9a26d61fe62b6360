"""The posterior given measured data, the check of its fit, and its use as the next prior."""
