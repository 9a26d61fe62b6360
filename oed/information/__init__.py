"""The EIG of one design: its terms, its levels in h, and its error budget."""
