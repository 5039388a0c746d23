"""Scenarios, rollouts and summaries."""
