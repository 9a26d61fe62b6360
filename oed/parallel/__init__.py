"""Ranks that share the work of one problem. Only the standard library is imported here."""

from oed.parallel.environment import hide_launcher
from oed.parallel.launcher import Announcement, announced, announced_on_this_machine
from oed.parallel.team import Team

__all__ = [
    "Announcement",
    "Team",
    "announced",
    "announced_on_this_machine",
    "hide_launcher",
]
