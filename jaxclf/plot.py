"""Plots that take and return matplotlib axes. With more than two states they draw a slice."""

from ._outputs.plots import contours, epigraph, feedback, history, partition, response

__all__ = ["contours", "epigraph", "feedback", "history", "partition", "response"]
