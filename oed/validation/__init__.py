"""True evaluations across the prior, and what they show of a shortcut's effect on the EIG."""
