"""Tuning by gradient, losses and the certified gap."""
