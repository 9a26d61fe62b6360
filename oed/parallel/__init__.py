"""Ranks that share the work of one problem. Only the standard library is imported here."""

from oed.parallel.team import Team

__all__ = ["Team"]
