"""Gains, targets and contractive domains."""
