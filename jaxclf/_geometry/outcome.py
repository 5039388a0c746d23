"""How a solver ended."""

import enum


class Outcome(enum.Enum):
    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    # It gave up, which says nothing about the program.
    STALLED = enum.auto()
